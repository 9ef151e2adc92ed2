"""From a goal to a plan: for a share of the weights, or by a search for an agreement.

Saliencies say how the loss grows as the model shrinks, but not how errors add up or are made up
for. One rough fit, on a few samples, shows that, and so forecasts the agreement of every size.
"""

from __future__ import annotations

import bisect
import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch

from torchbutterfly._calibration import data
from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.allocate.costs import Weights
from torchbutterfly._compress.allocate.plan import LayerPlan, Plan, Planner
from torchbutterfly._compress.checks import Goal
from torchbutterfly._compress.fitted import Fits
from torchbutterfly._compress.groups.prune import PrunedLayer
from torchbutterfly._compress.measurements import Measurements, count_for
from torchbutterfly._compress.pipeline import fit
from torchbutterfly._compress.settings import EFFORTS
from torchbutterfly._compress.statistics.stream import Evaluator
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._evaluate.caveats import agreement_needed
from torchbutterfly._evaluate.tasks.task import counted
from torchbutterfly._model.sizes import budget_of, check_given

_ROUGH = dataclasses.replace(EFFORTS["normal"], sweeps=0, finetuning_rows=0)
_ROUGH_KEEP, _SCORED_SAMPLES = 0.5, 96
# Refinement and fine-tuning leave about this share of a rough fit's loss.
_LEFT_BY_EFFORT = 0.8
# And the loss falls as this power of the number of samples.
_POWER_OF_SAMPLES = -0.17
_ROWS, _CLASSES = 2048, 1024  # of the logits that show how close the calls are
# A model nearer its dense size than this would be no faster.
_LARGEST_SHARE = 0.9
# The verdict comes from other samples than the choice, so the choice leaves room for chance.
_STANDARD_ERRORS = 1.5
# A search ends after so many fits, if one has passed. It aims at this share of the loss that would
# just pass, and ends early if that would save less than this share of the weights.
_FITS, _AIM, _WORTH_A_FIT = 3, 0.9, 0.06


def plan_for(measured: Measurements, goal: Goal) -> Plan:
    """Within `goal.keep` of the layers that calibration has reached."""
    if given := measured.selection.given:
        check_given(given, goal.keep)
        return {x: LayerPlan(PrunedLayer.whole(x), given[x]) for x in measured.fisher}
    budget.check_room(measured.selection.layers, goal.keep)
    planner = Planner(measured, measured.saliencies, Weights(goal.portable))
    return planner.plan(budget_of(measured.fisher, goal.keep))


class AgreementCurve(NamedTuple):
    """How the agreement falls as the loss grows. Losses rise along it, and agreements fall."""

    log_losses: list[float]
    agreements: list[float]

    def agreement(self, loss: float) -> float:
        return float(np.interp(math.log(max(loss, 1e-30)), self.log_losses, self.agreements))

    def loss(self, agreement: float) -> float:
        return math.exp(np.interp(agreement, self.agreements[::-1], self.log_losses[::-1]))


