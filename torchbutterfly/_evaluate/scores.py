"""How far one model's outputs are from another's, summed over batches."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchbutterfly._evaluate.outputs import slices

_Z = 1.96  # standard errors to either side of a 95% interval


def _row_scores(output: Tensor, reference: Tensor, is_logits: bool) -> Tensor:
    """For each row: agreement, divergence, squared change and squared size."""
    dtype = torch.promote_types(reference.dtype, torch.float32)
    output, reference = output.to(dtype), reference.to(dtype)
    change, size = (output - reference).square().sum(1), reference.square().sum(1)
    if is_logits:
        agreement = (output.argmax(1) == reference.argmax(1)).to(dtype)
        aim, found = reference.log_softmax(1), output.log_softmax(1)
        # Each term is positive, so a small divergence is not lost in the rounding of the sum.
        terms = torch.where(
            found - aim < 1,
            aim.exp() * ((found - aim).expm1() - (found - aim)),
            found.exp() - aim.exp() * (1 + found - aim),
        )
        divergence = terms.sum(1)
    else:
        lengths = output.norm(dim=1) * size.sqrt()
        cosine = ((output * reference).sum(1) / lengths).nan_to_num(0, 0, 0).clamp(-1, 1)
        agreement, divergence = torch.where(change == 0, 1, cosine), torch.zeros_like(change)
    scores = torch.stack([agreement, divergence, change, size], 1).cpu().double()
    scores[~change.isfinite().cpu(), :3] = scores.new_tensor([0, math.inf, math.inf])
    return scores


@dataclass
class Scores:
    is_logits: bool
    # For each sample: the sums of `_row_scores` over its rows, and their number.
    _sums: list[list[float]] = field(default_factory=list)

    def add(self, output: Tensor, reference: Tensor, is_real: Tensor) -> None:
        """The outputs are (samples, rows, features), and `is_real` says which rows count."""
        if reference.numel() == 0:
            return
        found, aim = output.to(reference.device).flatten(0, 1), reference.flatten(0, 1)
        scores = torch.cat([_row_scores(found[s], aim[s], self.is_logits) for s in slices(aim)])
        # Rows that are zero in both are padding that a `forward` has masked itself.
        counts = is_real.flatten().cpu() & (scores[:, 2:].sum(1) != 0)
        scores = torch.cat([scores, torch.ones_like(scores[:, :1])], 1).where(counts[:, None], 0)
        sums = scores.view(*is_real.shape, -1).sum(1)
        self._sums += sums[sums[:, -1] > 0].tolist()

    @classmethod
    def joined(cls, parts: Iterable[Scores]) -> Scores:
        first, *others = parts
        return cls(first.is_logits, [sums for part in (first, *others) for sums in part._sums])

    def _total(self, column: int) -> float:
        return sum(sums[column] for sums in self._sums)

    @property
    def samples(self) -> int:
        return len(self._sums)

    @property
    def agreement(self) -> float:
        return self._total(0) / self._total(-1) if self._sums else 1.0

    @property
    def divergence(self) -> float | None:
        return self._total(1) / max(self._total(-1), 1) if self.is_logits else None

    @property
    def output_error(self) -> float:
        return math.sqrt(self._total(2) / (self._total(3) or 1))

    @property
    def loss(self) -> float:
        """The one figure to make small: the divergence, or else the squared relative change."""
        return self.output_error**2 if self.divergence is None else self.divergence

    def clearly_beats(self, other: Scores) -> bool:
        """Whether its loss on the same samples is lower by more than chance would make it."""
        if self.samples < 2 or self.samples != other.samples:
            return self.loss < other.loss
        column = 1 if self.is_logits else 2
        gains = [b[column] - a[column] for a, b in zip(self._sums, other._sums, strict=True)]
        if not all(map(math.isfinite, gains)):
            return False
        return statistics.fmean(gains) > statistics.stdev(gains) / math.sqrt(len(gains))

    @property
    def standard_error(self) -> float:
        """Of the agreement. The tokens of one sample go together, so the samples are the draws."""
        if self.samples < 2:
            return 0.0
        mean = self.agreement
        squares = sum((sums[0] - mean * sums[-1]) ** 2 for sums in self._sums)
        return math.sqrt(squares * self.samples / (self.samples - 1)) / self._total(-1)

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's for a share, and Student's for a mean cosine."""
        mean, error = self.agreement, self.standard_error
        if not self.is_logits:
            if self.samples < 2:
                return -1.0, 1.0
            reach = _student(self.samples - 1) * error
            return max(-1.0, mean - reach), min(1.0, mean + reach)
        draws = max(self.samples, 1.0)
        if error > 0:
            draws = min(max(draws, mean * (1 - mean) / error**2), self._total(-1))
        pull = _Z**2 / draws
        reach = math.sqrt(pull * mean * (1 - mean) + pull**2 / 4)
        low, high = ((mean + pull / 2 + side * reach) / (1 + pull) for side in (-1, 1))
        return max(0.0, min(low, mean)), min(1.0, max(high, mean))


def _student(freedom: int) -> float:
    """The 97.5th percentile of Student's t, to 1%."""
    return {1: 12.71, 2: 4.30}.get(freedom, _Z + 2.37 / freedom + 3.7 / freedom**2)
