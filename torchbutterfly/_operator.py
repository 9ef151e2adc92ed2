"""A matrix that can only be applied, as SciPy's LinearOperator is."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbutterfly import _checks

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
        is_operator = all(hasattr(source, name) for name in ("shape", "dtype", "__matmul__"))
        if not is_operator or isinstance(source, np.ndarray):
            raise TypeError(
                f"A must be a tensor, got {type(source).__name__}: convert it with "
                "torch.as_tensor. An operator needs .shape, .dtype, @ and .mH, or is SciPy's"
            )
        self._source = source
        self.shape = tuple(_checks.integers(source.shape, "the operator's shape", 2))
        if min(self.shape) < 1:
            raise ValueError(f"the operator must have at least one entry, got shape {self.shape}")
        self._takes_tensors = isinstance(source.dtype, torch.dtype)
        self.device = torch.device(
            getattr(source, "device", "cpu") if self._takes_tensors else "cpu"
        )
        own = source.dtype if self._takes_tensors else _tensor_dtype(source.dtype)
        self.dtype = own if own.is_floating_point or own.is_complex else torch.double
        self.working_dtype = torch.promote_types(self.dtype, torch.float)

    def apply(self, x: Tensor) -> Tensor:
        return self._checked(self._source @ self._outgoing(x), (self.shape[0], x.shape[1]), "A @ x")

    def apply_adjoint(self, y: Tensor) -> Tensor:
        try:
            adjoint = self._source.mH if hasattr(self._source, "mH") else self._source.H
            product = adjoint @ self._outgoing(y)
        except (AttributeError, NotImplementedError, TypeError) as error:  # SciPy raises each
            raise TypeError(f"{_NO_ADJOINT}. It failed with: {error!r}") from error
        return self._checked(product, (self.shape[1], y.shape[1]), "A.mH @ y")

    def noise(self, length: int, count: int) -> Tensor:
        """The same at every call, and unlike the vectors that a sketch takes."""
        generator = torch.Generator().manual_seed(2**31 + length)
        return torch.randn(
            length, count, generator=generator, dtype=self.working_dtype, device="cpu"
        )

    def check_adjoint(self) -> None:
        """With y = A·x, both y·y and x·(Aᴴ·y) are ‖A·x‖². A wrong adjoint would go unnoticed."""
        x = self.noise(self.shape[1], 2)
        y = self.apply(x)
        size = float(y.abs().max()) or 1.0
        there = (y / size).norm() ** 2
        back = (x.conj() * self.apply_adjoint(y / size) / size).sum()
        if (
            not (there - back).abs()
            <= max(0.02, 4 * math.sqrt(torch.finfo(self.dtype).eps)) * there
        ):
            raise ValueError(
                "the operator's adjoint does not belong to it: (A @ x)ᴴ·y must equal "
                "xᴴ·(A.mH @ y). Check its scale, and that it conjugates as well as transposes"
            )

    def _outgoing(self, x: Tensor) -> Any:
        x = x.to(self.device, self.dtype, copy=True)  # an operator may write over its input
        return x if self._takes_tensors else x.numpy()

    def _checked(self, product: Any, shape: tuple[int, int], name: str) -> Tensor:
        if not isinstance(product, Tensor):
            product = copied_array(np.asarray(product))
        if product.shape != shape:
            raise ValueError(
                f"the operator's shape is {self.shape}, so {name} must have shape {shape}, but it "
                f"has {tuple(product.shape)}: correct .shape, or let @ take several columns"
            )
        if product.is_complex() and not self.dtype.is_complex:
            raise TypeError(f"{name} is complex, but the operator's dtype is real: correct .dtype")
        result: Tensor = product.detach().to("cpu", self.working_dtype).resolve_conj()
        if not result.isfinite().all():
            raise ValueError(
                f"{name} holds NaN or infinity for a finite input: look for a singular point in "
                "the operator's kernel, or for an overflow of its dtype"
            )
        return result


def _array_dtype(given: Any) -> np.dtype[Any]:
    """One that PyTorch has too: in this machine's byte order, and no long double."""
    dtype: np.dtype[Any] = np.dtype(given).newbyteorder("=")
    if dtype.kind not in "biufc":
        raise TypeError(f"an operator works on numbers, but this one gives {dtype}: correct it")
    return np.dtype(complex if dtype.kind == "c" else float) if dtype.char in "gG" else dtype


def copied_array(array: np.ndarray[Any, Any]) -> Tensor:
    return torch.from_numpy(np.array(array, _array_dtype(array.dtype), order="C"))


def _tensor_dtype(given: Any) -> torch.dtype:
    return torch.from_numpy(np.empty(0, _array_dtype(given))).dtype
