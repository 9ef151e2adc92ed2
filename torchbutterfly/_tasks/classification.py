"""One class for each row, by the softmax of its logits."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbutterfly._support.tensors import upcast
from torchbutterfly._tasks.answers import RULED_OUT, AnswerScores, divergences
from torchbutterfly._tasks.results import has_unused
from torchbutterfly._tasks.scores import Scores
from torchbutterfly._tasks.task import Task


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


class _TopChoices(AnswerScores):
    def _agreeing(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        answers = aim.argmax(1)
        is_kept = found.argmax(1) == answers
        self._count(answers, is_kept)
        return is_kept, torch.ones_like(is_kept), divergences(found, aim)

    @property
    def baseline(self) -> float:
        return max(self._given.values(), default=0) / max(self._given.total(), 1)
