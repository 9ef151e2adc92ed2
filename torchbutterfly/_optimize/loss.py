"""What a model will lose on new samples, in points, as far as some hundreds of them can tell."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torchbutterfly._evaluate.quality import Quality

# Most changed answers are close calls, which gain as often as they lose. If a model is wrong on e%
# of its answers and c% of them change, it loses less than c² / (c + this·e) points on ours.
_WEIGHT_OF_ERRORS = 1.5
# How far that rule may be off, as a share of the changed answers.
_DOUBT_OF_THE_RULE = 0.18
_Z = 1.96
# A model hardly errs on the samples that it was trained on, and is sure of them: its doubt there is
# under the first share. On new ones, ours err more than the second times as often as that.
_DOUBT_OF_A_SURE_MODEL, _ERRORS_FOR_A_DOUBT = 0.03, 3


class Loss(NamedTuple):
    points: float
    error: float = 0.0  # one standard error
    # The part of `points` that stands for what so few samples may have missed.
    margin: float = 0.0

    def nearest_to(self, forecast: float) -> float:
        """What other sizes have shown counts too, within this one's own error."""
        return min(max(forecast, self.points - self.error), self.points + self.error)


def losses_in(quality: Quality, uses_labels: bool) -> Tensor:
    """Of each sample: by its label where that can be, and else by the estimate."""
    points = quality.labels.points() if uses_labels else None
    return quality.scores.estimated_losses() if points is None else points.losses


def _error(losses: Tensor) -> float:
    return float(losses.std(correction=0)) / math.sqrt(len(losses))


def _of_accuracy(
    changed: float, feared: float, wrong: float, measured: float, error: float
) -> float:
    """The count of lost answers is noisy, so the rule has a say where the samples are few.

    The rule goes by the share of answers that is `feared` to change.
    """
    by_rule = feared**2 / max(feared + _WEIGHT_OF_ERRORS * wrong, 1e-30)
    doubt = (_DOUBT_OF_THE_RULE * changed) ** 2
    trust = doubt / max(doubt + error**2, 1e-30)
    return trust * measured + (1 - trust) * by_rule


def _hidden_errors(doubt: float, stake: float) -> float:
    """In points. If there are none after all, a forecast of `stake` points is off by as many."""
    is_sure = doubt < _DOUBT_OF_A_SURE_MODEL
    return min(100 * _ERRORS_FOR_A_DOUBT * doubt, 2 * stake / _WEIGHT_OF_ERRORS) * is_sure


def loss_of(quality: Quality, uses_labels: bool, stake: float = 0) -> Loss:
    """`stake` is the loss that is allowed, if the model may have been trained on these samples."""
    scores = quality.scores
    # Half an answer more is taken to have changed than was seen, as Jeffreys's prior has it.
    unseen = 50 / max(scores.rows, 1) if scores.task.has_logits else 0.0
    losses = losses_in(quality, uses_labels)
    measured, error = float(losses.mean()), math.hypot(_error(losses), math.sqrt(2) * unseen)
    if not math.isfinite(measured):
        return Loss(math.inf)
    points = quality.labels.points() if uses_labels else None
    if points is None or quality.labels.kind != "accuracy":
        margin = max(unseen, error / 2)
        return Loss(measured + margin, error, margin)
    changed, wrong = 100 * (1 - scores.agreement), 100 - float(points.before.mean())
    # A search takes the size that was luckiest on these samples. So more answers are taken to have
    # changed, as far as the rule is hopeful: with no errors, it counts every change as lost.
    hope = _WEIGHT_OF_ERRORS * wrong / (changed + unseen + _WEIGHT_OF_ERRORS * wrong)
    feared = changed + max(unseen, hope * error)
    wrong = max(wrong, _hidden_errors(scores.doubt, stake))
    seen = _of_accuracy(changed, changed, wrong, measured, error)
    likely = _of_accuracy(changed + unseen, feared, wrong, measured + unseen, error)
    return Loss(likely, error * likely / feared, likely - seen)


def samples_to_tell(quality: Quality, uses_labels: bool, allowed: float) -> int:
    """How many samples would give the loss within that many points, 95 times in 100."""
    scores, losses = quality.scores, losses_in(quality, uses_labels)
    variance = float(losses.var(correction=0).nan_to_num(0, 0))
    if scores.task.has_logits:  # at that loss, at least so many answers change
        variance = max(variance, 100 * allowed * scores.samples / max(scores.rows, 1))
    return math.ceil(_Z**2 * variance / max(allowed, 1e-2) ** 2)
