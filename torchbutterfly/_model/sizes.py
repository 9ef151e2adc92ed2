"""The size that a user asks for: `keep`, and architectures that must fit it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torchbutterfly._matrices import checks
from torchbutterfly._matrices.architecture import Architecture, ArchitectureLike
from torchbutterfly._model.target_layers import TargetLayer

Choice = Callable[[str, Any], ArchitectureLike | None]


def checked_keep(keep: object) -> float:
    share = checks.real(keep, "keep", "0.25")
    if not 0 < share <= 1:
        raise ValueError(
            f"keep is the share of the weights that remains, such as 0.25: it must be above 0 and "
            f"at most 1, got {keep}"
        )
    return share


def budget_of(layers: Iterable[TargetLayer], keep: float) -> int:
    return math.floor(keep * sum(layer.size for layer in layers))


def check_feasible(needed: int, layers: Sequence[TargetLayer], keep: float, what: str) -> None:
    if needed > budget_of(layers, keep):
        share = needed / sum(layer.size for layer in layers)
        remedy = f"pass keep={math.floor(share * 1e4 + 1) / 1e4} or more"
        raise ValueError(
            f"keep={keep} allows {budget_of(layers, keep):,} weights, but {what} {needed:,}: "
            f"{remedy if share < 1 else 'that is no less than the dense layers have'}"
        )


def check_given(given: Mapping[TargetLayer, Architecture], keep: float) -> None:
    needed = sum(architecture.num_params for architecture in given.values())
    check_feasible(needed, list(given), keep, "the architectures that were given take")


def chosen_by(
    choice: Choice, layers: Sequence[TargetLayer], keep: float
) -> dict[TargetLayer, Architecture]:
    if not callable(choice):
        raise TypeError(
            "architecture must be a function (name, module) that returns an Architecture or None, "
            "because layers differ in shape"
        )
    given = {}
    for layer in layers:
        if (answer := choice(layer.name, layer.module)) is None:
            continue
        given[layer] = chain = Architecture(answer)
        if chain.shape[0] < layer.shape[0] or chain.shape[1] < layer.shape[1]:
            raise ValueError(
                f"layer {layer.name!r} has shape {layer.shape} but its architecture has shape "
                f"{chain.shape}: it must be at least as large, and both are (out, in)"
            )
    check_given(given, keep)
    return given
