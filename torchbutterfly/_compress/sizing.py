"""Calibrated compression from start to end, for each way to set the size.

docs/method.md gives the reasons.
"""

from __future__ import annotations

import bisect
from collections.abc import Mapping

from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.allocate.plan import LayerPlan, Planner
from torchbutterfly._compress.cache import Journal
from torchbutterfly._compress.checks import Goal
from torchbutterfly._compress.fit import Fit, Outcome
from torchbutterfly._compress.forecast import forecast
from torchbutterfly._compress.groups.prune import PrunedLayer
from torchbutterfly._compress.measurements import Measurements, count_views, measure
from torchbutterfly._compress.pipeline import fit_in_order
from torchbutterfly._compress.saliency import measure_saliency
from torchbutterfly._compress.settings import Measuring
from torchbutterfly._compress.statistics.evaluator import Evaluator
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._evaluate.caveats import agreement_needed
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._model.sizes import budget_of, check_given
from torchbutterfly._model.target_layers import TargetLayer

# A model nearer its dense size than this would be no faster.
_LARGEST_SHARE = 0.9
# The verdict comes from other samples than the choice, so the choice leaves room for chance.
_STANDARD_ERRORS = 1.5
# A search ends after so many fits, if one has passed. It aims at this share of the loss that would
# just pass, and ends early if that would save less than this share of the weights.
_FITS, _AIM, _WORTH_A_FIT = 3, 0.9, 0.06
# Against the time of one fit in order: that of measuring, and what each view adds to the fit.
_MEASURING_TIME, _VIEW_TIME = 0.6, 0.6
_LEFT_DENSE = "the budget does the most good with this layer dense"


def measure_for_any_size(
    work: Workspace, measuring: Measuring, portable: bool, journal: Journal
) -> tuple[Measurements, Planner]:
    with work.progress.part(0.45, "measuring gradients"):
        measured = measure(work, measuring, journal)
    with work.progress.part(0.55, "weighing the blocks"):
        saliencies = measure_saliency(work, measured, measuring, journal)
    return measured, Planner(measured, saliencies, portable)


def _outcome(measured: Measurements, fits: dict[TargetLayer, Fit], reason: str) -> Outcome:
    return Outcome(fits, {x: reason for x in measured.fisher if x not in fits}, measured.unseen)


def fit_calibrated(
    work: Workspace, goal: Goal, given: Mapping[TargetLayer, Architecture], journal: Journal
) -> Outcome:
    effort, measuring = goal.effort, goal.effort.measuring_for(work.layers)
    journal = journal.branch(measuring)
    searches = goal.agreement is not None
    if searches and not all(
        work.processes.gather(bool(work.splits.validation and work.splits.test))
    ):
        raise ValueError(
            "min_agreement needs separate samples to fit, to choose a size and to judge it: pass "
            "at least three calibration batches, and better some hundreds of samples"
        )
    fitting_time = (_FITS if searches else 1) * (1 + _VIEW_TIME * count_views(work, measuring))
    share = _MEASURING_TIME / (_MEASURING_TIME + fitting_time)
    if given:
        with work.progress.part(share / 2, "measuring gradients"):
            measured = measure(work, measuring, journal)
        check_given({layer: given[layer] for layer in measured.fisher}, goal.keep)
        plan = {x: LayerPlan(PrunedLayer.whole(x), given[x]) for x in measured.fisher}
    else:
        with work.progress.part(share):
            measured, planner = measure_for_any_size(work, measuring, goal.portable, journal)
        if searches:
            return _search(work, measured, planner, goal, journal)
        budget.check_room(list(measured.fisher), goal.keep)
        plan = planner.plan(budget_of(measured.fisher, goal.keep))
    with work.progress.part(1, "fitting in order"):
        return _outcome(measured, fit_in_order(work, measured, plan, effort, journal), _LEFT_DENSE)


def _search(
    work: Workspace, measured: Measurements, planner: Planner, goal: Goal, journal: Journal
) -> Outcome:
    """Fits the size that the forecast gives, and corrects the forecast by what came of it."""
    assert goal.agreement is not None
    with work.progress.part(0.07, "choosing a size"):
        curve, loss_left, _ = forecast(work, measured, planner, journal)
        validation = work.stream(measured.fisher, work.in_pieces(work.splits.validation))
        evaluator = Evaluator.after_dense_run(work, validation)
    least = budget.least_weights(measured.fisher)
    most = max(least, budget_of(measured.fisher, _LARGEST_SHARE))
    needed = agreement_needed(goal.agreement, evaluator.dense_scores().baseline)
    allowed = curve.loss(needed)
    failed, passed, best = least - 1, most + 1, None
    for attempt in range(_FITS + 2):
        # Until one has passed, each try past the usual number leaves more room.
        aim = allowed * _AIM / 2 ** max(attempt + 1 - _FITS, 0) / loss_left
        sizes = range(failed + 1, passed, max(1, most // 1000))
        place = bisect.bisect_left(sizes, -aim, key=lambda size: -planner.loss(size))
        weights = sizes[place] if place < len(sizes) and attempt <= _FITS else passed - 1
        if weights <= failed or (
            best and (attempt >= _FITS or weights > (1 - _WORTH_A_FIT) * passed)
        ):
            break
        with work.progress.part(0.93 / _FITS, "fitting in order"):
            fits = fit_in_order(work, measured, planner.plan(weights), goal.effort, journal)
        scores = evaluator.scores({layer: fit.replacement(layer) for layer, fit in fits.items()})
        sure = scores.agreement - _STANDARD_ERRORS * scores.standard_error
        if sure >= needed:
            passed, best = weights, fits
        else:
            failed = weights
        # Where every answer agrees, only the loss says how much room is left.
        loss = curve.loss(sure) if sure < 1 else min(scores.loss, allowed)
        loss_left = max(loss, 1e-30) / max(planner.loss(weights), 1e-30)
    if best is None:
        return _outcome(measured, {}, f"no smaller model reached min_agreement={goal.agreement}")
    return _outcome(measured, best, _LEFT_DENSE)
