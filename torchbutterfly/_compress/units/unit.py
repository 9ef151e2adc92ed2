"""Couplings between layers, and the units that they make."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchbutterfly._models.sites import Site


class Kind(enum.Enum):
    NEURONS = enum.auto()  # an MLP's hidden values, which one layer makes, or two if it is gated
    VALUES = enum.auto()  # what attention averages, on its way from one layer to the next
    SCORES = enum.auto()  # queries and keys, which only meet in their product


@dataclass(frozen=True, eq=False)
class Part:
    """Where a coupling's channels stand among a layer's outputs, or among its inputs.

    `places` is (heads, channels in a head). Inputs have one more axis in front, because several
    heads of queries may each read their own copy of a head of values.
    """

    site: Site
    places: Tensor


@dataclass(frozen=True, eq=False)
class Coupling:
    """Channels that only these layers see, so that one can be dropped from all of them at once.

    For values and scores the basis within each head is free too. Scores have the queries and the
    keys as producers, in that order, and no consumer.
    """

    kind: Kind
    producers: tuple[Part, ...]
    consumer: Part | None

    @property
    def channels(self) -> int:
        return self.producers[0].places.numel()

    @property
    def sites(self) -> list[Site]:
        parts = self.producers if self.consumer is None else (*self.producers, self.consumer)
        return list(dict.fromkeys(part.site for part in parts))


@dataclass(frozen=True, eq=False)
class Unit:
    """Layers whose sizes are chosen together. Fused q, k and v join scores and values in one."""

    sites: tuple[Site, ...]
    couplings: tuple[Coupling, ...]


def units_of(sites: Sequence[Site], couplings: Iterable[Coupling]) -> list[Unit]:
    """In the order of their first sites. A coupling counts only if all its sites are given."""
    unit_of = {site: Unit((site,), ()) for site in sites}
    for coupling in couplings:
        if all(site in unit_of for site in coupling.sites):
            parts = dict.fromkeys(unit_of[site] for site in coupling.sites)
            members = tuple(site for site in sites if unit_of[site] in parts)
            joined = Unit(members, (*(c for part in parts for c in part.couplings), coupling))
            unit_of |= dict.fromkeys(members, joined)
    return list(dict.fromkeys(unit_of.values()))
