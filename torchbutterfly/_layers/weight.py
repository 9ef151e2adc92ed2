"""The `.weight` of a butterfly layer: a tensor that is only computed if something needs it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils._pytree import tree_map_only

from torchbutterfly._matrix import ButterflyMatrix

READ_ONLY = (
    "the weight of a butterfly layer is computed from its factors and cannot be written. Change "
    "layer.matrix.factors, call layer.reset_parameters(), or go back to dense layers with "
    "torchbutterfly.decompress(model)"
)

_METADATA = {
    *("shape", "dtype", "device", "ndim", "layout", "requires_grad", "grad", "size", "dim"),
    *("numel", "nelement", "element_size", "is_floating_point", "is_complex", "is_cpu", "is_cuda"),
    *("is_meta", "is_mps", "is_nested", "is_sparse", "is_quantized", "__len__", "__hash__"),
}
_IN_PLACE_OPERATORS = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}
_IN_PLACE_OPERATORS |= {"__idiv__", "__ipow__"}
_CONVERSIONS = {"to", "type_as", "contiguous", "float", "double", "half", "bfloat16", "cpu"}


class Layer(Protocol):
    """What a weight needs of its layer."""

    @property
    def matrix(self) -> ButterflyMatrix: ...
    def _factors(self) -> list[Tensor]: ...
    def _weight_shape(self) -> tuple[int, ...]: ...
    def _multiply(self, input: Tensor, bias: Tensor | None) -> Tensor: ...


def linear_arguments(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    return {**dict(zip(("input", "weight", "bias"), args, strict=False)), **kwargs}


def _name_of(function: Callable[..., Any]) -> str:
    """The name of a function or method, or of the property that it gets or sets."""
    name: str = getattr(function, "__name__", "")
    if name in ("__get__", "__set__"):
        return getattr(function.__self__, "__name__", "")  # type: ignore[attr-defined]
    return name


class LazyWeight(Tensor):
    """Holds no values. Products with it run the layer's factors; other uses get a dense copy."""

    _layer: Layer
    _transposed: bool
    _detached: bool
    # Tells transformers' initializers, which write to `.weight`, to pass it by.
    _is_hf_initialized = True

    @staticmethod
    def __new__(cls: Any, layer: Layer, transposed: bool = False, detached: bool = False) -> Any:
        factors = layer._factors()
        shape = layer._weight_shape()
        weight = Tensor._make_wrapper_subclass(
            cls,
            shape[::-1] if transposed else shape,
            dtype=factors[0].dtype,
            device=factors[0].device,
            requires_grad=not detached and any(factor.requires_grad for factor in factors),
        )
        weight._layer, weight._transposed, weight._detached = layer, transposed, detached
        return weight

    def _dense(self) -> Tensor:
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self._detached):
            dense = self._layer.matrix.to_dense().view(self._layer._weight_shape())
        return dense.T if self._transposed else dense

    def _shortcut(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """What a method gives without the dense matrix, or None."""
        if name in ("data", "detach"):
            return LazyWeight(self._layer, self._transposed, True)
        if name in ("T", "mT", "t") and self.ndim == 2:
            return LazyWeight(self._layer, not self._transposed, self._detached)
        if name in _CONVERSIONS:
            probe = torch.empty(0, dtype=self.dtype, device=self.device)
            return self if getattr(probe, name)(*args, **kwargs) is probe else None
        return None

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = _name_of(func)
        product = _product(func, name, args, kwargs)
        if product is not None:
            return product
        subject = args[0] if args else kwargs.get("tensor", kwargs.get("input"))
        if isinstance(kwargs.get("out"), cls):
            raise RuntimeError(READ_ONLY)
        if isinstance(subject, cls):
            is_setter = getattr(func, "__name__", "") == "__set__"
            if name == "requires_grad_" or (is_setter and name == "requires_grad"):
                for factor in subject._layer._factors():
                    factor.requires_grad_(*args[1:], **kwargs)
                return None if is_setter else LazyWeight(subject._layer)
            if is_setter or name in _IN_PLACE_OPERATORS or (name[-1:] == "_" and name[-2:] != "__"):
                raise RuntimeError(READ_ONLY)
            if name in _METADATA:
                with torch._C.DisableTorchFunctionSubclass():
                    return func(*args, **kwargs)
            shortcut = subject._shortcut(name, args[1:], kwargs)
            if shortcut is not None:
                return shortcut
        return cls.__torch_dispatch__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        args, kwargs = tree_map_only(cls, cls._dense, (args, kwargs or {}))
        return func(*args, **kwargs)

    # Copies are ordinary tensors.
    def __deepcopy__(self, memo: Any) -> Tensor:
        return self._dense().detach()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._dense().detach().__reduce_ex__(protocol)


def _product(func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor | None:
    """F.linear(x, weight, bias) or x @ weight.T on the kernel; None for any other call."""
    is_linear = func is functional.linear
    if not is_linear and name not in ("matmul", "__matmul__"):
        return None
    given = linear_arguments(args, kwargs)
    input, weight = given.get("input"), given.get("weight")
    if not isinstance(weight, LazyWeight) or isinstance(input, LazyWeight) or "out" in given:
        return None
    if weight._transposed == is_linear or weight._detached or weight.ndim != 2:
        return None
    return weight._layer._multiply(given["input"], given.get("bias"))


class TracedWeight(Tensor):
    """For torch.compile: the dense matrix, which leaves the graph if only F.linear uses it."""

    _layer: Layer

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is functional.linear:
            given = linear_arguments(args, kwargs)
            if isinstance(given["weight"], cls):
                return given["weight"]._layer._multiply(given["input"], given.get("bias"))
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **kwargs)


def lazy_weight(layer: Layer) -> Tensor:
    if not torch.compiler.is_dynamo_compiling():
        lazy: Tensor = LazyWeight(layer)
        return lazy
    weight = layer.matrix.to_dense().view(layer._weight_shape()).as_subclass(TracedWeight)
    weight._layer = layer
    return weight
