"""Which of a layer's factors get 8 bits."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbutterfly import _ops
from torchbutterfly._architecture import Pattern
from torchbutterfly._layers.quantized import Rounded
from torchbutterfly._matrix import ButterflyMatrix

# Rounding changes a typical layer's output by 2%. A factor that takes it past this stays in float.
MOST_ERROR = 0.06
# In multiply-adds saved: what rounding each input costs, and scaling each output.
_COST_OF_AN_INPUT, _COST_OF_AN_OUTPUT = 12, 5
_WIDEST_BLOCK = 1 << 18


class Result(NamedTuple):
    rounded: Rounded
    output_error: float


def gains_from_rounding(pattern: Pattern) -> bool:
    _, b, c, _ = pattern
    return b * c >= _COST_OF_AN_INPUT * c + _COST_OF_AN_OUTPUT * b and c <= _WIDEST_BLOCK


def best_rounding(matrix: ButterflyMatrix, samples: Tensor, dtype: torch.dtype) -> Result | None:
    """For float32 on the CPU. None if every factor would be hurt."""
    blocks = [factor.contiguous() for factor in matrix._blocks]
    shaping, judging = samples[::2], samples[1::2]
    aim = _ops.multiply(judging, blocks, None, matrix.rows, matrix.cols)
    sizes = aim.norm(dim=1).clamp_min(torch.finfo().tiny)

    def attempt(chosen: set[int]) -> Result:
        flags = [index in chosen for index in range(len(blocks))]
        values, scales, gains = _ops.round_factors(blocks, flags, shaping, matrix.cols, dtype)
        found = _ops.multiply_rounded(
            judging, values, scales, gains.float(), None, matrix.rows, matrix.cols
        )
        # Rows count alike, but for those so small that their relative error means little.
        errors = (found - aim).norm(dim=1) / sizes.clamp_min(sizes.median())
        return Result(Rounded(values, scales, gains), float(errors.square().mean().sqrt()))

    chosen = {i for i, pattern in enumerate(matrix.architecture) if gains_from_rounding(pattern)}
    while chosen:
        if (result := attempt(chosen)).output_error <= MOST_ERROR:
            return result
        chosen.remove(max(chosen, key=lambda index: attempt({index}).output_error))
    return None
