"""Shares out the weights that may remain."""

import heapq
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence

import torch

from torchbutterfly._architecture import Architecture
from torchbutterfly._compress.menu import Option
from torchbutterfly._models.sites import Site

# The share of the budget that may go to keeping narrow layers dense.
_NARROW_ALLOWANCE = 0.1


def budget_of(sites: Iterable[Site], keep: float) -> int:
    return math.floor(keep * sum(site.size for site in sites))


def _least(site: Site) -> int:
    return min(sum(site.shape), site.size)


def least_weights(sites: Iterable[Site]) -> int:
    return sum(map(_least, sites))


def _check_feasible(needed: int, sites: Sequence[Site], keep: float, what: str) -> None:
    if needed > budget_of(sites, keep):
        share = needed / sum(site.size for site in sites)
        remedy = f"pass keep={math.floor(share * 1e4 + 1) / 1e4} or more"
        raise ValueError(
            f"keep={keep} allows {budget_of(sites, keep):,} weights, but {what} {needed:,}: "
            f"{remedy if share < 1 else 'that is no less than the dense layers have'}"
        )


def check_given(given: Mapping[Site, Architecture], keep: float) -> None:
    needed = sum(architecture.num_params for architecture in given.values())
    _check_feasible(needed, list(given), keep, "the architectures that were given take")


def check_room(sites: Sequence[Site], keep: float) -> None:
    _check_feasible(least_weights(sites), sites, keep, "even rank 1 in every layer takes")


def evenly(sites: Sequence[Site], keep: float) -> dict[Site, int]:
    check_room(sites, keep)
    return shares_of(sites, budget_of(sites, keep))


def shares_of(sites: Sequence[Site], budget: int) -> dict[Site, int]:
    """The same share of weights for every layer, except that a few narrow ones keep them all.

    A classifier or a patch embedding has few weights and little to spare: low rank would cost much
    and save little.
    """
    keep = budget / sum(site.size for site in sites)
    allowance = min(_NARROW_ALLOWANCE * budget, budget - least_weights(sites))
    usual = statistics.median_high(min(site.shape) for site in sites)
    shares = {}
    for site in sorted(sites, key=lambda site: site.size):
        is_narrow = min(site.shape) < usual / 2 or _least(site) > keep * site.size
        if is_narrow and site.size <= allowance:
            shares[site] = site.size
            allowance -= site.size
    # Those that need the largest share for rank 1 go first, and get it if it is above the rest's.
    rest = sorted((s for s in sites if s not in shares), key=lambda s: -_least(s) / s.size)
    budget -= sum(shares.values())
    size = sum(site.size for site in rest)
    for site in rest:
        shares[site] = max(_least(site), site.size * budget // size)
        if shares[site] * size > site.size * budget:
            budget, size = budget - shares[site], size - site.size
    return shares


def best_options(menus: Sequence[Sequence[Option]], weights: int) -> list[Option]:
    """One from each menu. From the smallest, it buys the most loss saved for each weight spent."""
    tables = [
        torch.tensor([o[:2] for o in menu], dtype=torch.double, device="cpu") for menu in menus
    ]
    chosen = [0] * len(menus)
    room = weights - sum(menu[0].weights for menu in menus)
    offers: list[tuple[float, int, int]] = []

    def make_offer(unit: int) -> None:
        steps = tables[unit][chosen[unit] + 1 :] - tables[unit][chosen[unit]]
        steps = steps[steps[:, 0] <= room]
        if len(steps) > 0:
            slope, place = (steps[:, 1] / steps[:, 0]).min(0)
            heapq.heappush(offers, (float(slope), unit, chosen[unit] + 1 + int(place)))

    for unit in range(len(menus)):
        make_offer(unit)
    while offers:
        _, unit, place = heapq.heappop(offers)
        price = menus[unit][place].weights - menus[unit][chosen[unit]].weights
        if price <= room:
            room, chosen[unit] = room - price, place
        make_offer(unit)
    return [menu[place] for menu, place in zip(menus, chosen, strict=True)]
