"""Numbers whose values matter, such as one score for each sample."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbutterfly._evaluate.tasks.scores import Scores, Sketches, added, empty, student
from torchbutterfly._evaluate.tasks.task import Task

_LEAST_ABOVE_ZERO, _LEAST_F1 = 20, 0.8


class Regression(Task):
    name, agreement_kind = "regression", "r2"

    def scores(self) -> Scores:
        return _Explained(self)

    def rows(self, output: Tensor) -> Tensor:
        return output.reshape(-1, 1, 1) if output.ndim < 2 else super().rows(output)


class _Explained(Scores):
    """The variance is that of each place in the output, over the samples."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        # For each place: the number of values, their sum, and the sum of their squares.
        self._moments, self._aims = empty().view(3, 0), Sketches()

    def _agreeing(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The hits are of values above zero, which is all that matters in a mask's logits."""
        ours, theirs = found > 0, aim > 0
        return (ours & theirs).sum(1), (ours.sum(1) + theirs.sum(1)) / 2, aim.new_zeros(len(aim))

    def losses(self) -> list[str]:
        total = self._total
        if total.chances < _LEAST_ABOVE_ZERO or total.hits >= _LEAST_F1 * total.chances:
            return []
        return [
            f"the places where the output is above zero agree with an F1 of only "
            f"{total.hits / total.chances:.2f}: if those are its answers, as in a mask, the task "
            'is "multi-label"'
        ]

    def _take_samples(self, found: Tensor, aim: Tensor, counts: Tensor) -> None:
        is_used = (counts[..., None] & ~aim.isneginf().cpu()).flatten(1)
        values = aim.cpu().double().flatten(1).where(is_used, 0)
        moments = torch.stack([is_used.double(), values, values.square()]).sum(1)
        self._moments = added(self._moments, moments)
        self._aims.add(values[counts.any(1)])

    def absorb(self, other: _Explained) -> None:
        super().absorb(other)
        self._moments = added(self._moments, other._moments)
        if len(self._aims.matrix()) == self.samples - other.samples:  # so they stay in step
            self._aims.parts += other._aims.parts

    def _harm(self, found: Tensor, aim: Tensor, misses: Tensor) -> Tensor:
        return (found - aim).square().sum(1)

    @property
    def _at_stake(self) -> float:
        """The reference's variance, which is no more than that of labels that it fits."""
        counts, sums, squares = self._moments
        variance = float((squares - sums.square() / counts.clamp_min(1)).sum())
        return variance if variance > 1e-14 * float(squares.sum()) else 0.0

    @property
    def _unexplained(self) -> float:
        change, variance = self._total.change, self._at_stake
        return change / variance if variance and change < math.inf else float(change > 0)

    @property
    def agreement(self) -> float:
        return 1 - self._unexplained

    @property
    def baseline(self) -> float:
        return 0.0

    @property
    def _relative_error(self) -> float:
        """The standard error of the unexplained share's logarithm."""
        aims = self._aims.matrix()
        spreads = (aims - aims.mean(0)).square().sum(1)
        changes = aims.new_tensor([sums.change for sums in self._sums[: len(aims)]])
        shares = (changes / changes.mean() - spreads / spreads.mean()).nan_to_num(0, 0, 0)
        return float(shares.std()) / math.sqrt(self.samples) if self.samples > 1 else 0.0

    @property
    def standard_error(self) -> float:
        return self._unexplained * self._relative_error

    @property
    def interval(self) -> tuple[float, float]:
        if self.samples < 3:  # two samples are always equally far from their mean
            return min(self.agreement, 0.0), 1.0
        reach = math.exp(student(self.samples - 1) * self._relative_error)
        return 1 - self._unexplained * reach, 1 - self._unexplained / reach
