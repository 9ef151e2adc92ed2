"""Factors to and from the layouts of other libraries. Values are copied."""

from __future__ import annotations

import functools
import importlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbutterfly._matrices import checks
from torchbutterfly._matrices.matrix import ButterflyMatrix, butterfly_matrix, padding_map
from torchbutterfly.transforms import dft

__all__ = ["from_btt", "from_lazylinop", "from_monarch", "from_twiddle", "to_lazylinop", "to_scipy"]


def _matrix(
    blocks: list[Tensor], shape: tuple[int, int] | None, rows: Tensor | None = None
) -> ButterflyMatrix:
    """From (a, d, b, c) tensors. A smaller `shape` trims the outputs and pads the inputs."""
    copies = [x.detach().clone(memory_format=torch.contiguous_format) for x in blocks]
    whole = ButterflyMatrix([x.permute(0, 2, 3, 1) for x in copies], rows)
    if shape is None:
        return whole
    height, width = checks.integers(shape, "shape", 2)
    if not (1 <= height <= whole.shape[0] and 1 <= width <= whole.shape[1]):
        raise ValueError(
            f"shape is (out, in), and must be within {tuple(whole.shape)}: got {shape}"
        )
    cols = padding_map(width, whole.shape[1], whole.device)
    return ButterflyMatrix(whole.factors, padding_map(height, whole.shape[0], whole.device), cols)


def _with_axes(value: object, name: str, axes: str) -> Tensor:
    tensor = checks.tensor(value, name)
    if tensor.ndim != axes.count(",") + 1:
        raise ValueError(f"{name} must have shape ({axes}), got {tuple(tensor.shape)}")
    return tensor


def from_lazylinop(operator: Any) -> ButterflyMatrix:
    """From the result of lazylinop's `ksd`, `ksm` or `dft`."""
    values = getattr(operator, "ks_values", None)
    if not isinstance(values, list | tuple):
        raise TypeError(
            "from_lazylinop takes an operator with a list of ks_values, as ksd and ksm return; "
            f"got {type(operator).__name__}"
        )
    factors = [x if isinstance(x, Tensor) else torch.from_numpy(x.copy()) for x in values]
    matrix = _matrix(
        [_with_axes(x, "ks_values", "a, b, c, d").movedim(3, 1) for x in factors], None
    )
    if matrix.shape != tuple(operator.shape):
        raise ValueError("this operator is only a slice of its ks_values: pass the whole of it")
    side = getattr(operator, "bitrev_perm", None)  # the DFT's columns are that bit reversal
    rows = dft(matrix.shape[0], device="cpu").cols if side in ("left", "both") else None
    cols = dft(matrix.shape[1], device="cpu").cols if side in ("right", "both") else None
    return ButterflyMatrix(matrix.factors, rows, cols)


def to_lazylinop(B: ButterflyMatrix) -> Any:
    """A lazylinop operator on torch tensors: `ksm` of the factors, with B's rows and columns."""
    B = butterfly_matrix(B, "B")
    threads = torch.get_num_threads()
    try:
        lazylinop = importlib.import_module("lazylinop")
        ksm = importlib.import_module("lazylinop.butterfly").ksm
    except ImportError as error:
        raise ImportError("this needs lazylinop: `pip install lazylinop pandas psutil`") from error
    finally:
        torch.set_num_threads(threads)  # importing it changes them
    whole = ksm([x.detach().resolve_conj().contiguous().clone() for x in B.factors])
    if B.rows is None and B.cols is None:
        return whole

    def mapped(operator: Any, inputs: Tensor | None, outputs: Tensor | None, x: Tensor) -> Tensor:
        # The index -1 leads to a spare row at the end.
        if inputs is not None:
            x = x.new_zeros(operator.shape[1] + 1, *x.shape[1:]).index_put((inputs,), x)[:-1]
        y: Tensor = operator @ x
        return y if outputs is None else torch.cat([y, torch.zeros_like(y[:1])])[outputs]

    return lazylinop.LazyLinOp(
        tuple(B.shape),
        matmat=lambda x: mapped(whole, B.cols, B.rows, x),
        rmatmat=lambda x: mapped(whole.H, B.rows, B.cols, x),
    )


