"""The tasks that choose among answers: one class for each row, any labels, or objects."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbutterfly._evaluate.tasks.scores import Scores, Z, doubles
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.results import has_unused

# A logit this far below the others is ruled out, as surely as one at minus infinity.
RULED_OUT = 100.0
# An answer has vanished if the reference gives it so often, and under this share of that is left.
_LEAST_TIMES, _LEAST_LEFT = 5, 0.25
# Among many answers, as a language model has, a few vanish by chance.
_MOST_VANISHED = 0.1
# For a detector's object to be found, and to be the same as another.
_LEAST_CHANCE, _LEAST_OVERLAP = 0.5, 0.5


def divergences(found: Tensor, aim: Tensor) -> Tensor:
    """KL, between the softmaxes of the last axis."""
    aim, found = aim.log_softmax(-1), found.log_softmax(-1)
    # Each term is positive, so a small divergence is not lost in the rounding of the sum.
    terms = torch.where(
        found - aim < 1,
        aim.exp() * ((found - aim).clamp_max(1).expm1() - (found - aim)),
        found.exp() - aim.exp() * (1 + found - aim),
    )
    return terms.sum(-1)


class _AnswerScores(Scores):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        # For each answer, how often the reference gives it, and how often the model does too.
        self._given: Counter[int] = Counter()
        self._kept: Counter[int] = Counter()

    def _count(self, answers: Tensor, is_kept: Tensor) -> None:
        self._given.update(answers.tolist())
        self._kept.update(answers[is_kept].tolist())

    def losses(self) -> list[str]:
        known = [answer for answer, times in self._given.most_common() if times >= _LEAST_TIMES]
        lost = [
            answer for answer in known if self._kept[answer] < _LEAST_LEFT * self._given[answer]
        ]
        if len(lost) <= _MOST_VANISHED * len(known):
            return []
        return [
            f"{len(lost)} of the {len(known)} classes that the samples show have nearly vanished, "
            f"such as class {lost[0]}, with {self._kept[lost[0]]} of its {self._given[lost[0]]} "
            "answers left"
        ]

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's, for as many draws as the samples are worth."""
        mean, error = self.agreement, self.standard_error
        draws = float(max(sum(sums.chances > 0 for sums in self._sums), 1))
        if error > 0:
            draws = min(max(draws, mean * (1 - mean) / error**2), max(self._total.chances, 1))
        pull = Z**2 / draws
        reach = math.sqrt(pull * mean * (1 - mean) + pull**2 / 4)
        low, high = ((mean + pull / 2 + side * reach) / (1 + pull) for side in (-1, 1))
        return max(0.0, min(low, mean)), min(1.0, max(high, mean))


def _floored(logits: Tensor) -> Tensor:
    if not has_unused(logits):
        return logits
    return logits.maximum(logits.detach().amax(-1, keepdim=True) - RULED_OUT)


class Classification(Task):
    name, agreement_kind, has_logits = "classification", "top-1", True

    def scores(self) -> Scores:
        return _TopChoices(self)

    def comparable(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor]:
        return _floored(found), _floored(aim)

    def loss(self, found: Tensor, aim: Tensor) -> Tensor:
        logs = found.log_softmax(1), aim.log_softmax(1)
        total = torch.nn.functional.kl_div(*logs, reduction="sum", log_target=True)
        return total / max(len(aim), 1)

    def _curved(self, signs: Tensor, rows: Tensor) -> Tensor:
        chances = upcast(rows).softmax(-1)
        signs *= chances.sqrt()
        return signs.sub_(chances.mul_(signs.sum(-1, keepdim=True)))


