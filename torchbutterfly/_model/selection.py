"""Which layers the user's filters select, and why each other large weight stays dense."""

import difflib
import fnmatch
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import Any

from torch import nn

from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._matrices.tensors import is_finite
from torchbutterfly._model.attention import UnpackedAttention
from torchbutterfly._model.surgery import plain_name
from torchbutterfly._model.target_layers import Obstacles, TargetLayer, is_layer

# A weight is large if it has this share of the model and is not tiny, or if it is huge.
_LARGE_SHARE, _TINY, _HUGE = 0.01, 1 << 12, 1 << 20


def _reason(module: nn.Module, axes: int) -> str:
    kind = type(module).__name__
    if is_layer(module):
        return "include or exclude leaves it out"
    if isinstance(module, nn.Embedding | nn.EmbeddingBag):
        return "it is an embedding table, which only quantize(embeddings=True) makes smaller"
    if isinstance(module, nn.RNNBase | nn.RNNCellBase | nn.Bilinear):
        return f"there is no butterfly {kind}"
    what = "a matrix" if axes == 2 else f"a tensor with {axes} axes"
    return f"it is {what} that {kind} uses itself, and not the weight of a layer that it calls"


def _is_quantized_elsewhere(module: nn.Module) -> bool:
    """Such a layer's weights are packed, or are integers, and so are not parameters."""
    if type(module).__module__.startswith("torch.ao.nn."):
        return ".quantized." in type(module).__module__ and callable(
            getattr(module, "weight", None)
        )
    return not isinstance(module, ButterflyLayer) and any(
        "weight" in name and not values.is_floating_point()
        for name, values in module.named_buffers(recurse=False)
    )


def other_large_weights(model: nn.Module, known: Collection[str]) -> dict[str, str]:
    """Those outside the `known` layers. A layer or a table goes by its own name."""
    weights = {n: p for n, p in model.named_parameters() if not nn.parameter.is_lazy(p)}
    total = sum(values.numel() for values in weights.values())
    least = min(max(_LARGE_SHARE * total, _TINY), _HUGE)
    found = {
        name: "it is quantized already: start from the float model"
        for name, module in model.named_modules()
        if name not in known and _is_quantized_elsewhere(module)
    }
    for name, values in weights.items():
        if values.ndim < 2 or values.numel() < least:
            continue
        holder, _, field = name.rpartition(".")
        parts = holder.split(".")
        is_known = any(".".join(parts[:end]) in known for end in range(1, len(parts) + 1))
        module = model.get_submodule(holder)
        if not is_known and not isinstance(module, ButterflyLayer):
            found[holder if field == "weight" and holder else name] = _reason(module, values.ndim)
    return found


Filter = str | Iterable[str] | Callable[[str, Any], bool] | None
_Named = tuple[str, nn.Module]

# The few layers that a compression has left dense are those that had least to spare.
_LEAST_SHARE_LEFT = 1 / 3
OVERLAPPING = "its patches overlap, and copying them would cost what the factors save"
NO_SAVING = "keep=1 asks for no saving"
NOT_CHOSEN = "architecture= returned None"
NEVER_REACHED = "calibration never reached it"
COMPRESSED_ALREADY = (
    "the model is compressed already: start again from the dense one, or name in include the "
    "layers that are still to be converted"
)


def _candidates(model: nn.Module, with_tables: bool) -> dict[nn.Module, list[_Named]]:
    """Each layer, with all that a filter may know it by: its names, and those of its attention."""
    modules = dict(model.named_modules(remove_duplicate=False))
    found: dict[nn.Module, list[_Named]] = defaultdict(list)
    for name, module in modules.items():
        is_packed = isinstance(module, nn.MultiheadAttention) and not isinstance(
            module, UnpackedAttention
        )
        if is_layer(module) or is_packed or (with_tables and isinstance(module, nn.Embedding)):
            found[module] += [(known, module) for known in dict.fromkeys([name, plain_name(name)])]
            parent = name.rpartition(".")[0]
            if parent and isinstance(modules[parent], nn.MultiheadAttention):
                found[module].append((parent, modules[parent]))
    return found


