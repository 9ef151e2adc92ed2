"""All that a trace may have read of a module, so that a change to any of it is seen."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterator
from itertools import chain
from operator import is_
from typing import Any

from torch import Tensor, nn

from torchbutterfly._fuse.program import Uncovered
from torchbutterfly._models import mending

_HOOKED = "it has hooks inside, or a forward that has been replaced"
_CALLS = ("forward", "_call_impl", "_compiled_call_impl")
_EVERYWHERE = nn.modules.module._global_forward_pre_hooks, nn.modules.module._global_forward_hooks


def _contents(holder: object) -> Iterator[Collection[Any]]:
    """Live views of its attributes, and of the containers and settings among them."""
    yield vars(holder).values()
    for value in vars(holder).values():
        if isinstance(value, dict):
            yield value.values()
        elif isinstance(value, list | set):
            yield value
        elif hasattr(value, "__dict__") and not (callable(value) or isinstance(value, Tensor)):
            yield vars(value).values()


class Snapshot:
    """It compares by identity. The numbers in tensors are read afresh in each call anyway."""

    def __init__(self, module: nn.Module) -> None:
        parts = list(module.modules())
        views = [view for part in parts for view in _contents(part)]
        views += [vars(kind).values() for kind in {type(part) for part in parts}]
        self._views = [*views, *(hooks.values() for hooks in _EVERYWHERE)]
        self._seen = list(chain.from_iterable(self._views))
        self.tensors = [value for value in self._seen if isinstance(value, Tensor)]
        hooks = [hook for some in _EVERYWHERE for hook in some.values()]
        for part in parts[1:]:
            hooks += [*part._forward_pre_hooks.values(), *part._forward_hooks.values()]
            hooks += [x for key, x in vars(part).items() if key in _CALLS and x is not None]
        self._recorders = [_recorder(hook) for hook in hooks if not mending.is_ours(hook)]

    def is_current(self) -> bool:
        now = list(chain.from_iterable(self._views))
        return len(now) == len(self._seen) and all(map(is_, now, self._seen))

    def check_unwatched(self) -> None:
        for is_recording in self._recorders:
            if is_recording is None or is_recording():
                raise Uncovered(_HOOKED)


def _recorder(hook: Any) -> Callable[[], bool] | None:
    """transformers leaves its hooks for attention weights in place, idle unless a call asks."""
    if getattr(hook, "__module__", None) != "transformers.utils.output_capturing":
        return None
    names = inspect.getclosurevars(hook)
    collector, key = names.globals.get("_active_collector"), names.nonlocals.get("key")
    return None if collector is None or key is None else lambda: key in (collector.get() or ())