def to_scipy(B: ButterflyMatrix) -> Any:
    """A `scipy.sparse.linalg.LinearOperator`, for SciPy's iterative solvers and `svds`.

    It follows NumPy's rules for mixed dtypes. Half precision becomes single.
    """
    B = butterfly_matrix(B, "B")
    try:
        linalg = importlib.import_module("scipy.sparse.linalg")
    except ImportError as error:
        raise ImportError("this needs SciPy: `pip install scipy`") from error
    kept = B.to("cpu", torch.promote_types(B.dtype, torch.float), copy=True)

    @functools.cache  # a solver calls again and again
    def prepared(is_adjoint: bool, dtype: torch.dtype) -> ButterflyMatrix:
        matrix = (kept.mH if is_adjoint else kept).to(dtype)
        blocks = [x.detach().resolve_conj().contiguous() for x in matrix._blocks]
        return ButterflyMatrix._from_blocks(blocks, matrix.rows, matrix.cols)

    def product(is_adjoint: bool, array: Any) -> Any:
        x = torch.from_numpy(np.array(array, np.result_type(array.dtype, dtype), order="C"))
        return (prepared(is_adjoint, x.dtype) @ x).numpy()

    dtype = torch.empty(0, dtype=kept.dtype, device="cpu").numpy().dtype
    forward, adjoint = functools.partial(product, False), functools.partial(product, True)
    return linalg.LinearOperator(tuple(B.shape), forward, adjoint, forward, dtype, adjoint)


def from_monarch(
    first: Tensor, second: Tensor, *, shape: tuple[int, int] | None = None
) -> ButterflyMatrix:
    """From the two tensors of a Monarch layer in HazyResearch/fly or torch-structured.

    Args:
        first: (k, q, p), which meets the input first.
        second: (l, s, r).
        shape: the layer's (out, in), if it pads its input or trims its output.
    """
    first, second = _with_axes(first, "first", "k, q, p"), _with_axes(second, "second", "l, s, r")
    return _matrix([second[None], first[:, None]], shape)


def from_twiddle(
    twiddle: Tensor, *, increasing_stride: bool = True, shape: tuple[int, int] | None = None
) -> ButterflyMatrix:
    """From the `twiddle` of a Butterfly layer in HazyResearch/butterfly or torch-structured.

    Args:
        twiddle: (stacks, blocks, log n, n/2, 2, 2).
        increasing_stride: as that layer has it.
        shape: the layer's (out, in), if it pads its input or trims its output.
    """
    axes = "stacks, blocks, log n, n/2, 2, 2"
    stacks, rounds, levels, pairs, *corner = _with_axes(twiddle, "twiddle", axes).shape
    if corner != [2, 2] or 2 * pairs != 2**levels or stacks * rounds == 0:
        raise ValueError(f"twiddle must have shape ({axes}), got {tuple(twiddle.shape)}")
    blocks = []
    if stacks > 1:  # each stack gets a copy of the input
        blocks.append(twiddle.new_ones(1, 2 * pairs, stacks, 1))
    for index in range(rounds):
        for level in range(levels):
            rises = increasing_stride == (index % 2 == 0)
            stride = 2 ** (level if rises else levels - 1 - level)
            blocks.append(twiddle[:, index, level].reshape(-1, stride, 2, 2))
    return _matrix(blocks[::-1], shape)


def from_btt(first: Tensor, second: Tensor) -> ButterflyMatrix:
    """From the cores of a block tensor-train (Qiu et al., 2024).

    Args:
        first: (m1, m0, n0·r), which meets the input first.
        second: (n0, m1·r, n1).
    """
    m1, _, inner = _with_axes(first, "first", "m1, m0, n0·r").shape
    n0, joined, n1 = _with_axes(second, "second", "n0, m1·r, n1").shape
    if m1 * inner != n0 * joined or n0 == 0 or inner % n0:
        raise ValueError(
            "the cores must have shapes (m1, m0, n0·r) and (n0, m1·r, n1), got "
            f"{tuple(first.shape)} and {tuple(second.shape)}"
        )
    right = first.unflatten(2, (n0, -1)).permute(0, 3, 2, 1).flatten(1, 2)
    rows = torch.arange(n0 * n1).view(n1, n0).T.flatten()
    return _matrix([second.mT[None], right[:, None]], None, rows)
