"""Pareto fronts: the sizes that a unit could take, each with the least loss expected at it."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._compress import families
from torchbutterfly._compress.allocate.costs import Weights
from torchbutterfly._compress.groups.group import PruningGroup, Unit
from torchbutterfly._compress.groups.prune import Ranking, pruned_shape
from torchbutterfly._model.target_layers import TargetLayer

_PRICES = 80
# Sizes that are weighed for each group, and ranks for each layer.
_CHANNEL_STEPS = 48
_RANK_STEPS = 64
# Dropping fewer channels than this would leave the layers slower than dense ones.
LEAST_DROPPED_SHARE = 0.125


@dataclass
class Saliency:
    unit: Unit
    rankings: dict[PruningGroup, Ranking]
    # Each layer's squared singular values, by the number of weights that dropping leaves in it.
    spectra: dict[TargetLayer, dict[int, Tensor]]
    # From trials: for each group's losses, and under None for the spectra.
    scales: dict[PruningGroup | None, float] = field(default_factory=dict)

    def within(self, width: int | None) -> Saliency:
        """With each head's channels past its best `width` ranked last."""
        if width is None:
            return self
        return replace(self, rankings={c: r.within(c, width) for c, r in self.rankings.items()})


class Option(NamedTuple):
    cost: float
    loss: float
    kept: tuple[int, ...]  # channels, for each group
    ranks: tuple[int, ...]  # for each layer; 0 where what is kept stays one dense block
    width: int | None = None  # the most channels that any head keeps, if that is limited


def _channel_counts(group: PruningGroup) -> list[int]:
    step = math.ceil(group.channels / _CHANNEL_STEPS)
    most = math.floor((1 - LEAST_DROPPED_SHARE) * group.channels)
    return [*range(step, most + 1, step), group.channels]


def _rank_losses(spectra: dict[int, Tensor], size: int, ranks: Tensor) -> Tensor:
    """What lies past each rank, between the two nearest sizes that have a spectrum."""

    def tails(known: int) -> Tensor:
        values = spectra[known].double() if known else ranks.new_zeros(0, dtype=torch.double)
        return functional.pad(values.flip(0).cumsum(0).flip(0), (0, 1))[
            ranks.clamp_max(len(values))
        ]

    below = max((known for known in spectra if known < size), default=0)
    above = min(known for known in spectra if known >= size)
    return torch.lerp(tails(below), tails(above), (size - below) / (above - below))


def _layer_options(
    saliency: Saliency, layer: TargetLayer, m: int, n: int, costs: Weights
) -> Tensor:
    """Rows of rank, cost and loss, for the layer cut to m×n."""
    top = max(families.highest_fast_rank(m, n), int(m + n < m * n))  # a budget may need rank 1
    steps = torch.linspace(0, 1, _RANK_STEPS, device="cpu") ** 1.5
    ranks = (1 + steps * (top - 1)).round().long().unique()[:top]
    scale = saliency.scales.get(None, 1) * costs.loss_share(m, n)
    losses = scale * _rank_losses(saliency.spectra[layer], m * n, ranks)
    ranks, losses = (functional.pad(x, (0, 1)) for x in (ranks, losses))
    return torch.stack([ranks.double(), costs.of_layer(layer, m, n, ranks), losses], 1)


def _prices(saliency: Saliency, costs: Weights) -> Tensor:
    """Of a unit of cost, in loss: from where the unit keeps everything to where it keeps least."""
    layers, scale = saliency.unit.layers, saliency.scales.get(None, 1)
    steps = {
        x: costs.of_layer(x, *x.shape, torch.tensor([1, 2], device="cpu")).diff() for x in layers
    }
    highest = max(float(saliency.spectra[x][x.size][0]) / float(steps[x]) for x in layers) * scale
    prices = highest * torch.logspace(-6, 0, _PRICES, dtype=torch.double, device="cpu")
    return torch.cat([prices.new_zeros(1), prices, prices[-1:] * 1e6 + 1])


def front_of(
    saliency: Saliency,
    costs: Weights,
    counts: Sequence[tuple[int, ...]] = (),
    width: int | None = None,
) -> list[Option]:
    """Smallest first, each with a lower loss than the one before.

    If there are `counts`, they are the only choices of how many channels to keep.
    """
    unit, prices = saliency.unit, _prices(saliency, costs)

    @functools.cache
    def best_ranks(layer: TargetLayer, m: int, n: int) -> Tensor:
        options = _layer_options(saliency, layer, m, n, costs)
        if not unit.groups:
            return options
        # Layers that share a price are sized well against each other.
        return options[(options[:, 2] + prices[:, None] * options[:, 1]).argmin(1)]

    counts = counts or list(itertools.product(*map(_channel_counts, unit.groups)))
    tables = []
    for chosen in counts:
        kept = dict(zip(unit.groups, chosen, strict=True))
        table = torch.stack(
            [best_ranks(layer, *pruned_shape(layer, kept)) for layer in unit.layers], 1
        )
        for group, count in kept.items():
            table[:, 0, 1] += costs.of_channels(group, count)
            table[:, 0, 2] += saliency.scales.get(group, 1) * saliency.rankings[group].losses[count]
        tables.append(table)
    table = torch.cat(tables)
    spent, losses = table[:, :, 1].sum(1), table[:, :, 2].sum(1)
    return [
        Option(
            float(spent[i]),
            float(losses[i]),
            counts[i // len(tables[0])],
            tuple(table[i, :, 0].long().tolist()),
            width,
        )
        for i in _front(spent, losses)
    ]


def _front(costs: Tensor, losses: Tensor) -> list[int]:
    """Smallest first, the places of those that lose less than any that is smaller."""
    order = losses.argsort(stable=True)
    order = order[costs[order].argsort(stable=True)]
    best_before = functional.pad(losses[order].cummin(0).values[:-1], (1, 0), value=math.inf)
    return order[losses[order] < best_before].tolist()


def best_of(options: Iterable[Option]) -> list[Option]:
    """As a front."""
    options = list(options)
    table = torch.tensor([option[:2] for option in options], dtype=torch.double, device="cpu")
    return [options[place] for place in _front(*table.T)]


def at_least(front: list[Option], cost: float) -> list[Option]:
    """The front from its largest option within that cost."""
    return front[max(sum(option.cost <= cost for option in front) - 1, 0) :]
