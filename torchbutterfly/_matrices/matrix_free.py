"""Factorizes a matrix that can only be applied. The compiled code turns products into factors."""

from __future__ import annotations

import contextlib
import importlib
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbutterfly._matrices import checks, ops
from torchbutterfly._matrices.architecture import Architecture, flat_sizes
from torchbutterfly._matrices.binary import native
from torchbutterfly._matrices.matrix import check_indices
from torchbutterfly._matrices.progress import tracked

_NO_ADJOINT = (
    "the operator has no adjoint (its conjugate transpose), and factorize needs one: give a "
    "LinearOperator rmatvec or rmatmat, or any other object an .mH that supports @"
)


class OperatorLike(Protocol):
    """Its adjoint is `.mH`, or `.H` as in SciPy."""

    @property
    def shape(self) -> Any: ...
    @property
    def dtype(self) -> Any: ...
    def __matmul__(self, other: Any, /) -> Any: ...


class Operator:
    """Takes and gives matrices on the CPU, and checks each product."""

    def __init__(self, source: Any) -> None:
        sparse = sys.modules.get("scipy.sparse")
        if sparse is not None and sparse.issparse(source):
            source = importlib.import_module("scipy.sparse.linalg").aslinearoperator(source)
        is_operator = all(hasattr(source, name) for name in ("shape", "dtype", "__matmul__"))
        if not is_operator or isinstance(source, np.ndarray):
            raise TypeError(
                f"A must be a tensor, got {type(source).__name__}: convert it with "
                "torch.as_tensor. An operator needs .shape, .dtype, @ and .mH, or is SciPy's"
            )
        self._source = source
        self.shape = tuple(checks.integers(source.shape, "the operator's shape", 2))
        if min(self.shape) < 1:
            raise ValueError(f"the operator must have at least one entry, got shape {self.shape}")
        self._takes_tensors = isinstance(source.dtype, torch.dtype)
        self.device = torch.device(
            getattr(source, "device", "cpu") if self._takes_tensors else "cpu"
        )
        own = (source if self._takes_tensors else copied_array(np.empty(0, source.dtype))).dtype
        self.dtype = own if own.is_floating_point or own.is_complex else torch.double
        self.working_dtype = torch.promote_types(self.dtype, torch.float)
        self._tolerance = max(0.02, 4 * math.sqrt(torch.finfo(self.dtype).eps))
        # For A and for its adjoint: whether it is right on several columns at once.
        self._takes_columns: dict[str, bool] = {}

    def apply(self, x: Tensor) -> Tensor:
        return self._product(self._source, x, self.shape[0], "A @ x")

    def apply_adjoint(self, y: Tensor) -> Tensor:
        try:
            adjoint = self._source.mH if hasattr(self._source, "mH") else self._source.H
            return self._product(adjoint, y, self.shape[1], "A.mH @ y")
        except (AttributeError, NotImplementedError, TypeError) as error:  # SciPy raises each
            raise TypeError(f"{_NO_ADJOINT}. It failed with: {error!r}") from error

    def _product(self, source: Any, x: Tensor, height: int, name: str) -> Tensor:
        """Its product with a flat vector is the true one. On columns it may take a wrong axis."""

        def at_once(x: Tensor) -> Tensor:
            return self._checked(source @ self._outgoing(x), (height, *x.shape[1:]), name)

        def of_vector(x: Tensor) -> Tensor:
            with contextlib.suppress(Exception):  # one that takes only matrices may fail in any way
                return at_once(x.contiguous())
            return at_once(x[:, None])[:, 0]

        if self._takes_columns.get(name):
            return at_once(x)
        if name in self._takes_columns or x.shape[1] == 1:
            return torch.stack(list(map(of_vector, x.T)), 1)
        # The first columns are checked by one more product, with a mixture of them.
        mixing = self.noise(x.shape[1], 1)[:, 0]
        aim = of_vector(x.to(mixing.dtype) @ mixing)

        def fits(products: Tensor, tolerance: float) -> bool:
            size = float(products.abs().max()) or 1.0
            error = ((products / size) @ mixing - aim / size).norm()
            return bool(error <= tolerance * (products / size * mixing).norm())

        with contextlib.suppress(Exception):
            if fits(products := at_once(x), min(1000 * torch.finfo(self.dtype).eps, 0.03)):
                self._takes_columns[name] = True
                return products
        self._takes_columns[name] = False
        if not fits(products := self._product(source, x, height, name), self._tolerance):
            raise ValueError(
                f"{name} is not linear, so no matrix stands for it: look for a constant term, an "
                "absolute value, a conjugate or a state in the operator"
            )
        return products

    def noise(self, length: int, count: int) -> Tensor:
        """The same at every call, and unlike the vectors that a sketch takes."""
        generator = torch.Generator().manual_seed(2**31 + length)
        return torch.randn(
            length, count, generator=generator, dtype=self.working_dtype, device="cpu"
        )

    def check_adjoint(self) -> None:
        """With y = A·x, both y·y and x·(Aᴴ·y) are ‖A·x‖². A wrong adjoint would go unnoticed."""
        x = self.noise(self.shape[1], 1)
        y = self.apply(x)
        size = float(y.abs().max()) or 1.0
        there = (y / size).norm() ** 2
        back = (x.conj() * self.apply_adjoint(y / size) / size).sum()
        if not (there - back).abs() <= self._tolerance * there:
            raise ValueError(
                "the operator's adjoint does not belong to it: (A @ x)ᴴ·y must equal "
                "xᴴ·(A.mH @ y). Check its scale, and that it conjugates as well as transposes"
            )

    def _outgoing(self, x: Tensor) -> Any:
        x = x.to(self.device, self.dtype, copy=True)  # an operator may write over its input
        return x if self._takes_tensors else x.numpy()

    def _checked(self, product: Any, shape: tuple[int, ...], name: str) -> Tensor:
        if not isinstance(product, Tensor):
            product = copied_array(np.asarray(product))
        if product.shape != shape:
            raise ValueError(
                f"the operator's shape is {self.shape}, so {name} must have shape {shape}, but it "
                f"has {tuple(product.shape)}: correct .shape, or let @ take several columns"
            )
        if product.is_complex() and not self.dtype.is_complex:
            raise TypeError(f"{name} is complex, but the operator's dtype is real: correct .dtype")
        result: Tensor = product.detach().to("cpu", self.working_dtype, copy=len(shape) == 1)
        result = result.resolve_conj()
        if not result.isfinite().all():
            raise ValueError(
                f"{name} holds NaN or infinity for a finite input: look for a singular point in "
                "the operator's kernel, or for an overflow of its dtype"
            )
        return result


