"""Scores for the tasks whose logits choose among answers: classes, or labels."""

from __future__ import annotations

import math
from collections import Counter

import torch
from torch import Tensor

from torchbutterfly._tasks.scores import Scores, Z
from torchbutterfly._tasks.task import Task

# A logit this far below the others is ruled out, as surely as one at minus infinity.
RULED_OUT = 100.0
# An answer has vanished if the reference gives it so often, and under this share of that is left.
_LEAST_TIMES, _LEAST_LEFT = 5, 0.25
# Among many answers, as a language model has, a few vanish by chance.
_MOST_VANISHED = 0.1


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


class AnswerScores(Scores):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        # For each answer, how often the reference gives it, and how often the model does too.
        self._given: Counter[int] = Counter()
        self._kept: Counter[int] = Counter()

    def _count(self, answers: Tensor, is_kept: Tensor) -> None:
        self._given.update(answers.tolist())
        self._kept.update(answers[is_kept].tolist())

    def _absorb(self, other: AnswerScores) -> None:
        super()._absorb(other)
        self._given += other._given
        self._kept += other._kept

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
