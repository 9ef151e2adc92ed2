"""The one call that compresses a model."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from torchbutterfly import _checks, _hooks
from torchbutterfly._architecture import Architecture, ArchitectureLike
from torchbutterfly._certificate import bounds, distance
from torchbutterfly._compress import budget, families
from torchbutterfly._compress.calibration import settings, steps
from torchbutterfly._compress.calibration.dataset import read_batches
from torchbutterfly._compress.calibration.workspace import Workspace
from torchbutterfly._compress.data_free import fit_without_data
from torchbutterfly._compress.fit import Fit, Outcome, is_finite
from torchbutterfly._compress.interception import Subject
from torchbutterfly._compress.processes import Processes
from torchbutterfly._compress.report import LayerReport, Report
from torchbutterfly._compress.selection import Filter, select
from torchbutterfly._compress.verdict import advice, judged
from torchbutterfly._evaluate.compare import count_parameters
from torchbutterfly._evaluate.outputs import checked_logits
from torchbutterfly._models.batches import Forward, checked_batches, checked_forward, evaluating
from torchbutterfly._models.shelf import temporary_shelf
from torchbutterfly._models.sites import Site
from torchbutterfly._models.surgery import checked_model, operating_on

Choice = Callable[[str, Any], ArchitectureLike | None]


def compress(
    model: nn.Module,
    keep: float | None = None,
    *,
    min_agreement: float | None = None,
    calibration: Iterable[Any] | None = None,
    forward: Forward | None = None,
    logits: bool | None = None,
    include: Filter = None,
    exclude: Filter = None,
    architecture: Choice | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Report:
    """Swaps the model's dense layers for butterfly ones, in place.

    If it fails or is interrupted, the model is unchanged. It warns if the result's agreement with
    the dense model is below 0.8.

    Args:
        model: any module. Make its optimizer afterwards, since it gets new parameters.
        keep: the share of the selected layers' weights that may remain, in (0, 1]. Layers that
            cannot be converted, or that calibration never reaches, are not counted.
        min_agreement: instead of `keep`, the least agreement with the dense model, in (0, 1]. It
            needs calibration, and gives the smallest model found that reaches it. If none does,
            the model is unchanged.
        calibration: batches of typical inputs, without labels; about a thousand samples will do.
            They are read once and held in memory. With none, only the weights guide the result,
            which is much worse.
        forward: a function (model, batch) that returns the tensor to preserve. By default a
            tensor, a dict or an (inputs, labels) pair is fed to the model, and its logits or first
            output are preserved.
        logits: whether that tensor holds logits. By default it does if it comes from the model's
            `logits`, or from a last layer with a classifier's usual name.
        include: glob patterns on the layers' qualified names, or a predicate (name, module).
        exclude: likewise; it overrides `include`.
        architecture: a function (name, module) that gives a layer's architecture, or None to leave
            the layer out. Together they must fit `keep`.
        progress: whether to show progress bars. By default, long work does.
        distributed: whether the ranks of torch.distributed share the work, each calling this with
            the same model and its own batches. By default they do if there is calibration.
    """
    model = checked_model(model)
    goal = checked_goal(keep, min_agreement, calibration is not None, architecture is not None)
    if calibration is not None:
        checked_batches(calibration, "calibration")
    elif forward is not None or logits is not None:
        raise ValueError("forward and logits describe calibration's output: pass calibration too")
    subject, logits = Subject(model, checked_forward(forward)), checked_logits(logits)
    processes = Processes(distributed, calibration is not None, progress)
    params_before = count_parameters(model)
    # New parameters must not be inference tensors, and the algebra picks its own precision.
    with torch.inference_mode(False), torch.no_grad(), operating_on(model) as surgery:
        with processes.together():
            sites, skipped = select(model, include, exclude)
            given = {} if architecture is None else _chosen_by(architecture, sites, goal.keep)
            left_out = _left_out(
                sites, None if architecture is None else given, calibration is not None
            )
            skipped |= {site.name: reason for site, reason in left_out.items()}
            sites = [site for site in sites if site not in left_out]
            for site in sites:
                _check_weights(site)
        _check_ranks_agree(processes, sites, goal, calibration is not None)
        _check_refinable(sites, given, calibration is not None)

        with (
            _without_autocast(sites),
            evaluating(model),
            temporary_shelf(settings.SHELF_BYTES) as shelf,
        ):
            work = None
            if not sites or (keep == 1 and not given):
                outcome = Outcome(left_dense=dict.fromkeys(sites, "keep=1 asks for no saving"))
            elif calibration is None:
                outcome = fit_without_data(sites, goal.keep, given, processes)
            else:
                if not given:
                    budget.check_room(sites, goal.keep)
                with processes.together():
                    batches = read_batches(calibration, "calibration")
                work = Workspace(
                    subject,
                    sites,
                    batches,
                    processes,
                    shelf,
                    logits=logits,
                    couples=not given,
                    chooses_size=goal.agreement is not None,
                )
                outcome = _calibrated(work, goal, given)
            report = _report(sites, outcome, skipped, processes)
            swaps = {site.module: fit.layer(site) for site, fit in outcome.fits.items()}
            surgery.swap(swaps)
            with evaluating(model):  # the new layers too
                found = None if work is None else judged(work, surgery, swaps, params_before)
        for old, new in swaps.items():
            new.train(old.training)
        _hooks.layers_swapped()
        warning = advice(found, goal.agreement, bool(swaps))
        if warning is not None:  # where warnings are errors, this too leaves the model unchanged
            warnings.warn(warning, stacklevel=2)
    sizes = {"model_params_before": params_before, "model_params_after": count_parameters(model)}
    return dataclasses.replace(report, warning=warning, **(sizes if found is None else vars(found)))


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


def _calibrated(work: Workspace, goal: Goal, given: dict[Site, Architecture]) -> Outcome:
    if goal.agreement is not None:
        return steps.fit_to_agreement(work, goal.agreement)
    if given:
        return steps.fit_architectures(work, given, goal.keep)
    return steps.fit_to_size(work, goal.keep)


def _checked_keep(keep: object) -> float:
    share = _checks.real(keep, "keep", "0.25")
    if not 0 < share <= 1:
        raise ValueError(
            f"keep is the share of the weights that remains, such as 0.25: it must be above 0 and "
            f"at most 1, got {keep}"
        )
    return share


def _chosen_by(choice: Choice, sites: Sequence[Site], keep: float) -> dict[Site, Architecture]:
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


def _left_out(
    sites: Sequence[Site], given: dict[Site, Architecture] | None, calibrated: bool
) -> dict[Site, str]:
    reasons = {}
    for site in sites:
        if calibrated and site.matrix.is_complex():
            reasons[site] = "it is complex, and calibration is for real layers"
        elif calibrated and site.shape[1] > settings.WIDEST_INPUT:
            reasons[site] = (
                f"it has more inputs than calibration's limit of {settings.WIDEST_INPUT:,}"
            )
        elif given is not None and site not in given:
            reasons[site] = "architecture= returned None"
        elif given is None and site.has_overlapping_patches:
            reasons[site] = "its patches overlap, and copying them would cost what the factors save"
    return reasons


def _check_refinable(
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


def _check_weights(site: Site) -> None:
    if site.matrix.is_meta:
        raise ValueError(f"layer {site.name!r} is on the meta device: load its weights first")
    if not all(map(is_finite, site.module.parameters())):
        raise ValueError(
            f"layer {site.name!r} has NaN or infinite weights: mend them, or exclude the layer"
        )


def _check_ranks_agree(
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


def _without_autocast(sites: Sequence[Site]) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    for kind in {site.matrix.device.type for site in sites}:
        if torch.amp.is_autocast_available(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack


def _layer_report(site: Site, fit: Fit) -> LayerReport:
    chain = fit.matrix.architecture
    if fit.figures is not None:
        error, lower = fit.figures
    else:
        error = distance(site.matrix, fit.matrix.to(site.matrix.dtype))[1]
        found = bounds(site.matrix, chain, rows=fit.matrix.rows, cols=fit.matrix.cols)
        lower = None if found is None else found.lower / found.norm if found.norm > 0 else 0.0
    return LayerReport(
        site.name, chain, site.size, chain.num_params, error, lower, fit.weighted_error
    )


def _report(
    sites: Sequence[Site], outcome: Outcome, skipped: dict[str, str], processes: Processes
) -> Report:
    converted = [site for site in sites if site in outcome.fits]
    layers = processes.map(lambda site: _layer_report(site, outcome.fits[site]), converted)
    reasons = outcome.left_dense | outcome.left_out
    dense = sum(site.size for site in outcome.left_dense)
    return Report(
        tuple(layers),
        skipped | {site.name: reasons[site] for site in sites if site in reasons},
        dense + sum(layer.params_before for layer in layers),
        dense + sum(layer.params_after for layer in layers),
    )
