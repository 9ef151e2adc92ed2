"""Any number of labels for each row: those whose logits are above zero."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchbutterfly._support.tensors import upcast
from torchbutterfly._tasks.answers import RULED_OUT, AnswerScores, divergences
from torchbutterfly._tasks.scores import Scores
from torchbutterfly._tasks.task import Task


def _divergences(found: Tensor, aim: Tensor) -> Tensor:
    """Summed over the labels. A sigmoid is the softmax of its logit and zero."""
    return divergences(*(torch.stack([x, torch.zeros_like(x)], -1) for x in (found, aim))).sum(1)


class MultiLabel(Task):
    name, agreement_kind, has_logits = "multi-label", "f1", True

    def scores(self) -> Scores:
        return _Labels(self)

    def rows(self, output: Tensor) -> Tensor:
        return output.reshape(-1, 1, 1) if output.ndim < 2 else super().rows(output)

    def comparable(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor]:
        return found.masked_fill(found.isneginf(), -RULED_OUT), aim.nan_to_num(neginf=-RULED_OUT)

    def loss(self, found: Tensor, aim: Tensor) -> Tensor:
        return _divergences(found, aim).sum() / max(len(aim), 1)

    def _curved(self, signs: Tensor, rows: Tensor) -> Tensor:
        return signs.mul_((upcast(rows).sigmoid() * upcast(-rows).sigmoid()).sqrt())


class _Labels(AnswerScores):
    def _agreeing(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ours, theirs = found > 0, aim > 0
        self._count(theirs.nonzero()[:, 1], ours[theirs])
        return (ours & theirs).sum(1), (ours.sum(1) + theirs.sum(1)) / 2, _divergences(found, aim)

    @property
    def baseline(self) -> float:
        """The best constant answer is some number of the commonest labels."""
        given, rows = self._given.total(), self._total.rows
        hits = itertools.accumulate(times for _, times in self._given.most_common())
        return max((2 * hit / (n * rows + given) for n, hit in enumerate(hits, 1)), default=1.0)
