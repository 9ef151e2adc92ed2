"""Keeps autograd on in a model that switches it off, for how its output depends on its layers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._layers.read_only import is_in_place, name_of

_DETACHING = ("detach", "data")


def _is_switched_off() -> bool:
    """Inside a custom autograd.Function it is off too, and rightly, but so is forward mode."""
    is_by_choice = torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled()
    return is_by_choice and not torch.is_grad_enabled()


@contextmanager
def tracking() -> Iterator[None]:
    if not _is_switched_off():
        yield
        return
    with torch.inference_mode(False), torch.enable_grad():
        yield


class Tracker:
    def __init__(self, model: nn.Module) -> None:
        self._state = {id(values) for values in (*model.parameters(), *model.buffers())}

    def call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name, first = name_of(func), args[0] if args else None
        is_tracked = isinstance(first, Tensor) and first.requires_grad
        if name in _DETACHING and is_tracked and not is_in_place(func, kwargs):
            with tracking():
                return args[0].view_as(first)
        if name in ("numpy", "__array__") and is_tracked:
            return func(args[0].detach(), *args[1:], **kwargs)
        is_state = is_in_place(func, kwargs) and id(first) in self._state
        if not _is_switched_off() or is_state or name == "_set_grad_enabled":
            return func(*args, **kwargs)
        try:
            with tracking():
                return func(*args, **kwargs)
        except RuntimeError:  # what has no gradient, such as a call with out=
            return func(*args, **kwargs)