def _suggestion(pattern: str, names: list[str]) -> str:
    for wider in (f"*.{pattern}", f"*.{pattern}.*", f"*{pattern}*"):
        if found := [name for name in names if fnmatch.fnmatchcase(name, wider)]:
            return f"write {wider!r} for such as {found[0]!r}"
    nearest = difflib.get_close_matches(pattern, names, cutoff=0)
    return f"the nearest are {nearest}" if names else "this model has no layers"


def _matching(
    given: Filter, role: str, model: nn.Module, candidates: dict[nn.Module, list[_Named]]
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
        inside = [name for names in candidates.values() for name, _ in names]
        if not layers and any(fnmatch.fnmatchcase(name, f"{pattern}.*") for name in inside):
            raise ValueError(
                f"{role}={pattern!r} names a module that holds layers, not a layer: write "
                f"{pattern + '.*'!r} for the layers inside it"
            )
        # Excluding what would stay dense anyway, such as a norm, does no harm.
        others = (name for name, _ in model.named_modules(remove_duplicate=False))
        if not layers and (role == "include" or not fnmatch.filter(others, pattern)):
            raise ValueError(
                f"{role}={pattern!r} selects no layer. Patterns match whole names, with * for any "
                f"text: {_suggestion(pattern, inside)}"
            )
        matched |= layers
    return matched


def chosen_layers(
    model: nn.Module, include: Filter, exclude: Filter, with_tables: bool = False
) -> list[TargetLayer]:
    candidates = _candidates(model, with_tables)
    if model in candidates and not isinstance(model, nn.MultiheadAttention):
        raise TypeError(
            "a bare layer cannot be swapped in place: wrap it in nn.Sequential, or use "
            "ButterflyLinear.from_linear"
        )
    chosen = set(candidates)
    if include is not None and not (chosen := _matching(include, "include", model, candidates)):
        some = [names[0][0] for names in candidates.values()][:3]
        raise ValueError(
            f"include={include!r} selects no layer. Patterns match whole names, with * for any "
            f"text; this model's begin with {some}"
        )
    tables = {module for module in candidates if isinstance(module, nn.Embedding)}
    if chosen.isdisjoint(tables):  # they were asked for, and `include` is about the layers
        chosen |= tables
    if exclude is not None:
        chosen -= _matching(exclude, "exclude", model, candidates)
    return [
        TargetLayer(names[0][0], layer) for layer, names in candidates.items() if layer in chosen
    ]


def select(
    model: nn.Module, include: Filter, exclude: Filter
) -> tuple[list[TargetLayer], dict[str, str]]:
    """The selected layers that can be converted, and for each of the others the reason."""
    chosen, obstacles = chosen_layers(model, include, exclude), Obstacles(model)
    layers, skipped = [], {}
    for layer in chosen:
        if (reason := obstacles.reason(layer.module)) is None:
            layers.append(layer)
        else:
            skipped[layer.name] = reason
    done = sum(layer.size for layer in chosen if isinstance(layer.module, ButterflyLayer))
    if include is None and sum(layer.size for layer in layers) < _LEAST_SHARE_LEFT * done:
        return [], skipped | {layer.name: COMPRESSED_ALREADY for layer in layers}
    return layers, skipped


def why_never_called(read_for: str | None) -> str:
    """`read_for` is the operation that takes the layer's weight, if there is one."""
    if read_for is None:
        return NEVER_REACHED
    return (
        f"the model reads its weight, for {read_for}, and never calls the layer: factors would "
        "have to be multiplied out each time"
    )


def check_weights(layer: TargetLayer) -> None:
    if layer.module.weight.is_meta:
        raise ValueError(f"layer {layer.name!r} is on the meta device: load its weights first")
    if not all(map(is_finite, layer.module.parameters())):
        raise ValueError(
            f"layer {layer.name!r} has NaN or infinite weights: mend them, or exclude the layer"
        )
