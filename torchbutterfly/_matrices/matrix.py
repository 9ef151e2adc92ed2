"""A chain of Kronecker-sparse factors as a matrix value."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._matrices import checks, ops
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.tensors import autocast_off

IndexMap = Tensor | Sequence[int] | None


def index_map(indices: IndexMap, name: str, device: torch.device) -> Tensor | None:
    """Returns the indices as an int64 tensor of our own, on that device."""
    if indices is None:
        return None
    values = torch.as_tensor(indices, device=None if isinstance(indices, Tensor) else "cpu")
    if values.is_floating_point() or values.is_complex() or values.dtype == torch.bool:
        raise TypeError(f"{name} must hold integer indices, got {values.dtype}")
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"{name} must be a non-empty vector, got shape {tuple(values.shape)}")
    return values.to(device, torch.int64, copy=True)


def check_indices(indices: Tensor | None, size: int, name: str) -> None:
    if indices is None or indices.is_meta:
        return
    outside = indices[(indices < -1) | (indices >= size)]
    if len(outside) > 0:
        raise ValueError(
            f"{name} holds the index {int(outside[0])}, which is out of range: "
            f"indices run from 0 to {size - 1}, and -1 stands for zeros"
        )
    values, counts = indices[indices >= 0].unique(return_counts=True)
    if (counts > 1).any():
        raise ValueError(
            f"{name} repeats the index {int(values[counts > 1][0])}: each may appear only once"
        )


def padding_map(count: int, size: int, device: torch.device | str | None) -> Tensor | None:
    """Takes `size` features in order, and zeros if `count` is more; None if the two are equal."""
    if count == size:
        return None
    indices = torch.arange(count, device="cpu")  # on the meta device, it would import the compiler
    indices[size:] = -1
    return torch.as_tensor(indices, device=device)


class ButterflyMatrix:
    """The matrix `(X_1 ⋯ X_L)[rows][:, cols]`, applied without ever being formed.

    Args:
        factors: tensors of shape (a, b, c, d), leftmost first, chainable or not. They are not
            copied, so gradients reach them and later changes to them show.
        rows: indices without repeats, for a permutation or to drop padding. Any number of them
            may be -1, which gives a row of zeros.
        cols: likewise.
    """

    # Makes NumPy defer to __rmatmul__, which names the remedy.
    __array_ufunc__ = None

    def __init__(
        self, factors: Iterable[Tensor], rows: IndexMap = None, cols: IndexMap = None
    ) -> None:
        if isinstance(factors, Tensor) and factors.ndim != 5:
            raise TypeError("factors must be a list of (a, b, c, d) tensors, got a single tensor")
        self._factors = tuple(checks.tensor(factor, "each factor") for factor in factors)
        for number, factor in enumerate(self._factors, 1):
            if factor.ndim != 4:
                raise ValueError(
                    f"factor {number} must have shape (a, b, c, d), got {tuple(factor.shape)}"
                )
            if (factor.dtype, factor.device) != (self.dtype, self.device):
                raise ValueError(
                    f"factor {number} is {factor.dtype} on {factor.device}, but the first is "
                    f"{self.dtype} on {self.device}: convert it with .to()"
                )
        height, width = self.architecture.shape
        self._rows = index_map(rows, "rows", self.device)
        self._cols = index_map(cols, "cols", self.device)
        check_indices(self._rows, height, "rows")
        check_indices(self._cols, width, "cols")

    @classmethod
    def _from_blocks(
        cls, blocks: Iterable[Tensor], rows: Tensor | None, cols: Tensor | None
    ) -> ButterflyMatrix:
        """Wraps (a, d, b, c) tensors and maps that are known to be valid."""
        matrix = cls.__new__(cls)
        matrix._factors = tuple(factor.permute(0, 2, 3, 1) for factor in blocks)
        matrix._rows, matrix._cols = rows, cols
        return matrix

    @property
    def _blocks(self) -> list[Tensor]:
        return [factor.permute(0, 3, 1, 2) for factor in self._factors]

    @property
    def factors(self) -> list[Tensor]:
        """The (a, b, c, d) tensors, leftmost first."""
        return list(self._factors)

    @property
    def rows(self) -> Tensor | None:
        """Which rows of the product are kept, or None for all."""
        return self._rows

    @property
    def cols(self) -> Tensor | None:
        """Which columns of the product are kept, or None for all."""
        return self._cols

    @property
    def architecture(self) -> Architecture:
        return Architecture(factor.shape for factor in self._factors)

    @property
    def shape(self) -> torch.Size:
        a, b, _, d = self._factors[0].shape
        height = a * b * d if self._rows is None else len(self._rows)
        a, _, c, d = self._factors[-1].shape
        return torch.Size((height, a * c * d if self._cols is None else len(self._cols)))

    @property
    def dtype(self) -> torch.dtype:
        return self._factors[0].dtype

    @property
    def device(self) -> torch.device:
        return self._factors[0].device

    @property
    def T(self) -> ButterflyMatrix:
        """The transpose, which shares this matrix's memory."""
        blocks = [factor.mT for factor in reversed(self._blocks)]
        return self._from_blocks(blocks, self._cols, self._rows)

    @property
    def mH(self) -> ButterflyMatrix:
        """The conjugate transpose."""
        blocks = [factor.conj() for factor in self._blocks]
        return self._from_blocks(blocks, self._rows, self._cols).T

    def to(self, *args: Any, **kwargs: Any) -> ButterflyMatrix:
        """Converts the factors as `Tensor.to` does."""
        blocks = [factor.to(*args, **kwargs) for factor in self._blocks]
        maps = self._rows, self._cols
        rows, cols = (None if x is None else x.to(blocks[0].device) for x in maps)
        return self._from_blocks(blocks, rows, cols)

    def to_dense(self) -> Tensor:
        """The matrix as an ordinary tensor of the same dtype. Differentiable."""
        height, width = self.shape
        first, *others = self._factors
        if not others and self._rows is self._cols is None and first.numel() == height * width:
            return first[0, :, :, 0].clone(memory_format=torch.contiguous_format).resolve_conj()
        identity = torch.eye(min(height, width), dtype=self.dtype, device=self.device)
        with autocast_off([self.device]):
            if height <= width:
                return self.T._apply_to_rows(identity)
            return self._apply_to_rows(identity).T.contiguous()

    def inverse(self) -> ButterflyMatrix:
        """The inverse of a chain of square blocks, which is such a chain too. Differentiable.

        Raises ValueError for any other chain, and torch.linalg.LinAlgError for a singular block.
        """
        blocks = ops.invert(self._blocks)
        size = self.architecture.shape[0]
        for name, indices in (("rows", self._rows), ("cols", self._cols)):
            if indices is not None and (len(indices) != size or bool((indices < 0).any())):
                raise ValueError(
                    f"only a whole chain is inverted, and {name} pads or drops a part of this one. "
                    "Give interop.to_scipy(B) to an iterative solver such as SciPy's lsqr"
                )
        return self._from_blocks(blocks, self._cols, self._rows)

    def solve(self, y: Tensor) -> Tensor:
        """The x with `B @ x == y`, for y of shape (n,) or (..., n, k). As `B.inverse() @ y`."""
        return self.inverse() @ checks.tensor(y, "y")

    def _apply_to_rows(self, rows: Tensor) -> Tensor:
        return ops.multiply(rows, self._blocks, None, self._rows, self._cols)

    def __matmul__(self, other: Tensor) -> Tensor:
        checks.tensor(other, "the other side of @")
        if other.ndim == 0 or other.shape[-min(other.ndim, 2)] != self.shape[1]:
            raise RuntimeError(
                f"B @ x needs x of shape ({self.shape[1]},) or (..., {self.shape[1]}, k) for B of "
                f"shape {tuple(self.shape)}, got {tuple(other.shape)}. For a batch of rows, "
                "write x @ B.T"
            )
        return self._apply_to_rows(other) if other.ndim == 1 else self._apply_to_rows(other.mT).mT

    def __rmatmul__(self, other: Tensor) -> Tensor:
        checks.tensor(other, "the other side of @")
        if other.ndim == 0 or other.shape[-1] != self.shape[0]:
            raise RuntimeError(
                f"x @ B needs x of shape (..., {self.shape[0]}) for B of shape "
                f"{tuple(self.shape)}, got {tuple(other.shape)}"
            )
        return self.T._apply_to_rows(other)

    def __repr__(self) -> str:
        return f"ButterflyMatrix(shape={tuple(self.shape)}, {self.architecture}, {self.dtype})"


def butterfly_matrix(value: object, name: str) -> ButterflyMatrix:
    if not isinstance(value, ButterflyMatrix):
        raise TypeError(
            f"{name} must be a ButterflyMatrix, such as factorize(...) or layer.matrix; "
            f"got {type(value).__name__}"
        )
    return value
