"""What is to become of each layer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchbutterfly._architecture import Architecture
from torchbutterfly._compress import budget
from torchbutterfly._compress.menu import Option, Worth
from torchbutterfly._compress.units.channels import Cut, cut_of
from torchbutterfly._models.sites import Site


@dataclass(frozen=True)
class Order:
    """For one layer."""

    cut: Cut
    # None keeps what the cut leaves as one dense block.
    chain: Architecture | None
    may_change_family: bool = False
    # The relative error that the cut alone is expected to bring.
    cut_error: float = 0.0


def plan_within(
    weights: int, worths: Sequence[Worth], menus: Sequence[list[Option]]
) -> dict[Site, Order]:
    """The layers that stay dense are left out."""
    plan = {}
    for worth, option in zip(worths, budget.best_options(menus, weights), strict=True):
        kept = dict(zip(worth.unit.couplings, option.kept, strict=True))
        for site, rank in zip(worth.unit.sites, option.ranks, strict=True):
            cut = cut_of(site, kept, worth.rankings)
            if rank == 0 and cut.shape == site.shape:
                continue
            curves = [
                (worth.rankings[c].losses, count) for c, count in kept.items() if site in c.sites
            ]
            lost = max(
                (float(loss[n] / loss[0].clamp_min(1e-300)) for loss, n in curves), default=0
            )
            chain = Architecture.low_rank(*cut.shape, rank) if rank else None
            plan[site] = Order(cut, chain, True, math.sqrt(lost))
    return plan