def _curve(work: Workspace, evaluator: Evaluator) -> AgreementCurve:
    task = work.task
    if not task.has_logits:
        # For an error at right angles to the output, relative to its size or else to its variance.
        errors = np.logspace(-8, 4, 97)
        found = (1 + errors) ** -0.5 if task.agreement_kind == "cosine" else 1 - errors
        return AgreementCurve(np.log(errors).tolist(), found.tolist())
    # How many answers change depends on how close the calls are, so noise is added to real logits.
    parts = []
    for dense in evaluator.dense:
        rows = task.rows(dense.get())
        rows = rows[counted(rows, rows)]
        rows = rows[:: math.ceil(len(rows) * len(evaluator.dense) / _ROWS) or 1].cpu().float()
        parts.append(rows.topk(min(_CLASSES, rows.shape[1])).values)
    parts = [part for own in work.processes.gather(parts) for part in own]
    classes = min(part.shape[1] for part in parts)
    logits = torch.cat([part[:, :classes] for part in parts])
    logits = logits.repeat(math.ceil(_ROWS / len(logits)), 1)[None]
    noise = torch.randn(logits.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    losses, agreements = [], []
    for deviation in torch.logspace(-3, 2, 41, device="cpu").tolist():
        (scores := task.scores()).add(logits + deviation * noise, logits)
        losses.append(max(scores.loss, 1e-30))
        agreements.append(scores.agreement)
    rising, falling = np.maximum.accumulate(losses), np.minimum.accumulate(agreements)
    return AgreementCurve(np.log(rising).tolist(), falling.tolist())


class Forecast(NamedTuple):
    curve: AgreementCurve
    scale: float  # the real loss to expect for each unit of `Planner.loss`
    baseline: float


def _scale(real: float, planned: float) -> float:
    return max(real, 1e-30) / max(planned, 1e-30)


def rough_fit(work: Workspace, measured: Measurements, plan: Plan) -> tuple[Fits, float]:
    """Low rank alone, on a few samples. Also gives the share of its loss that a full fit leaves."""
    few = measured.batches[: min(count_for(measured.batches, 0), measured.ranking_batches)]
    samples, fewer = (sum(work.processes.gather(data.total(x))) for x in (measured.batches, few))
    fits = fit(work, dataclasses.replace(measured, batches=few), plan, _ROUGH)
    return fits, _LEFT_BY_EFFORT * (samples / fewer) ** _POWER_OF_SAMPLES


def forecast(work: Workspace, measured: Measurements, planner: Planner) -> Forecast:
    weights = max(budget_of(measured.fisher, _ROUGH_KEEP), budget.least_weights(measured.fisher))
    fits, share_left = rough_fit(work, measured, planner.plan(weights))
    evaluator = work.evaluator(
        data.first_samples(measured.for_trials, _SCORED_SAMPLES, work.can_split)
    )
    scores, curve = evaluator.scores(fits), _curve(work, evaluator)
    loss = min(scores.loss, 1e30) if work.task.has_logits else curve.loss(scores.agreement)
    return Forecast(curve, _scale(share_left * loss, planner.loss(weights)), scores.baseline)


def check_splits(work: Workspace) -> None:
    if not (work.splits.validation and work.splits.test):
        raise ValueError(
            "min_agreement needs separate samples to fit, to choose a size and to judge it: pass "
            "at least three calibration batches, and better some hundreds of samples"
        )


def smallest_fits(work: Workspace, measured: Measurements, goal: Goal) -> Fits:
    """Of the smallest model found that reaches `goal.agreement`. Empty if none does.

    It fits the size that the forecast gives, and corrects the forecast by what came of it.
    """
    assert goal.agreement is not None
    planner = Planner(measured, measured.saliencies, Weights(goal.portable))
    curve, scale, _ = forecast(work, measured, planner)
    evaluator = work.evaluator(work.splits.validation)
    least = budget.least_weights(measured.fisher)
    most = max(least, budget_of(measured.fisher, _LARGEST_SHARE))
    needed = agreement_needed(goal.agreement, evaluator.dense_scores().baseline)
    allowed = curve.loss(needed)
    failed, passed, best = least - 1, most + 1, None
    for attempt in range(_FITS + 2):
        # Until one has passed, each try past the usual number leaves more room.
        aim = allowed * _AIM / 2 ** max(attempt + 1 - _FITS, 0) / scale
        sizes = range(failed + 1, passed, max(1, most // 1000))
        place = bisect.bisect_left(sizes, -aim, key=lambda size: -planner.loss(size))
        weights = sizes[place] if place < len(sizes) and attempt <= _FITS else passed - 1
        is_enough = attempt >= _FITS or weights > (1 - _WORTH_A_FIT) * passed
        if weights <= failed or (best and is_enough):
            break
        fits = fit(work, measured, planner.plan(weights), goal.effort)
        scores = evaluator.scores(fits)
        sure = scores.agreement - _STANDARD_ERRORS * scores.standard_error
        if sure >= needed:
            passed, best = weights, fits
        else:
            failed = weights
        # Where every answer agrees, only the loss says how much room is left.
        loss = curve.loss(sure) if sure < 1 else min(scores.loss, allowed)
        scale = _scale(loss, planner.loss(weights))
    return best or {}
