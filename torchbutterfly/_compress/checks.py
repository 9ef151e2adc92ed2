"""What `compress` refuses, leaves out or warns of, before any work starts."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import nn

from torchbutterfly import _checks
from torchbutterfly._architecture import Architecture, ArchitectureLike
from torchbutterfly._autocast import autocast_off
from torchbutterfly._compress import budget, families
from torchbutterfly._compress.fit import is_finite
from torchbutterfly._compress.processes import Processes
from torchbutterfly._models.sites import Site

Choice = Callable[[str, Any], ArchitectureLike | None]
OVERLAPPING = "its patches overlap, and copying them would cost what the factors save"


class Goal(NamedTuple):
    keep: float  # 1 where the size is to follow from the agreement
    agreement: float | None


def checked_goal(keep: object, min_agreement: object, calibrated: bool, has_chains: bool) -> Goal:
    if (keep is None) == (min_agreement is None):
        raise (TypeError if keep is None else ValueError)(
            "pass either keep, the share of the weights that remains, such as 0.5, or "
            "min_agreement, such as 0.9, but not both"
        )
    if min_agreement is None:
        return Goal(_checked_keep(keep), None)
    agreement = _checks.real(min_agreement, "min_agreement", "0.9")
    if not 0 < agreement <= 1:
        raise ValueError(f"min_agreement must be above 0 and at most 1, got {min_agreement}")
    if not calibrated:
        raise ValueError("min_agreement is measured on samples: pass calibration too")
    if has_chains:
        raise ValueError(
            "architecture fixes every size, so min_agreement has none to choose: pass keep"
        )
    return Goal(1.0, agreement)


def _checked_keep(keep: object) -> float:
    share = _checks.real(keep, "keep", "0.25")
    if not 0 < share <= 1:
        raise ValueError(
            f"keep is the share of the weights that remains, such as 0.25: it must be above 0 and "
            f"at most 1, got {keep}"
        )
    return share


def chosen_by(choice: Choice, sites: Sequence[Site], keep: float) -> dict[Site, Architecture]:
    if not callable(choice):
        raise TypeError(
            "architecture must be a function (name, module) that returns an Architecture or None, "
            "because layers differ in shape"
        )
    given = {}
    for site in sites:
        if (answer := choice(site.name, site.module)) is None:
            continue
        given[site] = chain = Architecture(answer)
        if chain.shape[0] < site.shape[0] or chain.shape[1] < site.shape[1]:
            raise ValueError(
                f"layer {site.name!r} has shape {site.shape} but its architecture has shape "
                f"{chain.shape}: it must be at least as large, and both are (out, in)"
            )
    budget.check_given(given, keep)
    return given


def left_out_of(
    sites: Sequence[Site], given: dict[Site, Architecture] | None, calibrated: bool
) -> dict[Site, str]:
    reasons = {}
    for site in sites:
        if calibrated and site.matrix.is_complex():
            reasons[site] = "it is complex, and calibration is for real layers"
        elif given is not None and site not in given:
            reasons[site] = "architecture= returned None"
        elif given is None and site.has_overlapping_patches:
            reasons[site] = OVERLAPPING
    return reasons


def check_refinable(
    sites: Sequence[Site], given: dict[Site, Architecture], calibrated: bool
) -> None:
    """Before the work, so that none of it is wasted."""
    chains = {site: given.get(site) or Architecture.low_rank(*site.shape, 1) for site in sites}
    large = [site for site in sites if not families.is_refinable(chains[site])]
    for site in large:
        if not (chains[site].is_chainable or chains[site].T.is_chainable or len(chains[site]) <= 2):
            raise ValueError(
                f"the architecture of layer {site.name!r} needs refinement, and is too large for "
                "it: give a chainable one, or one with narrower factors"
            )
    if large and calibrated:
        warnings.warn(
            f"{len(large)} of the layers, such as {large[0].name!r}, are too large to refine. They "
            "get the guaranteed factorization alone, which may keep less quality",
            stacklevel=3,
        )


def check_weights(site: Site) -> None:
    if site.module.weight.is_meta:
        raise ValueError(f"layer {site.name!r} is on the meta device: load its weights first")
    if not all(map(is_finite, site.module.parameters())):
        raise ValueError(
            f"layer {site.name!r} has NaN or infinite weights: mend them, or exclude the layer"
        )


def without_autocast(model: nn.Module) -> ExitStack:
    return autocast_off([torch.device("cpu"), *(values.device for values in model.parameters())])


def check_ranks_agree(
    processes: Processes, sites: Sequence[Site], goal: Goal, calibrated: bool
) -> None:
    if processes.size == 1:
        return
    layers = [(s.name, s.shape, complex(s.matrix[0].to("cpu", torch.cdouble).sum())) for s in sites]
    views = processes.gather((goal, calibrated, layers))
    if any(view != views[0] for view in views):
        raise ValueError(
            "the ranks differ in their weights or their arguments to compress. Give all the same, "
            "or pass distributed=False"
        )
