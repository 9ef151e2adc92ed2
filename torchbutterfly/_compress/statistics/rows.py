"""Which of a layer's rows its statistics come from, and with what weights.

A row is one token's input or output. Tokens are drawn by how much the model's output depends on
them. Pooled rows are sums over a sample's tokens: an error that all its tokens share adds up at the
output, while errors of their own largely cancel, and single tokens cannot tell the two apart.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._calibration.data import shapes_of
from torchbutterfly._calibration.offload import OffloadCache, Offloaded
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.padding import padding_mask

# The tokens, and the pooled rows.
Rows = tuple[Tensor, Tensor]

# This share of the weight is spread evenly. By gradients alone a class token would take nearly
# all of it, which leaves one row a sample.
_EVEN_SHARE = 0.5
_POOLED_ROWS = 12  # for each sample
_LEAST_TEMPLATES = 4  # fewer batches might be alike by chance
_LARGEST_TOKEN = 2  # times the median size in the residual stream


def limiting(sizes: Tensor, typical: Tensor) -> Tensor:
    """Scales that bring massive tokens down to a few times the median of the `typical` sizes.

    Some tokens of a transformer grow to dozens of times the rest, and a small change may pick
    others for that. The next norm divides by their size, so they must not rule a fit.
    """
    limit = _LARGEST_TOKEN * typical.nanmedian()
    return torch.where((sizes > limit) & (limit > 0), limit / sizes, 1)


@dataclass(frozen=True)
class RowChoice:
    """For one call of one layer."""

    count: int
    drawn: Offloaded
    roots: Offloaded  # of the drawn rows' weights
    pooling: Offloaded | None  # (samples, pooled rows, tokens)

    def fits(self, count: int) -> bool:
        return count == self.count

    def of(self, rows: Tensor) -> Rows:
        drawn = upcast(rows.index_select(0, self.drawn.get())).mul_(self.roots.get()[:, None])
        if self.pooling is None:
            return drawn, drawn[:0]
        pooling = self.pooling.get().to(drawn)
        by_sample = upcast(rows).view(len(pooling), -1, rows.shape[1])
        return drawn, (pooling @ by_sample).flatten(0, 1)


def choose_rows(
    gradients: Tensor,
    lengths: Tensor,
    is_real: Tensor,
    quota: float,
    generator: torch.Generator,
    offload: OffloadCache,
) -> tuple[RowChoice, Tensor]:
    """Draws about `quota` rows, by (samples, tokens, outputs) gradients and their lengths.

    Every sample counts alike. Also returns rows whose Gram matrix estimates that of the gradients,
    each sample's at size 1.
    """
    samples, tokens, width = gradients.shape
    sizes = lengths.norm(dim=1, keepdim=True).clamp_min(1e-30)

    def shares(values: Tensor) -> Tensor:
        return values / values.sum(1, keepdim=True).clamp_min(1e-30)

    even = shares(is_real.to(lengths, non_blocking=True))
    weights = ((1 - _EVEN_SHARE) * shares(lengths) + _EVEN_SHARE * even).flatten()
    chances = (weights * quota / samples).clamp_max(1)
    if quota >= len(weights):
        chances = chances.sign()
    luck = torch.rand(len(weights), generator=generator, device="cpu")
    drawn = (luck.to(chances, non_blocking=True) < chances).nonzero()[:, 0]
    roots = (weights[drawn] / chances[drawn]).sqrt()
    scales = sizes.expand_as(lengths).flatten()[drawn] * chances[drawn].sqrt()
    rows = gradients.flatten(0, 1).index_select(0, drawn).div_(scales[:, None])
    pooling = None
    if tokens > 1:
        count = min(tokens, _POOLED_ROWS)
        sketch = torch.randn(width, count, generator=generator, device="cpu")
        sketch = sketch.to(gradients, non_blocking=True)
        mixing = (gradients @ sketch).mT / (sizes[..., None] * count**0.5)
        pooling = offload.put(mixing.contiguous().to(torch.bfloat16))
    return RowChoice(len(weights), offload.put(drawn), offload.put(roots), pooling), rows


def templates_for(
    model: nn.Module,
    batches: Sequence[Any],
    measured: int,
    choices: Collection[Mapping[int, Sequence[RowChoice]]],
) -> dict[int, int]:
    """For each batch that needs no gradients, one of the first `measured` whose rows it takes.

    Which positions matter, such as a class token's, is much the same in every sample. So it will do
    if the batches have the same shapes and no padding, and each layer's calls (one mapping in
    `choices` for each layer) were alike in all such batches, which routing would prevent. A
    layer that has had no call yet may get one from any of the later batches.
    """
    alike = defaultdict(list)
    found: dict[int, int] = {}
    for index, batch in enumerate(batches):
        if (mask := padding_mask(model, batch)) is None or mask.all():
            alike[shapes_of(batch)].append(index)
    for shapes, indices in alike.items():
        known = [index for index in indices if index < measured]
        counts = ({tuple(c.count for c in rows.get(i, ())) for i in known} for rows in choices)
        are_alike = all(len(each) == 1 and each != {()} for each in counts)
        if shapes and len(known) >= _LEAST_TEMPLATES and are_alike:
            found |= dict(zip(indices[len(known) :], itertools.cycle(known), strict=False))
    return found
