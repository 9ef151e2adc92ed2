"""Which of a layer's factors get 8 bits, and whether its inputs are rotated first."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchbutterfly._evaluate.report import LayerReport
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.quantized import Rounded
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.architecture import Pattern
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._model.target_layers import TargetLayer
from torchbutterfly._quantize.rotation import with_rotation
from torchbutterfly._quantize.samples import Inputs

# Rounding changes a typical layer's output by 2%. A factor that takes it past this stays in float.
MOST_ERROR = 0.06
TOO_COARSE = f"rounding would change its output by over {MOST_ERROR:.0%}"
TOO_SMALL = "its blocks are too small to gain"
# Past this error a rotation is tried. It costs time, so it must leave no more than this share.
_ERROR_TO_ROTATE, _ROTATED_SHARE = 0.04, 0.75
# In multiply-adds saved: what rounding each input costs, and scaling each output.
_COST_OF_AN_INPUT, _COST_OF_AN_OUTPUT = 12, 5
_WIDEST_BLOCK = 1 << 18


class Result(NamedTuple):
    chain: ButterflyMatrix  # in floats
    rounded: Rounded
    output_error: float

    def report(self, name: str, before: ButterflyMatrix, is_measured: bool) -> LayerReport:
        chain, aim = self.chain.architecture, before.to_dense()
        distance = self.rounded.matrix(self.chain.rows, self.chain.cols).to_dense().sub(aim).norm()
        error = float(distance / aim.norm().clamp_min(torch.finfo(aim.dtype).tiny))
        sizes = before.architecture.num_params, chain.num_params
        change = self.output_error if is_measured else None
        return LayerReport(name, chain, *sizes, error, None, change, self.rounded.bits)


def chain_of(layer: TargetLayer) -> ButterflyMatrix:
    is_chain = isinstance(layer.module, ButterflyLayer)
    matrix = layer.module.matrix if is_chain else ButterflyMatrix([layer.matrix[None, :, :, None]])
    return matrix.to("cpu", torch.float)


def gains_from_rounding(pattern: Pattern) -> bool:
    _, b, c, _ = pattern
    return b * c >= _COST_OF_AN_INPUT * c + _COST_OF_AN_OUTPUT * b and c <= _WIDEST_BLOCK


def error_of_rows(found: Tensor, aim: Tensor) -> float:
    """Rows count alike, but for those so small that their relative error means little."""
    sizes = aim.norm(dim=1).clamp_min(torch.finfo(aim.dtype).tiny)
    errors = (found - aim).norm(dim=1) / sizes.clamp_min(sizes.median())
    return float(errors.square().mean().sqrt())


def rounding_of(
    chain: ButterflyMatrix, chosen: Collection[int], inputs: Inputs, dtype: torch.dtype
) -> Result:
    """With 8 bits in the chosen factors. The chain is in float32, on the CPU."""
    blocks, maps = [factor.contiguous() for factor in chain._blocks], (chain.rows, chain.cols)
    flags = [index in chosen for index in range(len(blocks))]
    values, scales, gains = ops.round_factors(blocks, flags, inputs.shaping, chain.cols, dtype)

    def error_on(rows: Tensor) -> float:
        found = ops.multiply_rounded(rows, values, scales, gains.float(), None, *maps)
        aim = ops.multiply(rows, blocks, None, *maps)
        # A large part that all made-up rows share would hide the error in what tells them apart.
        shared = 0 if inputs.are_judged_truly else aim.mean(0)
        return error_of_rows(found - shared, aim - shared)

    return Result(chain, Rounded(values, scales, gains), max(map(error_on, inputs.judging)))


def best_rounding(chain: ButterflyMatrix, inputs: Inputs, dtype: torch.dtype) -> Result | None:
    """None if every factor would be hurt."""
    first = len(chain.architecture) - 1

    def attempt(chosen: set[int]) -> Result:
        plain = rounding_of(chain, chosen, inputs, dtype)
        is_poor = plain.output_error > _ERROR_TO_ROTATE and first in chosen
        if not is_poor or (rotated := with_rotation(chain)) is None:
            return plain
        other = rounding_of(rotated, chosen, inputs, dtype)
        is_much_better = other.output_error <= _ROTATED_SHARE * plain.output_error
        saves_the_factor = other.output_error <= MOST_ERROR < plain.output_error
        return other if is_much_better or saves_the_factor else plain

    chosen = {i for i, pattern in enumerate(chain.architecture) if gains_from_rounding(pattern)}
    while chosen:
        if (result := attempt(chosen)).output_error <= MOST_ERROR:
            return result
        chosen.remove(max(chosen, key=lambda index: attempt({index}).output_error))
    return None
