"""What every task has: a loss to keep small, a probe for its gradients, and scores."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchbutterfly._matrices.tensors import precise, upcast
from torchbutterfly._model.results import has_unused

if TYPE_CHECKING:
    from torchbutterfly._evaluate.tasks.scores import Scores


class Task:
    """By default the loss is the squared error. Outputs may hold values that do not count."""

    name: str
    agreement_kind: str
    has_logits = False
    has_lone_values = False  # so an output with one axis has a sample in each place

    def scores(self) -> Scores:
        raise NotImplementedError

    def rows(self, output: Tensor) -> Tensor:
        """As (samples, rows, features). A row is one prediction, one token or one embedding."""
        if output.ndim < 2:
            return output.reshape((-1, 1, 1) if self.has_lone_values else (1, 1, -1))
        return output.reshape(len(output), output.shape[1:-1].numel(), output.shape[-1])

    def comparable(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor]:
        """The same rows, with finite values in place of those that do not count."""
        return without_unused(found, aim)

    def loss(self, found: Tensor, aim: Tensor) -> Tensor:
        """Of comparable (rows, features), to train on."""
        return (found - aim).square().sum() / aim.square().sum().clamp_min(1e-30)

    def probe(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        """For each row, a random vector whose covariance is the curvature of the loss."""
        signs = torch.randint(2, rows.shape, generator=generator, dtype=torch.int8, device="cpu")
        probe = self._curved(signs.to(upcast(rows[:0])).mul_(2).sub_(1), rows.detach())
        return probe.masked_fill_(rows.isneginf(), 0) if has_unused(rows) else probe

    def _curved(self, signs: Tensor, rows: Tensor) -> Tensor:
        return signs

    def training_loss(self, output: Tensor, reference: Tensor) -> Tensor:
        found, aim = (precise(self.rows(x).flatten(0, 1)) for x in (output, reference))
        counts = counted(found, aim)
        return self.loss(*self.comparable(found[counts], aim[counts]))


def without_unused(found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor]:
    if not (has_unused(aim) or has_unused(found)):
        return found, aim
    is_unused = aim.isneginf()
    return found.masked_fill(is_unused | found.isneginf(), 0), aim.masked_fill(is_unused, 0)


def counted(found: Tensor, aim: Tensor) -> Tensor:
    """Which rows count. A vector that is zero in both is padding that a `forward` has masked."""
    is_used = ~aim.amax(-1).isneginf()
    return is_used if aim.shape[-1] == 1 else is_used & ((aim != 0).any(-1) | (found != 0).any(-1))
