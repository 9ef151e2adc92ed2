"""Which of a layer's rows its statistics come from, and with what weights.

A row is one token's input or output. Tokens are drawn by how much the model's output depends on
them. Pooled rows are sums over a sample's tokens: an error that all its tokens share adds up at the
output, while errors of their own largely cancel, and single tokens cannot tell the two apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbutterfly._compress.calibration import settings
from torchbutterfly._compress.units.channels import widened
from torchbutterfly._models.shelf import Shelf, Shelved

# The tokens, and the pooled rows.
Rows = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class RowChoice:
    """For one call of one layer."""

    count: int
    drawn: Shelved
    roots: Shelved  # of the drawn rows' weights
    pooling: Shelved | None  # (samples, pooled rows, tokens)

    def fits(self, count: int) -> bool:
        return count == self.count

    def of(self, rows: Tensor) -> Rows:
        drawn = widened(rows.index_select(0, self.drawn.get())).mul_(self.roots.get()[:, None])
        if self.pooling is None:
            return drawn, drawn[:0]
        pooling = self.pooling.get().to(drawn)
        by_sample = widened(rows).view(len(pooling), -1, rows.shape[1])
        return drawn, (pooling @ by_sample).flatten(0, 1)


def choose_rows(
    gradients: Tensor,
    lengths: Tensor,
    is_real: Tensor,
    quota: float,
    generator: torch.Generator,
    shelf: Shelf,
) -> tuple[RowChoice, Tensor]:
    """Draws about `quota` rows, by (samples, tokens, outputs) gradients and their lengths.

    Every sample counts alike. Also returns rows whose Gram matrix estimates that of the gradients,
    each sample's at size 1.
    """
    samples, tokens, width = gradients.shape
    sizes = lengths.norm(dim=1, keepdim=True).clamp_min(1e-30)

    def shares(values: Tensor) -> Tensor:
        return values / values.sum(1, keepdim=True).clamp_min(1e-30)

    even = settings.EVEN_SHARE
    weights = ((1 - even) * shares(lengths) + even * shares(is_real.to(lengths))).flatten()
    chances = (weights * quota / samples).clamp_max(1)
    if quota >= len(weights):
        chances = chances.sign()
    luck = torch.rand(len(weights), generator=generator, device="cpu").to(chances)
    drawn = (luck < chances).nonzero()[:, 0]
    roots = (weights[drawn] / chances[drawn]).sqrt()
    scales = sizes.expand_as(lengths).flatten()[drawn] * chances[drawn].sqrt()
    rows = gradients.flatten(0, 1).index_select(0, drawn).div_(scales[:, None])
    pooling = None
    if tokens > 1:
        count = min(tokens, settings.POOLED_ROWS)
        sketch = torch.randn(width, count, generator=generator, device="cpu").to(gradients)
        mixing = (gradients @ sketch).mT / (sizes[..., None] * count**0.5)
        pooling = shelf.put(mixing.contiguous().to(torch.bfloat16))
    return RowChoice(len(weights), shelf.put(drawn), shelf.put(roots), pooling), rows
