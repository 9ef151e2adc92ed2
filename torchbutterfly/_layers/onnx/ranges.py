"""Rounding a layer's inputs within ranges that are fixed beforehand, which is quick in ONNX."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._layers.storage import times_gains

# Without VNNI, x86 adds two neighbours' products in 16 bits, and an input goes up to 255.
LARGEST_PAIR = (2**15 - 1) // 255

# Both are plain tuples, so that a layer's pickle names no further class.
# (step, zero) gives the 256 values step·(byte - zero). One past either end becomes that end.
Range = tuple[float, int]
# A range for each factor's inputs, or None if each token has its own. And whether the layer keeps
# its gains: if not, they go into the weights, which saves a pass over the inputs.
FixedRanges = tuple[tuple[Range | None, ...], bool]


def range_between(low: float, high: float) -> Range:
    low, high = min(low, 0), max(high, 0)
    step = max((high - low) / 255, torch.finfo(torch.float).eps ** 2)
    return step, round(-low / step)


def pair_sums(weights: Tensor) -> Tensor:
    even = functional.pad(weights, (0, weights.shape[-1] % 2))
    return even[..., ::2] + even[..., 1::2]


def with_gains_folded(
    values: Sequence[Tensor], scales: Sequence[Tensor], gains: Tensor, cols: Tensor | None
) -> tuple[list[Tensor], list[Tensor]]:
    """The factors and their scales. The one that takes the inputs must be a single 8-bit block."""
    weights = times_gains(values[-1], gains, cols)
    largest = torch.cat([weights, pair_sums(weights)], -1).abs().amax(-1)
    # Rounding adds up to 1 to a pair.
    steps = (largest / (LARGEST_PAIR - 1)).clamp_min(torch.finfo(torch.float).tiny)
    rounded = (weights / steps[..., None]).round().to(torch.int8)
    return [*values[:-1], rounded], [*scales[:-1], scales[-1] * steps]
