"""Shares out the weights that may remain."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from torchbutterfly._architecture import Architecture
from torchbutterfly._compress import families
from torchbutterfly._models.sites import Site

# The share of the budget that may go to keeping narrow layers dense.
_NARROW_ALLOWANCE = 0.1


def budget_of(sites: Iterable[Site], keep: float) -> int:
    return math.floor(keep * sum(site.size for site in sites))


def _least(site: Site) -> int:
    return min(sum(site.shape), site.size)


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
    _check_feasible(sum(map(_least, sites)), sites, keep, "even rank 1 in every layer takes")


def evenly(sites: Sequence[Site], keep: float) -> dict[Site, int]:
    """The same share of weights for every layer, except that a few narrow ones keep them all.

    A classifier or a patch embedding has few weights and little to spare: low rank would cost much
    and save little.
    """
    check_room(sites, keep)
    budget = budget_of(sites, keep)
    allowance = min(_NARROW_ALLOWANCE * budget, budget - sum(map(_least, sites)))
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


def by_spectra(spectra: Mapping[Site, Tensor], keep: float) -> dict[Site, int]:
    """Buys the largest squared singular values for each weight spent, across all the layers.

    Returns the rank of each layer that does not stay dense.
    """
    costs, losses = {}, {}
    for site, values in spectra.items():
        top = families.highest_fast_rank(*site.shape)
        top = max(top, int(_least(site) < site.size))  # the budget may leave no other choice
        tails = values.double().cpu().flip(0).cumsum(0).flip(0)
        ranks = torch.arange(1, top + 1, device="cpu")
        costs[site] = [*(ranks * sum(site.shape)).tolist(), site.size]
        losses[site] = [*tails[ranks].tolist(), 0.0]

    def best_step(site: Site, room: int) -> tuple[float, int]:
        """The best gain for each weight: of the next rank, or of going dense."""
        cost, loss, now = costs[site], losses[site], chosen[site]
        steps = [i for i in (now + 1, len(cost) - 1) if now < i < len(cost)]
        affordable = [i for i in steps if cost[i] - cost[now] <= room]
        gains = [((loss[now] - loss[i]) / (cost[i] - cost[now]), i) for i in affordable]
        return max(gains, default=(-1.0, now))

    chosen = dict.fromkeys(spectra, 0)
    room = budget_of(spectra, keep) - sum(cost[0] for cost in costs.values())
    steps = {site: best_step(site, room) for site in spectra}
    while True:
        site = max(steps, key=steps.__getitem__)
        gain, index = steps[site]
        if gain < 0:
            return {s: index + 1 for s, index in chosen.items() if index + 1 < len(costs[s])}
        price = costs[site][index] - costs[site][chosen[site]]
        if price <= room:
            room, chosen[site] = room - price, index
        steps[site] = best_step(site, room)
