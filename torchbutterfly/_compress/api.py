"""The one call that compresses a model."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

from torchbutterfly._architecture import Architecture
from torchbutterfly._compress import budget
from torchbutterfly._compress.calibration import settings, steps
from torchbutterfly._compress.calibration.workspace import Workspace
from torchbutterfly._compress.checks import (
    Choice,
    Goal,
    check_ranks_agree,
    check_refinable,
    check_weights,
    checked_goal,
    chosen_by,
    left_out_of,
    without_autocast,
)
from torchbutterfly._compress.data_free import fit_without_data
from torchbutterfly._compress.fit import Outcome
from torchbutterfly._compress.interception import Subject
from torchbutterfly._compress.inventory import other_large_weights
from torchbutterfly._compress.processes import Processes
from torchbutterfly._compress.report import Report, report_of
from torchbutterfly._compress.selection import COMPRESSED_ALREADY, Filter, select
from torchbutterfly._compress.verdict import advice, judged
from torchbutterfly._evaluate.compare import Size
from torchbutterfly._evaluate.outputs import checked_logits
from torchbutterfly._models.batches import checked_batches
from torchbutterfly._models.forward import Forward, Preserved
from torchbutterfly._models.modes import evaluating
from torchbutterfly._models.shelf import temporary_shelf
from torchbutterfly._models.sites import Site
from torchbutterfly._models.surgery import checked_model, operating_on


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
        forward: a function (model, batch) that returns the tensors to preserve. By default the
            batch is fed to the model without its targets, and all its results are preserved.
        logits: whether that tensor holds logits. By default it does if it comes from the model's
            `logits`, or from a last layer with a classifier's usual name.
        include: glob patterns on the layers' qualified names, or a predicate (name, module). A
            pattern that matches nothing is an error.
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
    subject, logits = Subject(model, Preserved(forward, logits)), checked_logits(logits)
    processes = Processes(distributed, calibration is not None, progress)
    before = Size.of(model)
    # New parameters must not be inference tensors, and the algebra picks its own precision.
    with torch.inference_mode(False), torch.no_grad(), operating_on(model) as surgery:
        with processes.together():
            sites, skipped = select(model, include, exclude)
            given = {} if architecture is None else chosen_by(architecture, sites, goal.keep)
            left_out = left_out_of(
                sites, None if architecture is None else given, calibration is not None
            )
            skipped |= {site.name: reason for site, reason in left_out.items()}
            sites = [site for site in sites if site not in left_out]
            for site in sites:
                check_weights(site)
        check_ranks_agree(processes, sites, goal, calibration is not None)
        check_refinable(sites, given, calibration is not None)

        with without_autocast(model), evaluating(model), ExitStack() as cleanup:
            work = None
            if not sites or (keep == 1 and not given):
                outcome = Outcome(left_dense=dict.fromkeys(sites, "keep=1 asks for no saving"))
            elif calibration is None:
                outcome = fit_without_data(sites, goal.keep, given, processes)
            else:
                if not given:
                    budget.check_room(sites, goal.keep)
                shelf = cleanup.enter_context(temporary_shelf(settings.SHELF_BYTES))
                choices = {"couples": not given, "chooses_size": goal.agreement is not None}
                work = Workspace(subject, sites, calibration, processes, shelf, logits, **choices)
                outcome = _calibrated(work, goal, given)
            report = report_of(sites, outcome, skipped, processes)
            swaps = {site.module: fit.layer(site) for site, fit in outcome.fits.items()}
            surgery.swap(swaps)
            found = None if work is None else judged(work, surgery, swaps, before)
        for old, new in swaps.items():  # they were made in eval mode
            new.train(old.training)
        warning = advice(found, goal.agreement, bool(swaps))
        warning = COMPRESSED_ALREADY if COMPRESSED_ALREADY in skipped.values() else warning
        if warning is not None:  # where warnings are errors, this too leaves the model unchanged
            warnings.warn(warning, stacklevel=2)
    figures = before.change_to(Size.of(model)) if found is None else vars(found)
    skipped = report.skipped | other_large_weights(model, report.skipped)
    return dataclasses.replace(report, skipped=skipped, warning=warning, **figures)


def _calibrated(work: Workspace, goal: Goal, given: dict[Site, Architecture]) -> Outcome:
    if goal.agreement is not None:
        return steps.fit_to_agreement(work, goal.agreement)
    if given:
        return steps.fit_architectures(work, given, goal.keep)
    return steps.fit_to_size(work, goal.keep)