class _TopChoices(_AnswerScores):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._doubts = doubles([0])

    def _agreeing(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        answers = aim.argmax(1)
        is_kept = found.argmax(1) == answers
        self._count(answers, is_kept)
        return is_kept, torch.ones_like(is_kept), divergences(found, aim)

    def _harm(self, found: Tensor, aim: Tensor, misses: Tensor) -> Tensor:
        """By confidence: the reference's probability of its own answer, less that of ours."""
        chances = aim.softmax(1)
        surest = chances.amax(1)
        self._doubts = self._doubts + (1 - surest).sum().cpu()
        return surest - chances.gather(1, found.argmax(1, keepdim=True))[:, 0]

    @property
    def doubt(self) -> float:
        return float(self._doubts) / max(self.rows, 1)

    @property
    def baseline(self) -> float:
        return max(self._given.values(), default=0) / max(self._given.total(), 1)


def _divergences(found: Tensor, aim: Tensor) -> Tensor:
    """Summed over the labels. A sigmoid is the softmax of its logit and zero."""
    return divergences(*(torch.stack([x, torch.zeros_like(x)], -1) for x in (found, aim))).sum(1)


class MultiLabel(Task):
    name, agreement_kind, has_logits, has_lone_values = "multi-label", "f1", True, True

    def scores(self) -> Scores:
        return _Labels(self)

    def comparable(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor]:
        return found.masked_fill(found.isneginf(), -RULED_OUT), aim.nan_to_num(neginf=-RULED_OUT)

    def loss(self, found: Tensor, aim: Tensor) -> Tensor:
        return _divergences(found, aim).sum() / max(len(aim), 1)

    def _curved(self, signs: Tensor, rows: Tensor) -> Tensor:
        return signs.mul_((upcast(rows).sigmoid() * upcast(-rows).sigmoid()).sqrt())


class _Labels(_AnswerScores):
    def _agreeing(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ours, theirs = found > 0, aim > 0
        self._count(theirs.nonzero()[:, 1], ours[theirs])
        return (ours & theirs).sum(1), (ours.sum(1) + theirs.sum(1)) / 2, _divergences(found, aim)

    def _harm(self, found: Tensor, aim: Tensor, misses: Tensor) -> Tensor:
        """By confidence, for each label that changed: about twice what F1 is expected to lose."""
        return ((2 * aim.sigmoid() - 1).abs() * ((found > 0) != (aim > 0))).sum(1)

    @property
    def baseline(self) -> float:
        """The best constant answer is some number of the commonest labels."""
        given, rows = self._given.total(), self._total.rows
        hits = itertools.accumulate(times for _, times in self._given.most_common())
        return max((2 * hit / (n * rows + given) for n, hit in enumerate(hits, 1)), default=1.0)


@dataclass(frozen=True)
class Detection(Task):
    """As in DETR. A row is an image's logits and then its boxes, each multiplied by its scale."""

    logits: int  # of one query
    has_background: bool  # a last class in a softmax. Otherwise each class has a sigmoid
    scales: tuple[float, ...]
    name, agreement_kind = "detection", "box-f1"

    def scores(self) -> Scores:
        return _Objects(self)

    def objects(self, row: Tensor) -> tuple[Tensor, Tensor]:
        """Their classes and their boxes, as a centre and a size. The surest comes first."""
        queries = len(row) // (self.logits + 4)
        logits = row[: -4 * queries].view(queries, -1) / self.scales[0]
        boxes = row[-4 * queries :].view(queries, 4) / self.scales[1]
        chances = logits.softmax(1)[:, :-1] if self.has_background else logits.sigmoid()
        found, classes = (chances > _LEAST_CHANCE).nonzero().T
        order = chances[found, classes].argsort(descending=True, stable=True)
        return classes[order], boxes[found[order]]


def _overlaps(box: Tensor, others: Tensor) -> Tensor:
    """Intersection over union."""
    low = torch.maximum(box[:2] - box[2:] / 2, others[:, :2] - others[:, 2:] / 2)
    high = torch.minimum(box[:2] + box[2:] / 2, others[:, :2] + others[:, 2:] / 2)
    shared = (high - low).clamp_min(0).prod(1)
    return (shared / (box[2:].prod() + others[:, 2:].prod(1) - shared)).nan_to_num(0)


class _Objects(_AnswerScores):
    task: Detection

    def _matched(self, found: Tensor, aim: Tensor) -> tuple[int, float]:
        """Any query may find an object, and each object is found once."""
        (ours, our_boxes), (theirs, their_boxes) = map(self.task.objects, (found, aim))
        is_kept = torch.zeros_like(theirs, dtype=torch.bool)
        for answer, box in zip(ours, our_boxes, strict=True):
            overlaps = _overlaps(box, their_boxes) * ((theirs == answer) & ~is_kept)
            if (overlaps >= _LEAST_OVERLAP).any():
                is_kept[overlaps.argmax()] = True
        self._count(theirs, is_kept)
        return int(is_kept.sum()), (len(ours) + len(theirs)) / 2

    def _agreeing(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        matches = list(map(self._matched, found.cpu(), aim.cpu()))
        hits, chances = doubles(matches).view(-1, 2).T
        return hits, chances, torch.zeros_like(hits)

    @property
    def agreement(self) -> float:
        """With no object to go by, only an unchanged output agrees."""
        return super().agreement if self._total.chances else max(1 - self.output_error, 0.0)

    @property
    def baseline(self) -> float:
        return 0.0

    def losses(self) -> list[str]:
        unseen = "the reference finds no object in these samples: give pictures that show some"
        return super().losses() if self._given else [unseen]
