"""The sizes that a unit could take, with the loss that each is expected to bring."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._compress import families
from torchbutterfly._compress.calibration import settings
from torchbutterfly._compress.units.channels import Ranking, cut_shape
from torchbutterfly._compress.units.unit import Coupling, Unit
from torchbutterfly._models.sites import Site

_PRICES = 80


@dataclass
class Worth:
    unit: Unit
    rankings: dict[Coupling, Ranking]
    # Each layer's squared singular values, by the number of weights that dropping leaves in it.
    spectra: dict[Site, dict[int, Tensor]]
    # From trials: for each coupling's losses, and under None for the spectra.
    scales: dict[Coupling | None, float] = field(default_factory=dict)


class Option(NamedTuple):
    weights: int
    loss: float
    kept: tuple[int, ...]  # channels, for each coupling
    ranks: tuple[int, ...]  # for each layer; 0 where what is kept stays one dense block


def _channel_counts(coupling: Coupling) -> list[int]:
    step = math.ceil(coupling.channels / settings.CHANNEL_STEPS)
    most = math.floor((1 - settings.LEAST_DROPPED_SHARE) * coupling.channels)
    return [*range(step, most + 1, step), coupling.channels]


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


def _layer_options(worth: Worth, site: Site, m: int, n: int) -> Tensor:
    """Rows of rank, weights and loss, for the layer cut to m×n."""
    top = max(families.highest_fast_rank(m, n), int(m + n < m * n))  # a budget may need rank 1
    steps = torch.linspace(0, 1, settings.RANK_STEPS, device="cpu") ** 1.5
    ranks = (1 + steps * (top - 1)).round().long().unique()[:top]
    scale = worth.scales.get(None, 1) * settings.CHAIN_LOSS_SHARE
    losses = scale * _rank_losses(worth.spectra[site], m * n, ranks)
    chains = torch.stack([ranks.double(), (ranks * (m + n)).double(), losses], 1)
    return torch.cat([chains, chains.new_tensor([[0, m * n, 0]])])


def _prices(worth: Worth) -> Tensor:
    """Of a weight, in loss: from where the unit keeps everything to where it keeps least."""
    sites, scale = worth.unit.sites, worth.scales.get(None, 1)
    highest = max(float(worth.spectra[s][s.size][0]) / sum(s.shape) for s in sites) * scale
    prices = highest * torch.logspace(-6, 0, _PRICES, dtype=torch.double, device="cpu")
    return torch.cat([prices.new_zeros(1), prices, prices[-1:] * 1e6 + 1])


def menu_of(worth: Worth) -> list[Option]:
    """Smallest first, each with a lower loss than the one before."""
    unit, prices = worth.unit, _prices(worth)

    @functools.cache
    def layer(site: Site, m: int, n: int) -> Tensor:
        options = _layer_options(worth, site, m, n)
        if not unit.couplings:
            return options
        # Layers that share a price for their weights are sized well against each other.
        return options[(options[:, 2] + prices[:, None] * options[:, 1]).argmin(1)]

    counts = list(itertools.product(*map(_channel_counts, unit.couplings)))
    tables = []
    for chosen in counts:
        kept = dict(zip(unit.couplings, chosen, strict=True))
        table = torch.stack([layer(site, *cut_shape(site, kept)) for site in unit.sites], 1)
        for coupling, count in kept.items():
            table[:, 0, 2] += worth.scales.get(coupling, 1) * worth.rankings[coupling].losses[count]
        tables.append(table)
    table = torch.cat(tables)
    weights, losses = table[:, :, 1].sum(1), table[:, :, 2].sum(1)
    order = losses.argsort(stable=True)
    order = order[weights[order].argsort(stable=True)]
    best_before = functional.pad(losses[order].cummin(0).values[:-1], (1, 0), value=math.inf)
    return [
        Option(
            int(weights[i]),
            float(losses[i]),
            counts[i // len(tables[0])],
            tuple(table[i, :, 0].long().tolist()),
        )
        for i in order[losses[order] < best_before].tolist()
    ]


def at_least(menu: list[Option], weights: int) -> list[Option]:
    """The menu from its largest option within that many weights."""
    return menu[max(sum(option.weights <= weights for option in menu) - 1, 0) :]
