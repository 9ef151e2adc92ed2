"""What `compress` refuses, leaves out or warns of, before any work starts."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import nn

from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.settings import EFFORTS, Effort, checked_effort
from torchbutterfly._matrices import checks, ops
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._model.selection import NOT_CHOSEN, OVERLAPPING, Filter, check_weights, select
from torchbutterfly._model.sizes import Choice, checked_keep, chosen_by
from torchbutterfly._model.target_layers import TargetLayer

# At this width each copy of the inputs' covariance takes 1 GiB.
_WIDEST_INPUT = 16_384
# Past 4,096 inputs, a covariance may be no more than this many times the layer's own size.
_MOST_INPUTS_FOR_AN_OUTPUT = 256
_COMPLEX = "it is complex, and calibration is for real layers"
_TOO_WIDE = (
    "it has too many inputs to calibrate, and a fit to its weights alone would lose too much"
)


class Goal(NamedTuple):
    keep: float = 1.0  # 1 where the size is yet to be found
    agreement: float | None = None
    portable: bool = False
    effort: Effort = EFFORTS["normal"]
    is_calibrated: bool = True


_ANY_SIZE = Goal()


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
        return Goal(checked_keep(keep), None, portable, checked_effort(effort), calibrated)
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


class Selection(NamedTuple):
    layers: list[TargetLayer]  # those that the budget covers
    skipped: dict[str, str]  # why each other selected layer is left out
    given: dict[TargetLayer, Architecture]  # by the user: for all the layers, or for none

    def without(self, reasons: Mapping[TargetLayer, str]) -> Selection:
        return Selection(
            [layer for layer in self.layers if layer not in reasons],
            self.skipped | {layer.name: reason for layer, reason in reasons.items()},
            {layer: chain for layer, chain in self.given.items() if layer not in reasons},
        )


def select_layers(
    model: nn.Module,
    include: Filter,
    exclude: Filter,
    goal: Goal = _ANY_SIZE,
    choice: Choice | None = None,
    processes: ProcessGroup | None = None,
) -> Selection:
    layers, skipped = select(model, include, exclude)
    given, reasons = {} if choice is None else chosen_by(choice, layers, goal.keep), {}
    for layer in layers:
        outputs, inputs = layer.shape
        widest = min(_WIDEST_INPUT, max(4096, _MOST_INPUTS_FOR_AN_OUTPUT * outputs))
        if goal.is_calibrated and layer.matrix.is_complex():
            reasons[layer] = _COMPLEX
        elif choice is not None and layer not in given:
            reasons[layer] = NOT_CHOSEN
        elif goal.is_calibrated and inputs > widest:
            reasons[layer] = _TOO_WIDE
        elif choice is None and layer.has_overlapping_patches:
            reasons[layer] = OVERLAPPING
        else:
            check_weights(layer)
    selection = Selection(layers, skipped, given).without(reasons)
    if processes is not None and processes.size > 1:
        sums = [complex(x.matrix[0].to("cpu", torch.cdouble).sum()) for x in selection.layers]
        processes.check_same((goal, [(x.name, x.shape) for x in selection.layers], sums))
    _check_refinable(selection, goal)
    if not given:
        budget.check_room(selection.layers, goal.keep)
    return selection


def _check_refinable(selection: Selection, goal: Goal) -> None:
    large = []
    for layer in selection.layers:
        chain = selection.given.get(layer) or Architecture.low_rank(*layer.shape, 1)
        if ops.is_refinable(chain):
            continue
        if not (chain.is_chainable or chain.T.is_chainable or len(chain) <= 2):
            raise ValueError(
                f"the architecture of layer {layer.name!r} needs refinement, and is too large for "
                "it: give a chainable one, or one with narrower factors"
            )
        large.append(layer.name)
    if large and goal.is_calibrated:
        warnings.warn(
            f"{len(large)} of the layers, such as {large[0]!r}, are too large to refine. They "
            "get the guaranteed factorization alone, which may keep less quality",
            stacklevel=4,
        )
