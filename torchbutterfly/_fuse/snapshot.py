"""All that a trace may have read of a module, so that a change to any of it is seen."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator
from enum import Enum
from itertools import chain
from types import ModuleType
from typing import Any

from torch import Tensor, nn

from torchbutterfly import _ops
from torchbutterfly._fuse.program import Uncovered
from torchbutterfly._models import mending

Container = dict[Any, Any] | list[Any]

_NOT_READ_BY_A_CALL = {name for name in vars(nn.Module()) if "hook" in name} - {
    "_forward_hooks",
    "_forward_pre_hooks",
}
_HOOKED = "it has hooks inside, or a forward that has been replaced"
_CALLS = ("forward", "_call_impl", "_compiled_call_impl")
_EVERYWHERE = nn.modules.module._global_forward_pre_hooks, nn.modules.module._global_forward_hooks


def _holds_settings(value: object) -> bool:
    """As a config does."""
    is_other = callable(value) or isinstance(value, Tensor | dict | Enum | ModuleType)
    return hasattr(value, "__dict__") and not is_other


def twin_of(module: nn.Module) -> nn.Module:
    """A copy with the same tensors, for a trace to run. What that stores, such as a cache of keys
    that hold no numbers, must never reach the module itself.
    """

    def copied(value: Any, is_inner: bool = False) -> Any:
        if isinstance(value, dict | list | set):
            return copy.copy(value)
        if is_inner or not _holds_settings(value):
            return value
        settings = copy.copy(value)
        vars(settings).update({name: copied(x, True) for name, x in vars(value).items()})
        return settings

    twins: dict[Any, Any] = {part: object.__new__(type(part)) for part in module.modules()}
    for part, twin in twins.items():
        vars(twin).update({name: copied(value) for name, value in vars(part).items()})
        twin._modules.update({name: twins.get(child) for name, child in part._modules.items()})
        if isinstance(vars(twin).get("forward"), mending.OwnForward):
            del twin.forward
    return twins[module]  # type: ignore[no-any-return]


def _containers(module: nn.Module) -> Iterator[Container]:
    """Of its attributes, and of the containers and settings among them."""
    yield vars(module)
    for name, value in vars(module).items():
        if isinstance(value, dict | list) and name not in _NOT_READ_BY_A_CALL:
            yield value
        elif _holds_settings(value):
            yield vars(value)


class Snapshot:
    """It compares by identity. The numbers in tensors are read afresh in each call anyway."""

    def __init__(self, module: nn.Module) -> None:
        parts = list(module.modules())
        found = [*_EVERYWHERE, *(container for part in parts for container in _containers(part))]
        self._containers = tuple({id(container): container for container in found}.values())
        self._seen = tuple(
            chain.from_iterable(
                dict.values(x) if isinstance(x, dict) else x for x in self._containers
            )
        )
        self.tensors = [value for value in self._seen if isinstance(value, Tensor)]
        hooks = [hook for some in _EVERYWHERE for hook in some.values()]
        for part in parts[1:]:
            hooks += [*part._forward_pre_hooks.values(), *part._forward_hooks.values()]
            hooks += [x for key, x in vars(part).items() if key in _CALLS and x is not None]
        self._recorders = [_recorder(hook) for hook in hooks if not mending.is_ours(hook)]

    def is_current(self) -> bool:
        return _ops.holds_the_same(self._containers, self._seen)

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
