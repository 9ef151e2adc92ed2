"""How far one model's outputs are from another's, summed over batches."""

from __future__ import annotations

import copy
import math
import statistics
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._evaluate.tasks.task import Task, counted, without_unused
from torchbutterfly._matrices.tensors import upcast

Z = 1.96  # standard errors to either side of a 95% interval
_VALUES_AT_ONCE = 1 << 22  # so that a large vocabulary takes little memory
_LARGEST_JUMP = 30  # times the upper quartile of the samples' losses


def doubles(values: Any = ()) -> Tensor:
    return torch.tensor(values, dtype=torch.double, device="cpu")


def added(first: Any, second: Any) -> Any:
    """Tensors may differ in width, as batches do in length."""
    if isinstance(first, Tensor):
        extra = second.shape[-1] - first.shape[-1]
        return functional.pad(first, (0, max(extra, 0))) + functional.pad(
            second, (0, max(-extra, 0))
        )
    return first + second


class Summed:
    """Each private attribute is a sum or a list over batches, so processes can pool them."""

    def absorb(self, other: Summed) -> None:
        for name, theirs in vars(other).items():
            if name.startswith("_"):
                setattr(self, name, added(getattr(self, name), theirs))


class Sums(NamedTuple):
    """Over the rows of one sample. The agreement is all the hits over all the chances."""

    hits: float
    chances: float
    divergence: float
    harm: float  # the chances that would be lost on labels, at a safe guess
    change: float  # squared, as the size is
    size: float
    rows: float


class Scores(Summed):
    """Each task's own adds its agreement, its baseline and what else may have been lost."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._sums: list[Sums] = []

    def _agreeing(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The hits, chances and divergence of each of these comparable rows."""
        raise NotImplementedError

    def _harm(self, found: Tensor, aim: Tensor, misses: Tensor) -> Tensor:
        return misses

    def _take_samples(self, found: Tensor, aim: Tensor, counts: Tensor) -> None:
        """They are (samples, rows, features), and `counts` says which rows do."""

    @property
    def baseline(self) -> float:
        """The agreement of the best constant answer."""
        raise NotImplementedError

    @property
    def interval(self) -> tuple[float, float]:
        raise NotImplementedError

    @property
    def doubt(self) -> float:
        """The share of its answers that the reference expects to be wrong, if it says."""
        return 0.0

    def losses(self) -> list[str]:
        """In words, what the model has lost that its agreement hides."""
        return []

    def add(self, output: Tensor, reference: Tensor) -> None:
        if reference.numel() == 0:
            return
        found, aim = self.task.rows(output.to(reference.device)), self.task.rows(reference)
        step = max(1, _VALUES_AT_ONCE // aim.shape[2])
        pairs = zip(found.flatten(0, 1).split(step), aim.flatten(0, 1).split(step), strict=True)
        by_row = torch.cat([self._of_rows(*map(upcast, pair)) for pair in pairs])
        by_row = by_row.view(*aim.shape[:2], -1)
        counts = by_row[..., -1] > 0
        is_real = counts.any(1)
        self._sums += map(Sums._make, by_row.sum(1)[is_real].tolist())
        if is_real.any():
            self._take_samples(found, aim, counts)

    def _of_rows(self, found: Tensor, aim: Tensor) -> Tensor:
        scores = torch.zeros(len(aim), len(Sums._fields), dtype=torch.double, device="cpu")
        if not (counts := counted(found, aim)).all():
            found, aim = found[counts], aim[counts]
        plain, plain_aim = without_unused(found.to(aim), aim)
        change, size = (plain - plain_aim).square().sum(1), plain_aim.square().sum(1)
        found, aim = self.task.comparable(found.to(aim), aim)
        hits, chances, divergence = self._agreeing(found, aim)
        harm = self._harm(found, aim, chances.to(divergence) - hits.to(divergence))
        columns = hits, chances, divergence, harm, change, size, torch.ones_like(size)
        own = torch.stack([column.cpu().double() for column in columns], 1)
        is_broken = ~own[:, 2:5].isfinite().all(1)
        own[is_broken, 0], own[is_broken, 2:5] = 0, math.inf
        scores[counts.cpu()] = own
        return scores

    @staticmethod
    def joined(parts: Iterable[Scores]) -> Scores:
        whole, *others = map(copy.copy, parts)
        for part in others:
            whole.absorb(part)
        return whole

    @property
    def _total(self) -> Sums:
        return Sums._make(map(math.fsum, zip(*self._sums, [0.0] * len(Sums._fields), strict=True)))

    @property
    def samples(self) -> int:
        return len(self._sums)

    @property
    def rows(self) -> int:
        return round(self._total.rows)

    @property
    def agreement(self) -> float:
        total = self._total
        return total.hits / total.chances if total.chances else float(total.change < math.inf)

    def estimated_losses(self) -> Tensor:
        """Of each sample, in points, with no labels. Their mean errs on the safe side."""
        harms = doubles([sums.harm for sums in self._sums])
        return 100 * harms * self.samples / max(self._at_stake, 1e-30)

    @property
    def _at_stake(self) -> float:
        """The harm that is worth a hundred points."""
        return max(self._total.chances, 1)

    @property
    def divergence(self) -> float | None:
        total = self._total
        return total.divergence / max(total.rows, 1) if self.task.has_logits else None

    @property
    def output_error(self) -> float:
        total = self._total
        return math.sqrt(total.change / (total.size or 1))

    @property
    def loss(self) -> float:
        """The one figure to make small: the divergence, or else the squared relative change."""
        return self.output_error**2 if self.divergence is None else self.divergence

    @property
    def loss_without_jumps(self) -> float:
        """As `loss`, but a sample that changes far more than the others counts only so much.

        The least change may tip a close call, or send a token to another expert.
        """
        each = [sums.divergence if self.task.has_logits else sums.change for sums in self._sums]
        changed = sorted(loss for loss in each if loss > 0)
        if not changed or math.isinf(changed[-1]):
            return self.loss
        most = _LARGEST_JUMP * changed[len(changed) * 3 // 4]
        return self.loss * math.fsum(min(loss, most) for loss in changed) / math.fsum(changed)

    def clearly_beats(self, other: Scores) -> bool:
        """Whether its loss on the same samples is lower by more than chance would make it."""
        if self.samples < 2 or self.samples != other.samples:
            return self.loss < other.loss
        gains = [
            b.divergence - a.divergence if self.task.has_logits else b.change - a.change
            for a, b in zip(self._sums, other._sums, strict=True)
        ]
        if not all(map(math.isfinite, gains)):
            return False
        return statistics.fmean(gains) > statistics.stdev(gains) / math.sqrt(len(gains))

    @property
    def standard_error(self) -> float:
        """Of the agreement. The tokens of one sample go together, so the samples are the draws."""
        if self.samples < 2:
            return 0.0
        mean = self.agreement
        squares = sum((sums.hits - mean * sums.chances) ** 2 for sums in self._sums)
        return math.sqrt(squares * self.samples / (self.samples - 1)) / (self._total.chances or 1)


def student(freedom: int) -> float:
    """The 97.5th percentile of Student's t, to 1%."""
    return {1: 12.71, 2: 4.30}.get(freedom, Z + 2.37 / freedom + 3.7 / freedom**2)
