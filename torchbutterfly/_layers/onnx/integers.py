"""A product with 8-bit weights, whose inputs are rounded as our kernel rounds them."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._layers.onnx.operators import product_of_bytes, reshaped, rounded_rows

# Without VNNI, x86 adds two neighbours' products in 16 bits, and an input goes up to 255.
_LARGEST_PAIR = (2**15 - 1) // 255
_LEAST_STEP = torch.finfo(torch.float).tiny


def may_saturate(weights: Tensor) -> bool:
    """For int8 of shape (..., inputs)."""
    pairs = functional.pad(weights.int(), (0, weights.shape[-1] % 2)).unflatten(-1, (-1, 2))
    return bool((pairs.sum(-1).abs() > _LARGEST_PAIR).any())


def integer_product(input: Tensor, weights: Tensor, scales: Tensor, totals: Tensor) -> Tensor:
    """input @ weights · scales, for a float32 input with as many axes as the weights.

    Each row is low + step·bytes, with a low and a step of its own, so that no other row changes its
    result. `totals` is what a row of ones gives.
    """
    low = input.amin(-1, keepdim=True)
    step = ((input.amax(-1, keepdim=True) - low) / 255).clamp_min(_LEAST_STEP)
    if input.ndim == 2:
        rounded = rounded_rows(input - low, step.squeeze(1))
    else:
        rounded = reshaped(rounded_rows((input - low).flatten(0, 1), step.flatten()), input.shape)
    # ONNX Runtime fuses this into one operator. A bias must not come next, since that would be
    # fused too, and wrongly multiplied by the step.
    products = product_of_bytes(rounded, weights).float() * (step * scales)
    return torch.addmm(products, low, totals) if input.ndim == 2 else products + low * totals
