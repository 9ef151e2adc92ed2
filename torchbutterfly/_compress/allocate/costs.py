"""What a budget counts: weights, or the time that a runtime takes.

Time is counted and not measured, so that a plan is the same on every run and machine.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchbutterfly._compress import families
from torchbutterfly._compress.groups.group import Kind, PruningGroup
from torchbutterfly._model.target_layers import TargetLayer

# Trials use low rank, which is quick to fit. Refined shared bases have this share of its loss.
_CHAIN_LOSS_SHARE = 0.65
# Portable ones have few blocks, and so are nearer to low rank.
_PORTABLE_CHAIN_LOSS_SHARE = 0.75


@dataclass(frozen=True)
class Weights:
    """A budget of weights. If `portable`, all of an attention's heads keep one width."""

    portable: bool

    def of_layer(self, layer: TargetLayer, m: int, n: int, ranks: Tensor) -> Tensor:
        """Cut to m×n, at each rank. Rank 0 stands for one dense block."""
        return torch.where(ranks > 0, ranks * (m + n), m * n).double()

    def of_channels(self, group: PruningGroup, count: int) -> float:
        """Of the work between a group's layers."""
        return 0

    def fills_heads(self, group: PruningGroup) -> bool:
        """Whether each head keeps as many channels as the widest, since zeros would cost as much.

        Standard operators multiply by those. They add few weights to queries and keys of low rank.
        """
        return self.portable and group.kind is Kind.VALUES

    def loss_share(self, m: int, n: int) -> float:
        """Of the chain that will be fitted, against low rank."""
        if not self.portable:
            return _CHAIN_LOSS_SHARE
        return _PORTABLE_CHAIN_LOSS_SHARE if families.richer(m, n, m * n // 2, True) else 1.0


class Prices(NamedTuple):
    """Of one runtime, in multiply-adds of 8 bits. `benchmarks/prices.py` measures them."""

    reading: float  # a weight from memory, once in each call
    starting: float  # a factor, once in each call
    value: float  # rounding one on its way into a factor, or scaling one on its way out
    neuron: float  # an MLP's activation
    attending: float  # one channel, for one pair of tokens


@dataclass(frozen=True)
class Time(Weights):
    """A budget of time, for chains of low rank.

    Attributes:
        tokens: the rows that one sample gives each layer.
    """

    prices: Prices
    tokens: Mapping[TargetLayer, float] = field(hash=False)
    batch_size: int

    def of_layer(self, layer: TargetLayer, m: int, n: int, ranks: Tensor) -> Tensor:
        prices, weights = self.prices, super().of_layer(layer, m, n, ranks)
        of_a_row = weights + prices.value * (m + n + 2 * ranks)
        of_a_call = prices.reading * weights + prices.starting * (1 + (ranks > 0))
        return self.tokens[layer] * of_a_row + of_a_call / self.batch_size

    def of_channels(self, group: PruningGroup, count: int) -> float:
        tokens = self.tokens[group.producers[0].layer]
        if group.kind is Kind.NEURONS:
            return tokens * count * self.prices.neuron
        return tokens**2 * count * self.prices.attending

    def fills_heads(self, group: PruningGroup) -> bool:
        return self.portable

    def loss_share(self, m: int, n: int) -> float:
        return 1.0
