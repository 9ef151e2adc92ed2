"""The agreement that a size is expected to give, before it is fitted.

Saliencies say how the loss grows as the model shrinks, but not how errors add up or are made up
for. One rough fit, on a few samples, shows that.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbutterfly._calibration import data
from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.allocate.plan import Planner
from torchbutterfly._compress.cache import Journal
from torchbutterfly._compress.measurements import Measurements, count_for
from torchbutterfly._compress.pipeline import fit_in_order
from torchbutterfly._compress.settings import EFFORTS
from torchbutterfly._compress.statistics.evaluator import Evaluator
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._evaluate.tasks.task import Task, counted
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.sizes import budget_of

_ROUGH = dataclasses.replace(EFFORTS["normal"], sweeps=0, finetuning_rows=0)
_ROUGH_KEEP, _SCORED_SAMPLES = 0.5, 96
# Refinement and fine-tuning leave about this share of a rough fit's loss.
_LEFT_BY_EFFORT = 0.8
# And the loss falls as this power of the number of samples.
_POWER_OF_SAMPLES = -0.17
_ROWS, _CLASSES = 2048, 1024
_NOISES = torch.logspace(-3, 2, 41, device="cpu").tolist()  # standard deviations, of logits


@dataclass(frozen=True)
class AgreementCurve:
    """How the agreement falls as the loss grows. Losses rise along it, and agreements fall."""

    log_losses: list[float]
    agreements: list[float]

    def agreement(self, loss: float) -> float:
        return float(np.interp(math.log(max(loss, 1e-30)), self.log_losses, self.agreements))

    def loss(self, agreement: float) -> float:
        return math.exp(np.interp(agreement, self.agreements[::-1], self.log_losses[::-1]))


def _of_squared_errors(task: Task) -> AgreementCurve:
    """For an error at right angles to the output, relative to its size or else to its variance."""
    losses = np.logspace(-8, 4, 97)
    agreements = (1 + losses) ** -0.5 if task.agreement_kind == "cosine" else 1 - losses
    return AgreementCurve(np.log(losses).tolist(), agreements.tolist())


def _of_logits(task: Task, rows: Tensor) -> AgreementCurve:
    """By adding noise to them. How many answers change depends on how close the calls are."""
    rows = rows.repeat(math.ceil(_ROWS / len(rows)), 1)[None]
    noise = torch.randn(rows.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    losses, agreements = [], []
    for size in _NOISES:
        (scores := task.scores()).add(rows + size * noise, rows)
        losses.append(max(scores.loss, 1e-30))
        agreements.append(scores.agreement)
    rising, falling = np.maximum.accumulate(losses), np.minimum.accumulate(agreements)
    return AgreementCurve(np.log(rising).tolist(), falling.tolist())


def _curve(work: Workspace, evaluator: Evaluator) -> AgreementCurve:
    if not work.task.has_logits:
        return _of_squared_errors(work.task)
    parts = []
    for dense in evaluator.dense:
        rows = work.task.rows(dense.get())
        rows = rows[counted(rows, rows)]
        rows = upcast(rows[:: math.ceil(len(rows) * len(evaluator.dense) / _ROWS) or 1]).cpu()
        parts.append(rows.topk(min(_CLASSES, rows.shape[1])).values.float())
    parts = [part for own in work.processes.gather(parts) for part in own]
    classes = min(part.shape[1] for part in parts)
    return _of_logits(work.task, torch.cat([part[:, :classes] for part in parts]))


def forecast(
    work: Workspace, measured: Measurements, planner: Planner, journal: Journal
) -> tuple[AgreementCurve, float, float]:
    """Also gives the real loss to expect for each unit of `Planner.loss`, and the baseline."""
    few = measured.batches[: min(count_for(measured.batches, 0), measured.ranking_batches)]
    least = budget.least_weights(measured.fisher)
    weights = max(budget_of(measured.fisher, _ROUGH_KEEP), least)
    with work.progress.part(0.85):
        rough = dataclasses.replace(measured, batches=few)
        fits = fit_in_order(work, rough, planner.plan(weights), _ROUGH, journal)
    unseen = data.first_samples(measured.for_trials, _SCORED_SAMPLES, work.can_split)
    evaluator = Evaluator.after_dense_run(work, work.stream(measured.fisher, unseen))
    scores = evaluator.scores({layer: fit.replacement(layer) for layer, fit in fits.items()})
    curve = _curve(work, evaluator)
    loss = min(scores.loss, 1e30) if work.task.has_logits else curve.loss(scores.agreement)
    gather = work.processes.gather
    more = sum(gather(data.total(measured.batches))) / sum(gather(data.total(few)))
    expected = _LEFT_BY_EFFORT * more**_POWER_OF_SAMPLES * loss
    return curve, max(expected, 1e-30) / max(planner.loss(weights), 1e-30), scores.baseline
