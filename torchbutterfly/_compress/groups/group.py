"""Pruning groups, and the units of layers that they tie together."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchbutterfly._model.target_layers import TargetLayer


class Kind(enum.Enum):
    NEURONS = enum.auto()  # an MLP's hidden values, which one layer makes, or two if it is gated
    VALUES = enum.auto()  # what attention averages, on its way from one layer to the next
    SCORES = enum.auto()  # queries and keys, which only meet in their product


@dataclass(frozen=True, eq=False)
class ChannelSlice:
    """Where a group's channels stand among a layer's outputs, or among its inputs.

    `places` is (heads, channels in a head). Inputs have one more axis in front, because several
    heads of queries may each read their own copy of a head of values.
    """

    layer: TargetLayer
    places: Tensor


@dataclass(frozen=True, eq=False)
class PruningGroup:
    """Channels that only these layers see, so that one can be dropped from all of them at once.

    For values and scores the basis within each head is free too. Scores have the queries and the
    keys as producers, in that order, and no consumer.
    """

    kind: Kind
    producers: tuple[ChannelSlice, ...]
    consumer: ChannelSlice | None
    # The layer that reads an attention's result, by which its scores and values know each other.
    attention: TargetLayer | None = None

    @property
    def channels(self) -> int:
        return self.producers[0].places.numel()

    @property
    def layers(self) -> list[TargetLayer]:
        parts = self.producers if self.consumer is None else (*self.producers, self.consumer)
        return list(dict.fromkeys(part.layer for part in parts))

    @property
    def last(self) -> TargetLayer:
        """The layer that ends its MLP or attention."""
        return self.attention or self.layers[-1]


@dataclass(frozen=True, eq=False)
class Unit:
    """Layers whose sizes are chosen together. Fused q, k and v join scores and values in one."""

    layers: tuple[TargetLayer, ...]
    groups: tuple[PruningGroup, ...]


def units_of(layers: Sequence[TargetLayer], groups: Iterable[PruningGroup]) -> list[Unit]:
    """In the order of their first layers. A group counts only if all its layers are given."""
    unit_of = {layer: Unit((layer,), ()) for layer in layers}
    for group in groups:
        if all(layer in unit_of for layer in group.layers):
            parts = dict.fromkeys(unit_of[layer] for layer in group.layers)
            members = tuple(layer for layer in layers if unit_of[layer] in parts)
            joined = Unit(members, (*(c for part in parts for c in part.groups), group))
            unit_of |= dict.fromkeys(members, joined)
    return list(dict.fromkeys(unit_of.values()))
