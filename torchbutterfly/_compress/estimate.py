"""Tells what each size would cost, before any is fitted."""

from __future__ import annotations

import functools
import os
import statistics
from collections.abc import Iterable
from contextlib import ExitStack, nullcontext
from typing import Any

from torch import nn

from torchbutterfly._calibration import data
from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.setup import calibrating, check_arguments
from torchbutterfly._compress import checks
from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.allocate.plan import Plan
from torchbutterfly._compress.cache import checked_folder
from torchbutterfly._compress.estimates import Estimate, Estimates
from torchbutterfly._compress.forecast import forecast
from torchbutterfly._compress.identity import journal_for
from torchbutterfly._compress.reconstruct import placeholder
from torchbutterfly._compress.settings import EFFORTS
from torchbutterfly._compress.sizing import measure_for_any_size
from torchbutterfly._compress.workspace import Workspace, survey
from torchbutterfly._evaluate.compare import Size, evaluate
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.selection import Filter
from torchbutterfly._model.sizes import budget_of
from torchbutterfly._model.surgery import Surgery, checked_model

KEEPS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# Every size is timed, so on this share of the largest batch that calibration runs.
_TIMED_SHARE = 0.25


def estimate(
    model: nn.Module,
    *,
    calibration: Iterable[Any],
    keeps: Iterable[float] = KEEPS,
    forward: Forward | None = None,
    logits: bool | None = None,
    task: str | None = None,
    include: Filter = None,
    exclude: Filter = None,
    portable: bool = False,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Estimates:
    """Forecasts what `compress` would give at several sizes. The model is not changed.

    It takes the measurements that `compress` starts with, at the normal effort, and fits one size
    roughly. The speed is timed on layers of the shapes that each size would have.

    Args:
        model: any module.
        calibration: as for `compress`.
        keeps: the sizes, each as the `keep` of `compress`.
        forward: as for `compress`.
        logits: as for `compress`.
        task: as for `compress`.
        include: as for `compress`.
        exclude: as for `compress`.
        portable: as for `compress`.
        cache: a folder for the measurements. `compress` goes on from them at any `keep`, if it
            gets the same model, samples and selection.
        progress: whether to show a progress bar. By default, long work does.
        distributed: as for `compress`.
    """
    model, keeps = checked_model(model), checks.checked_keeps(keeps)
    goal = checks.checked_goal(min(keeps), None, portable, "normal", True, False)
    if calibration is None:
        raise TypeError("estimate measures on samples: pass calibration, a list of batches")
    check_arguments(calibration, forward, logits, task)
    runner = Runner(model, Preserved(forward, logits, task))
    processes, before = ProcessGroup(distributed, True), Size.of(model)
    with transforming(model), processes.progress(progress, "estimating") as bar:
        with processes.together():
            folder = checked_folder(cache)
            layers, _, skipped = checks.candidates(model, include, exclude, None, 1, True)
        checks.check_ranks_agree(processes, layers, goal, True)
        if not layers:
            reason = next(iter(skipped.values()), "the model has no dense layers")
            raise ValueError(f"none of the selected layers can be compressed: {reason}")
        checks.check_sizes(layers, {}, True)
        budget.check_room(layers, goal.keep)
        with calibrating(runner, calibration, processes, bar) as samples:
            work = survey(samples, layers, prunes=True)
            with bar.part(0.7):
                measuring = EFFORTS["normal"].measuring_for(work.layers)
                journal = journal_for(work, folder, forward).branch(measuring)
                measured, planner = measure_for_any_size(work, measuring, portable, journal)
            budget.check_room(list(measured.fisher), goal.keep)
            with bar.part(0.25, "forecasting"):
                curve, loss_left, baseline = forecast(work, measured, planner, journal)
            entries = []
            with bar.part(1, "timing each size"):
                for keep in bar.each(keeps):
                    weights = budget_of(measured.fisher, keep)
                    params, speedup = _size_and_speed(work, planner.plan(weights))
                    agreement = curve.agreement(loss_left * planner.loss(weights))
                    entries.append(Estimate(keep, params, agreement, speedup))
    return Estimates(
        tuple(entries), work.task.agreement_kind, before.params, work.task.name, baseline
    )


def _size_and_speed(work: Workspace, plan: Plan) -> tuple[int, float]:
    model, batch = work.runner.model, max(work.splits.train, key=data.input_size)
    if work.can_split:
        batch = data.in_pieces([batch], _TIMED_SHARE * work.largest_input)[0]
    swaps = {layer.module: placeholder(own).replacement(layer) for layer, own in plan.items()}
    with work.processes.together(), ExitStack() as undo:
        (surgery := Surgery(model, undo)).swap(swaps)
        dense = functools.partial(surgery.undone, swaps)
        found = evaluate(
            lambda: nullcontext(model), dense, work.runner.forward, [], work.task, [batch]
        )
        params = Size.of(model).params
    return params, statistics.median(work.processes.gather(found.speedup))
