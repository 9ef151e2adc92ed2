"""Shares out the weights that may remain."""

import heapq
import statistics
from collections.abc import Iterable, Sequence

import torch

from torchbutterfly._compress.allocate.fronts import Option
from torchbutterfly._model.sizes import budget_of, check_feasible
from torchbutterfly._model.target_layers import TargetLayer

# The share of the budget that may go to keeping narrow layers dense.
_NARROW_ALLOWANCE = 0.1


def _least(layer: TargetLayer) -> int:
    return min(sum(layer.shape), layer.size)


def least_weights(layers: Iterable[TargetLayer]) -> int:
    return sum(map(_least, layers))


def check_room(layers: Sequence[TargetLayer], keep: float) -> None:
    check_feasible(least_weights(layers), layers, keep, "even rank 1 in every layer takes")


def evenly(layers: Sequence[TargetLayer], keep: float) -> dict[TargetLayer, int]:
    check_room(layers, keep)
    return shares_of(layers, budget_of(layers, keep))


def shares_of(layers: Sequence[TargetLayer], budget: int) -> dict[TargetLayer, int]:
    """The same share of weights for every layer, except that a few narrow ones keep them all.

    A classifier or a patch embedding has few weights and little to spare: low rank would cost much
    and save little.
    """
    keep = budget / sum(layer.size for layer in layers)
    allowance = min(_NARROW_ALLOWANCE * budget, budget - least_weights(layers))
    usual = statistics.median_high(min(layer.shape) for layer in layers)
    shares = {}
    for layer in sorted(layers, key=lambda layer: layer.size):
        is_narrow = min(layer.shape) < usual / 2 or _least(layer) > keep * layer.size
        if is_narrow and layer.size <= allowance:
            shares[layer] = layer.size
            allowance -= layer.size
    # Those that need the largest share for rank 1 go first, and get it if it is above the rest's.
    rest = sorted((s for s in layers if s not in shares), key=lambda s: -_least(s) / s.size)
    budget -= sum(shares.values())
    size = sum(layer.size for layer in rest)
    for layer in rest:
        shares[layer] = max(_least(layer), layer.size * budget // size)
        if shares[layer] * size > layer.size * budget:
            budget, size = budget - shares[layer], size - layer.size
    return shares


def best_options(fronts: Sequence[Sequence[Option]], budget: float) -> list[Option]:
    """One from each front. From the smallest, it buys the most loss saved for what it spends."""
    tables = [
        torch.tensor([o[:2] for o in front], dtype=torch.double, device="cpu") for front in fronts
    ]
    chosen = [0] * len(fronts)
    room = budget - sum(front[0].cost for front in fronts)
    offers: list[tuple[float, int, int]] = []

    def make_offer(unit: int) -> None:
        steps = tables[unit][chosen[unit] + 1 :] - tables[unit][chosen[unit]]
        steps = steps[steps[:, 0] <= room]
        if len(steps) > 0:
            slope, place = (steps[:, 1] / steps[:, 0]).min(0)
            heapq.heappush(offers, (float(slope), unit, chosen[unit] + 1 + int(place)))

    for unit in range(len(fronts)):
        make_offer(unit)
    while offers:
        _, unit, place = heapq.heappop(offers)
        price = fronts[unit][place].cost - fronts[unit][chosen[unit]].cost
        if price <= room:
            room, chosen[unit] = room - price, place
        make_offer(unit)
    return [front[place] for front, place in zip(fronts, chosen, strict=True)]
