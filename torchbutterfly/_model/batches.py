"""Batches, in the containers that people have them in."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor


def fields_of(value: Any) -> dict[str, Any] | None:
    """For a mapping, a named tuple, a dataclass or a namespace."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return dict(vars(value)) if isinstance(value, SimpleNamespace) else None


def map_tensors(
    function: Callable[[Any], Any], value: Any, is_leaf: Callable[[Any], bool] = torch.is_tensor
) -> Any:
    """A copy of the containers, at any depth, with that function of each tensor.

    PyTorch's pytree is private, and sees into neither a dataclass nor a tokenizer's batch.
    """
    if is_leaf(value):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(map_tensors(function, entry, is_leaf) for entry in value)
    if (fields := fields_of(value)) is None:
        return value
    fields = {key: map_tensors(function, entry, is_leaf) for key, entry in fields.items()}
    if isinstance(value, tuple):
        return type(value)(**fields)
    if isinstance(value, Mapping):
        try:
            return type(value)(fields)  # type: ignore[call-arg]
        except TypeError:
            return fields
    result = copy.copy(value)
    for name, entry in fields.items():
        object.__setattr__(result, name, entry)  # it may be frozen
    return result


def leaves_of(value: Any) -> list[Any]:
    fields = fields_of(value)
    if fields is None and not isinstance(value, tuple | list):
        return [value]
    return [x for entry in (value if fields is None else fields.values()) for x in leaves_of(entry)]


def tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in leaves_of(value) if isinstance(leaf, Tensor)]


def arrays_as_tensors(batch: Any) -> Any:
    def convert(array: np.ndarray[Any, Any]) -> Any:
        return torch.from_numpy(array.copy()) if array.dtype.kind in "biuf" else array

    return map_tensors(convert, batch, lambda x: isinstance(x, np.ndarray))


def checked_batches(batches: object, name: str) -> Iterable[Any]:
    if isinstance(batches, Tensor | Mapping | np.ndarray):
        raise TypeError(
            f"{name} must be an iterable of batches, got a single {type(batches).__name__}: pass "
            "[batch], tensor.split(32) or a DataLoader"
        )
    if isinstance(batches, str | bytes) or not isinstance(batches, Iterable):
        raise TypeError(
            f"{name} must be an iterable of batches, such as a list or a DataLoader; got "
            f"{type(batches).__name__}"
        )
    return batches
