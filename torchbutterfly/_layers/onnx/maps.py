"""Index maps: folded into the weights of the blocks where they can be, and gathered otherwise."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbutterfly._layers.onnx.layouts import Step

# Folding writes zeros into the weights. They may cost what a gather would, in multiply-adds for
# each feature, and may add this share to the layer's size.
_COST_OF_A_GATHER, _MOST_GROWTH = 80, 1 / 3


def in_block_order(indices: Tensor, size: int, d: int) -> Tensor:
    """From places in the order (a, size, d) to those in the order (a, d, size)."""
    places = indices // (size * d) * (size * d) + indices % d * size + indices // d % size
    return places.masked_fill(indices < 0, -1)


def is_worth_folding(places: Tensor, added_weights: int, weights: int) -> bool:
    return added_weights <= min(_COST_OF_A_GATHER * len(places), _MOST_GROWTH * weights)


def runs(places: Tensor, blocks: int, size: int) -> list[Tensor] | None:
    """Cuts a map into one run for each block, of places in that block. None if it cannot."""
    is_kept = places >= 0
    owners = (places // size).clamp_min(0).cummax(0).values
    lengths = owners.bincount(minlength=blocks)
    is_sorted = torch.equal(owners[is_kept], places[is_kept] // size)
    if not is_sorted or not lengths.all():
        return None
    return list((places % size).masked_fill(~is_kept, -1).split(lengths.tolist()))


def inverse(places: Tensor, size: int) -> Tensor:
    features = torch.arange(len(places), device="cpu")
    return places.new_full((size + 1,), -1).scatter(0, places + 1, features)[1:]


def features_first(x: Tensor) -> Tensor:
    return x.permute(x.ndim - 1, *range(x.ndim - 1))


def features_last(x: Tensor) -> Tensor:
    return x.permute(*range(1, x.ndim), 0)


def gather(places: Tensor, device: torch.device) -> Step:
    """Along the first axis, where it copies whole runs. The last is several times slower."""
    places = places.to(device)
    return lambda x: x.index_select(0, places)
