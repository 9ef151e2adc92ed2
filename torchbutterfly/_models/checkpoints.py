"""Takes gradients straight through activation checkpoints, in this thread alone.

A checkpoint would run its part again in the backward pass, where we cannot follow it. PyTorch has
no switch for that, so this watches the operations inside one.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C import _autograd
from torch.overrides import TorchFunctionMode
from torch.utils import checkpoint
from torch.utils._pytree import tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

_REENTRANT = inspect.unwrap(checkpoint.CheckpointFunction.forward).__code__


def _mapped(function: Callable[[Tensor], Any], values: Any) -> Any:
    return tree_map_only(Tensor, function, values, is_leaf=lambda x: isinstance(x, torch.Size))


def _saving_hooks() -> Any:
    return _autograd._top_saved_tensors_default_hooks(False)


def _save_as_outside() -> None:
    """A checkpoint that is not reentrant works by hooks that drop what autograd would save."""
    hooks = _saving_hooks()
    if hooks is not None and getattr(hooks[0], "__module__", None) == checkpoint.__name__:
        _autograd._pop_saved_tensors_default_hooks()
        _save_as_outside()
        outer = _saving_hooks() or (Tensor.detach, lambda saved: saved)
        _autograd._push_saved_tensors_default_hooks(*outer)


def _is_in_reentrant_checkpoint() -> bool:
    if torch.is_grad_enabled() or torch._C._is_fwd_grad_enabled():
        return False  # both are off inside any autograd.Function
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not _REENTRANT:
        frame = frame.f_back
    return frame is not None


class WithoutCheckpointing(TorchFunctionMode):
    """A reentrant checkpoint overwrites the history of what it returns.

    So inside one, the model gets detached aliases, and each operation gets the tracked tensors.
    """

    def __init__(self) -> None:
        super().__init__()
        self._tracked = WeakTensorKeyDictionary()

    def tracked(self, values: Any) -> Any:
        if not self._tracked:
            return values
        return _mapped(lambda x: self._tracked.get(x, x), values)

    def _alias(self, values: Tensor) -> Tensor:
        if values.grad_fn is None:
            return values
        self._tracked[alias := values.detach()] = values
        return alias

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        _save_as_outside()
        args, kwargs = self.tracked((args, kwargs or {}))
        if func is torch._C._set_grad_enabled or not _is_in_reentrant_checkpoint():
            return func(*args, **kwargs)
        with torch.enable_grad():
            return _mapped(self._alias, func(*args, **kwargs))
