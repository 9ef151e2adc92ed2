"""transformers renames its modules between releases, and converts the names in files as it loads.

Every release knows the original names of a model's first checkpoints, so those lead from any one
to any other.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor


def conversions_of(model: Any) -> list[Any]:
    from transformers.conversion_mapping import get_model_conversion_mapping

    return list(get_model_conversion_mapping(model))


def place_in(model: Any, transforms: Sequence[Any], names: Iterable[str]) -> Callable[[str], str]:
    """From a stored tensor's name to the one among `names` that transformers would give it."""
    from transformers import core_model_loading as loading

    known = dict.fromkeys(names, True)
    renamings: Any
    converters: Any
    renamings, converters = (
        [copy.deepcopy(t) for t in transforms if isinstance(t, kind)]  # they note their use
        for kind in (loading.WeightRenaming, loading.WeightConverter)
    )

    def place(name: str) -> str:
        prefix = model.base_model_prefix
        found: str = loading.rename_source_key(name, renamings, converters, prefix, known)[0]
        return name if found not in known and name in known else found

    return place


def original_names(model: Any, names: Iterable[str]) -> dict[str, str]:
    """For the tensors whose names have changed since."""
    from transformers.conversion_mapping import get_model_conversion_mapping
    from transformers.core_model_loading import WeightRenaming

    transforms = get_model_conversion_mapping(model, add_legacy=False)
    backward = [t.reverse_transform() for t in transforms if type(t) is WeightRenaming]
    found = {}
    for name in names:
        original = name
        for transform in reversed(backward):
            original = transform.rename_source_key(original)[0]
        if original != name:
            found[name] = original
    return found


def layers_in_original_format(
    model: Any, layers: Iterable[str], state: Mapping[str, Tensor]
) -> dict[str, str] | None:
    """The layers' original names. None if that format cuts or joins a layer's tensors."""
    from transformers.core_model_loading import revert_weight_conversion

    moves = dict.fromkeys(layers, "")
    own = {key: x for key, x in state.items() if key.rpartition(".")[0] in moves}
    try:
        reverted = revert_weight_conversion(model, dict(own))
    except (RuntimeError, ValueError, IndexError, KeyError, NotImplementedError):
        return None
    new_keys = {id(values): key for key, values in reverted.items()}
    for key, values in own.items():
        layer, _, part = key.rpartition(".")
        original, _, new_part = new_keys.get(id(values), "").rpartition(".")
        if new_part != part or moves[layer] not in ("", original):
            return None
        moves[layer] = original
    return moves


def places(
    model: Any, transforms: Sequence[Any], record: Mapping[str, Any], stored: Collection[str]
) -> tuple[list[Any], Callable[[str], str]]:
    """The renamings that take a folder's tensors into the model, and where each then goes."""
    from transformers.core_model_loading import WeightRenaming

    known = set(model.state_dict())
    endings = {name.rpartition(".")[2] for name in stored}
    parts = [x for x in endings if re.fullmatch(r"(factor|scale)_\d+|gains|rows|cols|weight", x)]
    layers = {key.rpartition(".")[0] for key in known if key.endswith((".weight", ".factor_0"))}
    known |= {f"{layer}.{part}" for layer in layers for part in parts}
    place, originals = place_in(model, transforms, known), record.get("original_names")
    detours = [
        WeightRenaming(f"^{re.escape(name)}$", original)
        for name, original in (originals.items() if isinstance(originals, dict) else ())
        if name in stored and isinstance(original, str)
        if place(name) not in known and place(original) in known
    ]
    transforms = [*detours, *transforms]
    return transforms, place_in(model, transforms, known)
