"""Vectors whose directions matter, and any output that is no other task's."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._evaluate.tasks.scores import Scores, Sketches, added, empty, student
from torchbutterfly._evaluate.tasks.task import Task, without_unused
from torchbutterfly._matrices.tensors import upcast

# Among at least so many samples, this share must keep their nearest neighbour.
_LEAST_SAMPLES, _LEAST_KEPT = 16, 0.5
# A neighbour still counts as the nearest if its distance is within this factor of the nearest's.
_TIE = 1.02
_LARGE_CHANGE = 0.3


class Embedding(Task):
    name, agreement_kind = "embedding", "cosine"

    def scores(self) -> Scores:
        return _Cosines(self)

    def rows(self, output: Tensor) -> Tensor:
        return super().rows(output.flatten(1) if output.ndim > 3 else output)


def _distances(vectors: Tensor) -> Tensor:
    units = functional.normalize(vectors.nan_to_num(0, 0, 0))
    return torch.cdist(units, units).fill_diagonal_(torch.inf)


class _Cosines(Scores):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._directions = empty()  # the sum of the reference's rows, each at length 1
        self._found, self._aims = Sketches(), Sketches()

    def _agreeing(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lengths = aim.norm(dim=1)
        cosines = ((found * aim).sum(1) / (found.norm(dim=1) * lengths)).nan_to_num(0, 0, 0)
        units = (aim / lengths[:, None]).nan_to_num(0, 0, 0).cpu()
        self._directions = added(self._directions, units.sum(0, dtype=torch.double))
        hits = torch.where((found == aim).all(1), 1, cosines.clamp(-1, 1))
        return hits, torch.ones_like(hits), torch.zeros_like(hits)

    def _take_samples(self, found: Tensor, aim: Tensor, counts: Tensor) -> None:
        """A sample's tokens are summed."""
        for rows, kept in zip(without_unused(found, aim), (self._found, self._aims), strict=True):
            kept.add(upcast(rows).sum(1).cpu()[counts.any(1)])

    def absorb(self, other: _Cosines) -> None:
        super().absorb(other)
        self._directions = added(self._directions, other._directions)
        self._found.parts += other._found.parts
        self._aims.parts += other._aims.parts

    @property
    def baseline(self) -> float:
        return min(float(self._directions.norm()) / max(self._total.rows, 1), 1.0)

    @property
    def _at_stake(self) -> float:
        """All that tells samples apart."""
        return self._total.chances * max(1 - self.baseline, 1e-6)

    def losses(self) -> list[str]:
        by_angle = math.sqrt(2 * max(1 - self.agreement, 0))
        is_rescaled = self.output_error > max(2 * by_angle, _LARGE_CHANGE)
        rescaled = (
            f"the output has changed by {self.output_error:.0%}, mostly in its size, which a "
            'cosine does not see: if that matters, the task is "regression"'
        )
        return [rescaled] * is_rescaled + self._lost_neighbours()

    def _lost_neighbours(self) -> list[str]:
        if self.samples < _LEAST_SAMPLES:
            return []
        ours, theirs = (_distances(kept.matrix()) for kept in (self._found, self._aims))
        chosen = theirs.gather(1, ours.argmin(1, keepdim=True))[:, 0]
        share = float((chosen <= _TIE * theirs.amin(1) + 1e-6).double().mean())
        lost = f"only {share:.0%} of the samples keep their nearest neighbour"
        return [lost] if share < _LEAST_KEPT else []

    @property
    def interval(self) -> tuple[float, float]:
        if self.samples < 2:
            return -1.0, 1.0
        reach = student(self.samples - 1) * self.standard_error
        return max(-1.0, self.agreement - reach), min(1.0, self.agreement + reach)
