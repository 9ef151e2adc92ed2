"""Which layers the user's filters select."""

import fnmatch
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from torch import nn

from torchbutterfly._models.attention import UnpackedAttention
from torchbutterfly._models.sites import Obstacles, Site, is_layer

Filter = str | Iterable[str] | Callable[[str, Any], bool] | None
_Named = tuple[str, nn.Module]


def _candidates(model: nn.Module) -> dict[nn.Module, list[_Named]]:
    """Each layer, with all that a filter may know it by: its names, and those of its attention."""
    modules = dict(model.named_modules(remove_duplicate=False))
    found: dict[nn.Module, list[_Named]] = defaultdict(list)
    for name, module in modules.items():
        is_packed = isinstance(module, nn.MultiheadAttention) and not isinstance(
            module, UnpackedAttention
        )
        if is_layer(module) or is_packed:
            found[module].append((name, module))
            parent = name.rpartition(".")[0]
            if parent and isinstance(modules[parent], nn.MultiheadAttention):
                found[module].append((parent, modules[parent]))
    return found


def _matching(
    given: Filter, role: str, candidates: dict[nn.Module, list[_Named]]
) -> set[nn.Module]:
    if callable(given):
        return {
            layer
            for layer, names in candidates.items()
            if any(given(name, module) for name, module in names if module is layer)
        }
    patterns = (
        list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )
    matched = set()
    for pattern in patterns:
        if not isinstance(pattern, str):
            raise TypeError(
                f"{role} takes glob patterns or a function (name, module), got {pattern!r}"
            )
        layers = {
            layer
            for layer, names in candidates.items()
            if any(fnmatch.fnmatchcase(name, pattern) for name, _ in names)
        }
        inside = (name for names in candidates.values() for name, _ in names)
        if not layers and any(fnmatch.fnmatchcase(name, f"{pattern}.*") for name in inside):
            raise ValueError(
                f"{role}={pattern!r} names a module that holds layers, not a layer: write "
                f"{pattern + '.*'!r} for the layers inside it"
            )
        matched |= layers
    return matched


def select(model: nn.Module, include: Filter, exclude: Filter) -> tuple[list[Site], dict[str, str]]:
    """The selected layers that can be converted, and for each of the others the reason."""
    candidates = _candidates(model)
    if model in candidates and not isinstance(model, nn.MultiheadAttention):
        raise TypeError(
            "a bare layer cannot be swapped in place: wrap it in nn.Sequential, or use "
            "ButterflyLinear.from_linear"
        )
    chosen = set(candidates) if include is None else _matching(include, "include", candidates)
    if include is not None and not chosen:
        some = [names[0][0] for names in candidates.values()][:3]
        raise ValueError(
            f"include={include!r} selects no layer. Patterns match whole names, with * for any "
            f"text; this model's begin with {some}"
        )
    if exclude is not None:
        chosen -= _matching(exclude, "exclude", candidates)
    obstacles = Obstacles(model)
    sites, skipped = [], {}
    for layer, ((name, _), *_) in candidates.items():
        if layer in chosen:
            reason = obstacles.reason(layer)
            if reason is None:
                sites.append(Site(name, layer))
            else:
                skipped[name] = reason
    return sites, skipped
