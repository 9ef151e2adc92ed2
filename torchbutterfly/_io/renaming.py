"""transformers renames its modules between releases, and converts the names in files as it loads.

Every release knows the original names of a model's first checkpoints, so those lead from any one
to any other.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor


def _loading() -> Any:
    from transformers import core_model_loading  # which releases before 5 do not have

    return core_model_loading


def conversions_of(model: Any) -> list[Any]:
    from transformers.conversion_mapping import get_model_conversion_mapping

    return list(get_model_conversion_mapping(model))


def place_in(model: Any, transforms: Sequence[Any], names: Iterable[str]) -> Callable[[str], str]:
    """From a stored tensor's name to the one among `names` that transformers would give it."""
    loading, known = _loading(), dict.fromkeys(names, True)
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

    transforms = get_model_conversion_mapping(model, add_legacy=False)
    backward = [t.reverse_transform() for t in transforms if type(t) is _loading().WeightRenaming]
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
    moves = dict.fromkeys(layers, "")
    own = {key: x for key, x in state.items() if key.rpartition(".")[0] in moves}
    try:
        reverted = _loading().revert_weight_conversion(model, dict(own))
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


class Places:
    """Where the tensors of a folder go in a model, and the renamings that take them there."""

    def __init__(self, model: Any, transforms: Any, record: Any, stored: Iterable[str]) -> None:
        self._model, self._stored, self.transforms = model, list(stored), list(transforms or ())
        names = (record or {}).get("original_names")
        self._originals = names if isinstance(names, dict) else {}

    def settle(self) -> Callable[[str], str]:
        """Once the model's layers are all laid open."""
        known = set(self._model.state_dict())
        layers = {name.removesuffix(".weight") for name in known}
        parts = {name.rpartition(".")[2] for name in self._stored}
        parts = {
            part for part in parts if re.fullmatch(r"(factor|scale)_\d+|gains|rows|cols", part)
        }
        known |= {f"{layer}.{part}" for layer in layers for part in parts}
        place, detours = place_in(self._model, self.transforms, known), []
        for name in self._stored:
            original = self._originals.get(name)
            if isinstance(original, str) and place(name) not in known and place(original) in known:
                detours.append(_loading().WeightRenaming(f"^{re.escape(name)}$", original))
        self.transforms = detours + self.transforms
        return place_in(self._model, self.transforms, known)
