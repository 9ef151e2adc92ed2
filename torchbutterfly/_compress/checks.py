"""What `compress` refuses, leaves out or warns of, before any work starts."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import nn

from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._compress import families
from torchbutterfly._compress.settings import Effort, checked_effort
from torchbutterfly._matrices import checks
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._model.selection import NOT_CHOSEN, OVERLAPPING, Filter, check_weights, select
from torchbutterfly._model.sizes import Choice, checked_keep, chosen_by
from torchbutterfly._model.target_layers import TargetLayer

# At this width each copy of the inputs' covariance takes 1 GiB.
WIDEST_INPUT = 16_384
# Past 4,096 inputs, a covariance may be no more than this many times the layer's own size.
_MOST_INPUTS_FOR_AN_OUTPUT = 256


class Goal(NamedTuple):
    keep: float  # 1 where the size is to follow from the agreement
    agreement: float | None
    portable: bool
    effort: Effort


def checked_goal(
    keep: object,
    min_agreement: object,
    portable: object,
    effort: object,
    calibrated: bool,
    has_chains: bool,
) -> Goal:
    if not isinstance(portable, bool):
        raise TypeError(f"portable must be True or False, got {portable!r}")
    if portable and has_chains:
        raise ValueError(
            "architecture fixes every chain, so portable has none to choose: pass one of the two"
        )
    if (keep is None) == (min_agreement is None):
        raise (TypeError if keep is None else ValueError)(
            "pass either keep, the share of the weights that remains, such as 0.5, or "
            "min_agreement, such as 0.9, but not both"
        )
    if min_agreement is None:
        return Goal(checked_keep(keep), None, portable, checked_effort(effort))
    agreement = checks.real(min_agreement, "min_agreement", "0.9")
    if not 0 < agreement <= 1:
        raise ValueError(f"min_agreement must be above 0 and at most 1, got {min_agreement}")
    if not calibrated:
        raise ValueError("min_agreement is measured on samples: pass calibration too")
    if has_chains:
        raise ValueError(
            "architecture fixes every size, so min_agreement has none to choose: pass keep"
        )
    return Goal(1.0, agreement, portable, checked_effort(effort))


def checked_keeps(keeps: object) -> list[float]:
    if isinstance(keeps, str) or not isinstance(keeps, Iterable):
        raise TypeError(f"keeps must be a list of shares, such as [0.5, 0.75], got {keeps!r}")
    if not (shares := list(map(checked_keep, keeps))):
        raise ValueError("keeps is empty: pass some shares, such as [0.5, 0.75]")
    return shares


def candidates(
    model: nn.Module,
    include: Filter,
    exclude: Filter,
    choice: Choice | None,
    keep: float,
    calibrated: bool,
) -> tuple[list[TargetLayer], dict[TargetLayer, Architecture], dict[str, str]]:
    """The layers to work on, the architectures that the user gives, and why others are skipped."""
    layers, skipped = select(model, include, exclude)
    given = None if choice is None else chosen_by(choice, layers, keep)
    left_out = _left_out_of(layers, given, calibrated)
    layers = [layer for layer in layers if layer not in left_out]
    for layer in layers:
        check_weights(layer)
    return layers, given or {}, skipped | {x.name: reason for x, reason in left_out.items()}


def _is_too_wide(outputs: int, inputs: int) -> bool:
    return inputs > min(WIDEST_INPUT, max(4096, _MOST_INPUTS_FOR_AN_OUTPUT * outputs))


def _left_out_of(
    layers: Sequence[TargetLayer], given: dict[TargetLayer, Architecture] | None, calibrated: bool
) -> dict[TargetLayer, str]:
    reasons = {}
    for layer in layers:
        if calibrated and layer.matrix.is_complex():
            reasons[layer] = "it is complex, and calibration is for real layers"
        elif given is not None and layer not in given:
            reasons[layer] = NOT_CHOSEN
        elif calibrated and _is_too_wide(*layer.shape):
            reasons[layer] = (
                "it has too many inputs to calibrate, and a fit to its weights alone would lose "
                "too much"
            )
        elif given is None and layer.has_overlapping_patches:
            reasons[layer] = OVERLAPPING
    return reasons


def check_sizes(
    layers: Sequence[TargetLayer], given: dict[TargetLayer, Architecture], calibrated: bool
) -> None:
    """Before the work, so that none of it is wasted."""
    chains = {layer: given.get(layer) or Architecture.low_rank(*layer.shape, 1) for layer in layers}
    large = [layer for layer in layers if not families.is_refinable(chains[layer])]
    for layer in large:
        if not (
            chains[layer].is_chainable or chains[layer].T.is_chainable or len(chains[layer]) <= 2
        ):
            raise ValueError(
                f"the architecture of layer {layer.name!r} needs refinement, and is too large for "
                "it: give a chainable one, or one with narrower factors"
            )
    if large and calibrated:
        warnings.warn(
            f"{len(large)} of the layers, such as {large[0].name!r}, are too large to refine. They "
            "get the guaranteed factorization alone, which may keep less quality",
            stacklevel=3,
        )


def check_ranks_agree(
    processes: ProcessGroup, layers: Sequence[TargetLayer], goal: Goal, calibrated: bool
) -> None:
    if processes.size == 1:
        return
    weights = [
        (s.name, s.shape, complex(s.matrix[0].to("cpu", torch.cdouble).sum())) for s in layers
    ]
    views = processes.gather((goal, calibrated, weights))
    if any(view != views[0] for view in views):
        raise ValueError(
            "the ranks differ in their weights or their arguments. Give all the same, "
            "or pass distributed=False"
        )
