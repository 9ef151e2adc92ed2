"""Refuses writes to a butterfly layer's weight, and to its views, where they would be lost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

READ_ONLY = (
    "the weight of a butterfly layer is computed from its factors and cannot be written. Change "
    "layer.matrix.factors, call layer.reset_parameters(), or go back to dense layers with "
    "torchbutterfly.decompress(model)"
)

_IN_PLACE_OPERATORS = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}
_IN_PLACE_OPERATORS |= {"__idiv__", "__ipow__", "__ifloordiv__", "__imod__"}
_IN_PLACE_OPERATORS |= {"__iand__", "__ior__", "__ixor__", "__ilshift__", "__irshift__"}


is_alias: Callable[[Tensor, Tensor], bool] = vars(torch._C)["_is_alias_of"]


def name_of(function: Callable[..., Any]) -> str:
    """The name of a function or method, or of the property that it gets or sets."""
    name: str = getattr(function, "__name__", "")
    if name in ("__get__", "__set__"):
        return getattr(function.__self__, "__name__", "")  # type: ignore[attr-defined]
    return name.partition(".")[0]  # without an operator's overload


def is_in_place(function: Callable[..., Any], kwargs: dict[str, Any]) -> bool:
    """Whether the call writes to its first argument."""
    name = name_of(function)
    return (
        getattr(function, "__name__", "") == "__set__"
        or name in _IN_PLACE_OPERATORS
        or (name[-1:] == "_" and name[-2:] != "__")
        or bool(kwargs.get("inplace"))
    )


def refuse_writes(kind: type, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    written = [kwargs.get("out")]
    if is_in_place(func, kwargs):
        written += args[:1] or [kwargs.get("tensor", kwargs.get("input"))]
    if any(isinstance(leaf, kind) for leaf in tree_leaves(written)):
        raise RuntimeError(READ_ONLY)


def guarded(result: Any, dense: Tensor) -> Any:
    """The result of a call on a passing copy of the weight, made read-only if it is a view."""
    if type(result) in (tuple, list) and result and isinstance(result[0], Tensor):
        return type(result)(guarded(part, dense) for part in result)
    if isinstance(result, np.ndarray) and not result.flags.owndata:
        result.flags.writeable = False
    is_plain = type(result) is Tensor and not torch._C._are_functorch_transforms_active()
    if is_plain and result.layout == torch.strided and is_alias(result, dense):
        return result.as_subclass(WeightView)
    return result


class WeightView(Tensor):
    """Part of a weight. What is computed from it is an ordinary tensor."""

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if name_of(func) == "requires_grad_":
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        refuse_writes(cls, func, args, kwargs)
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **kwargs)
            return guarded(result, args[0]) if args and isinstance(args[0], cls) else result

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_is_param":  # nn.Parameter takes it as a tensor of its own
            name, value = "__class__", torch.nn.Parameter
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().clone().__reduce_ex__(protocol)
