"""All that a trace may have read of a module, so that a change to any of it is seen."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator
from enum import Enum
from itertools import chain
from types import ModuleType
from typing import Any

from torch import Tensor, nn

from torchbutterfly._fuse.program import Uncovered
from torchbutterfly._matrices import ops
from torchbutterfly._model import resizing
from torchbutterfly._model.attention import unpack

Container = Collection[Any]

_DEEPEST, _MOST_SETTINGS = 4, 64

_SETTLED = ("torch.", "torchbutterfly.")  # whose classes hold no settings
_NOT_READ_BY_A_CALL = {
    name for name in vars(nn.Module()) if name.endswith(("_set", "_hooks", "_kwargs", "_called"))
}
_NOT_READ_BY_A_CALL -= {"_forward_hooks", "_forward_pre_hooks"}
_HOOKED = "it has hooks inside, or a forward that has been replaced"
_CALLS = ("forward", "_call_impl", "_compiled_call_impl")
_EVERYWHERE = nn.modules.module._global_forward_pre_hooks, nn.modules.module._global_forward_hooks


def _container_of(value: object, depth: int) -> Container | None:
    """If it is one, or holds settings as a config does. Large ones inside others are data."""
    if not isinstance(value, dict | list | set):
        is_other = callable(value) or isinstance(value, Tensor | Enum | ModuleType)
        value = None if is_other else getattr(value, "__dict__", None)
    if not isinstance(value, dict | list | set) or depth > _DEEPEST:
        return None
    return value if depth == 1 or len(value) <= _MOST_SETTINGS else None


def _entries(container: Container) -> Iterable[Any]:
    return dict.values(container) if isinstance(container, dict) else container


def _containers(value: object, depth: int) -> Iterator[Container]:
    if (container := _container_of(value, depth)) is not None:
        yield container
        for entry in _entries(container):
            yield from _containers(entry, depth + 1)


def _copied(value: Any, depth: int) -> Any:
    if _container_of(value, depth) is None:
        return value
    try:
        twin = copy.copy(value)
    except (TypeError, copy.Error):  # such as an open file
        return value
    container = _container_of(twin, depth)
    if twin is not value and isinstance(container, dict):
        for name, entry in list(dict.items(container)):
            if (new := _copied(entry, depth + 1)) is not entry:
                container[name] = new
    elif twin is not value and isinstance(container, list):
        container[:] = [_copied(entry, depth + 1) for entry in container]
    return twin


def twin_of(module: nn.Module) -> nn.Module:
    """A copy with the same tensors, for a trace to run.

    What that stores, such as a cache of keys that hold no numbers, must never reach the module.
    """
    twins: dict[Any, Any] = {part: object.__new__(type(part)) for part in module.modules()}
    for part, twin in twins.items():
        vars(twin).update(vars(part) | {name: _copied(x, 1) for name, x in _read(part).items()})
        twin._modules.update({name: twins.get(child) for name, child in part._modules.items()})
        if isinstance(vars(twin).get("forward"), resizing.OwnForward):
            del twin.forward
    for twin in filter(_is_plain_attention, twins.values()):
        unpack(twin)  # into operations that a trace can follow
    return twins[module]  # type: ignore[no-any-return]


def _is_plain_attention(module: nn.Module) -> bool:
    if type(module) is not nn.MultiheadAttention or not module._qkv_same_embed_dim:
        return False
    is_whole = {"in_proj_weight", "in_proj_bias"} <= module._parameters.keys()  # and not pruned
    return is_whole and type(module.out_proj).forward is nn.Linear.forward


def _read(module: nn.Module) -> dict[str, Any]:
    return {name: x for name, x in vars(module).items() if name not in _NOT_READ_BY_A_CALL}


class Snapshot:
    """It compares by identity. The numbers in tensors are read afresh in each call anyway."""

    def __init__(self, module: nn.Module) -> None:
        parts = list(module.modules())
        found: list[Container] = [*_EVERYWHERE, *map(vars, parts)]
        kinds = {type(part) for part in parts if not type(part).__module__.startswith(_SETTLED)}
        found += [vars(kind).values() for kind in kinds]
        for part in parts:
            found += [each for value in _read(part).values() for each in _containers(value, 1)]
        self._containers = tuple({id(container): container for container in found}.values())
        self._seen = tuple(chain.from_iterable(map(_entries, self._containers)))
        self.tensors = [value for value in self._seen if isinstance(value, Tensor)]
        hooks = [hook for some in _EVERYWHERE for hook in some.values()]
        for part in parts[1:]:
            hooks += [*part._forward_pre_hooks.values(), *part._forward_hooks.values()]
            hooks += [x for key, x in vars(part).items() if key in _CALLS and x is not None]
        self._recorders = [_recorder(hook) for hook in hooks if not resizing.is_ours(hook)]

    def is_current(self) -> bool:
        return ops.holds_the_same(self._containers, self._seen)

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