def copied_array(array: np.ndarray[Any, Any]) -> Tensor:
    """In a dtype that PyTorch has too: in the machine's byte order, and no long double."""
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind not in "biufc":
        raise TypeError(f"an operator works on numbers, but this one gives {dtype}: correct it")
    return torch.from_numpy(np.array(array, {"g": "d", "G": "D"}.get(dtype.char, dtype), order="C"))


class Side(NamedTuple):
    """Where an operator's rows, or columns, stand among those of the product."""

    places: Tensor
    size: int

    @classmethod
    def of(cls, indices: Tensor | None, count: int, size: int, name: str) -> Side:
        if indices is None and count > size:
            raise ValueError(
                f"A has {count} {name} but the architecture has {size}: it must be at least as "
                "large as A, and both are (out, in)"
            )
        if indices is not None and len(indices) != count:
            raise ValueError(
                f"{name} has {len(indices)} indices but A has {count} {name}: give one for each"
            )
        check_indices(indices, size, name)
        return cls(torch.arange(count, device="cpu") if indices is None else indices.cpu(), size)

    # In both, the index -1 leads to a spare row at the end.
    def gathered(self, tall: Tensor) -> Tensor:
        return torch.cat([tall, torch.zeros_like(tall[:1])])[self.places]

    def scattered(self, tall: Tensor) -> Tensor:
        return tall.new_zeros(self.size + 1, tall.shape[1]).index_put_((self.places,), tall)[:-1]


def sketched_blocks(
    operator: Operator,
    architecture: Architecture,
    sides: tuple[Side, Side],
    points: list[int],
    orthonormalize: bool,
    oversampling: int,
    progress: bool | None,
) -> list[Tensor]:
    rows, cols = sides
    native.validate_order(points, architecture)
    products: list[Callable[[Tensor], Tensor]] = [
        lambda x: rows.scattered(operator.apply(cols.gathered(x))),
        lambda y: cols.scattered(operator.apply_adjoint(rows.gathered(y))),
    ]
    if is_turned := native.is_chainable_only_transposed(architecture):
        architecture, products = architecture.T, products[::-1]
        points = [len(architecture) - point for point in points]
    plan = flat_sizes(architecture), oversampling
    like = torch.empty(0, dtype=operator.working_dtype, device="cpu")
    left, right, forward_steps, adjoint_steps = ops.start_sketch(like, *plan)
    operator.check_adjoint()
    for step in tracked(range(forward_steps + adjoint_steps), "applying the operator", progress):
        probes = ops.sketch_probes(left, right, *plan, step)
        ops.absorb_sketch(left, right, *plan, step, products[step >= forward_steps](probes))
    blocks = ops.finish_sketch(left, right, *plan, points, orthonormalize)
    if is_turned:
        blocks = [factor.mH.resolve_conj().contiguous() for factor in reversed(blocks)]
    blocks = [factor.to(operator.dtype) for factor in blocks]
    if not all(factor.isfinite().all() for factor in blocks):
        raise ValueError(f"the factors overflow {operator.dtype}: give the operator a wider dtype")
    return [factor.to(operator.device) for factor in blocks]
