"""The tasks whose outputs are kept by their squared error: regressions and embeddings."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from torchbutterfly._evaluate.tasks.scores import Scores, added, doubles, student
from torchbutterfly._evaluate.tasks.task import Task, without_unused
from torchbutterfly._matrices.tensors import upcast

_SKETCH_WIDTH = 1024
_LEAST_ABOVE_ZERO, _LEAST_F1 = 20, 0.8
# Among so many samples, this share must keep their nearest neighbour.
_LEAST_SAMPLES, _MOST_SAMPLES, _LEAST_KEPT = 16, 2048, 0.5
# A neighbour still counts as the nearest if its distance is within this factor of the nearest's.
_TIE = 1.02
_LARGE_CHANGE = 0.3


def _sketches(vectors: Tensor) -> list[Tensor]:
    """Wide vectors are folded with random signs, which keeps their distances."""
    if (width := vectors.shape[1]) > _SKETCH_WIDTH:
        generator = torch.Generator().manual_seed(0)
        signs = torch.randint(2, (width,), generator=generator, device="cpu") * 2 - 1
        signs[:_SKETCH_WIDTH] = 1  # as for a narrower batch
        vectors = functional.pad(vectors * signs, (0, -width % _SKETCH_WIDTH))
        vectors = vectors.unflatten(1, (-1, _SKETCH_WIDTH)).sum(1)
    return list(vectors.double())


class Regression(Task):
    """Numbers whose values matter, such as one score for each sample."""

    name, agreement_kind, has_lone_values = "regression", "r2", True

    def scores(self) -> Scores:
        return _Explained(self)


class _Explained(Scores):
    """The variance is that of each place in the output, over the samples."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        # For each place: the number of values, their sum, and the sum of their squares.
        self._moments = doubles().view(3, 0)
        self._aims: list[Tensor] = []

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
        self._aims += _sketches(values[counts.any(1)])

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
        aims = pad_sequence(self._aims or [doubles()], batch_first=True)
        spreads = (aims - aims.mean(0)).square().sum(1)
        changes = doubles([sums.change for sums in self._sums])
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


class Embedding(Task):
    """Vectors whose directions matter, and any output that is no other task's."""

    name, agreement_kind = "embedding", "cosine"

    def scores(self) -> Scores:
        return _Cosines(self)

    def rows(self, output: Tensor) -> Tensor:
        return super().rows(output.flatten(1) if output.ndim > 3 else output)


def _distances(vectors: list[Tensor]) -> Tensor:
    units = functional.normalize(pad_sequence(vectors, batch_first=True).nan_to_num(0, 0, 0))
    return torch.cdist(units, units).fill_diagonal_(torch.inf)


class _Cosines(Scores):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._directions = doubles()  # the sum of the reference's rows, each at length 1
        self._found: list[Tensor] = []
        self._aims: list[Tensor] = []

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
            kept += _sketches(upcast(rows).sum(1).cpu()[counts.any(1)][: _MOST_SAMPLES - len(kept)])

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
        ours, theirs = _distances(self._found), _distances(self._aims)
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
