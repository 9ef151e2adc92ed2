"""Rounds one weight: which of its factors get 8 bits, and whether its inputs are rotated first."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbutterfly._evaluate.report import LayerReport
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.quantized import Rounded, make_quantized
from torchbutterfly._layers.table import QuantizedEmbedding
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.architecture import ROTATION_SIZE, Pattern
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._matrices.tensors import relative_error
from torchbutterfly._model.resizing import stay_narrowed
from torchbutterfly._model.tables import tied_to
from torchbutterfly._model.target_layers import TargetLayer
from torchbutterfly._quantize.samples import InputRows, Inputs
from torchbutterfly.transforms import hadamard

Swaps = dict[nn.Module, nn.Module]

# Rounding changes a typical layer's output by 2%. A factor that takes it past this stays in float.
MOST_ERROR = 0.06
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
        chain, maps = self.chain.architecture, (self.chain.rows, self.chain.cols)
        error = relative_error(self.rounded.matrix(*maps).to_dense(), before.to_dense())
        sizes = before.architecture.num_params, chain.num_params
        change = self.output_error if is_measured else None
        return LayerReport(name, chain, *sizes, error, None, change, self.rounded.bits)


def is_table(layer: TargetLayer) -> bool:
    return isinstance(layer.module, nn.Embedding)


def _chain_of(layer: TargetLayer) -> ButterflyMatrix:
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


def _rounding_of(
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


def _in_wider_blocks(places: Tensor, size: int, wider: int) -> Tensor:
    """An index map, once each block has been padded at its end."""
    return torch.where(places < 0, places, places // size * wider + places % size)


def _with_rotation(matrix: ButterflyMatrix) -> ButterflyMatrix | None:
    """The same matrix, after a Hadamard factor. None if its first blocks' inputs are interleaved.

    A few large values make the 256 levels coarse. Many that are nearly equal, as after a GELU, all
    round the same way, so that their errors add up. A rotation spreads the first and scatters the
    second, and the next factor's weights undo it.
    """
    *others, first = matrix._blocks
    (a, d, _, c), size = first.shape, ROTATION_SIZE
    if d > 1:
        return None
    count, cols = -(-c // size), matrix.cols
    if (width := count * size) != c:
        cols = torch.arange(a * c, device="cpu") if cols is None else cols
        cols = _in_wider_blocks(cols, c, width)
    # Without the signs, inputs that are all equal would become one large value.
    generator = torch.Generator().manual_seed(0)
    signs = 2 * torch.randint(2, (a, count, 1, size), generator=generator, device="cpu") - 1
    rotations = hadamard(size, dtype=torch.float, device="cpu").to_dense() * signs / size**0.5
    groups = functional.pad(first[:, 0], (0, width - c)).unflatten(2, (count, size))
    turned = torch.einsum("abgk,agjk->abgj", groups, rotations).flatten(2)[:, None]
    factors = [*others, turned, rotations.reshape(-1, 1, size, size)]
    return ButterflyMatrix._from_blocks([x.contiguous() for x in factors], matrix.rows, cols)


def _best_rounding(chain: ButterflyMatrix, inputs: Inputs, dtype: torch.dtype) -> Result | None:
    """None if every factor would be hurt."""
    first = len(chain.architecture) - 1

    def attempt(chosen: set[int]) -> Result:
        plain = _rounding_of(chain, chosen, inputs, dtype)
        is_poor = plain.output_error > _ERROR_TO_ROTATE and first in chosen
        if not is_poor or (rotated := _with_rotation(chain)) is None:
            return plain
        other = _rounding_of(rotated, chosen, inputs, dtype)
        is_much_better = other.output_error <= _ROTATED_SHARE * plain.output_error
        saves_the_factor = other.output_error <= MOST_ERROR < plain.output_error
        return other if is_much_better or saves_the_factor else plain

    chosen = {i for i, pattern in enumerate(chain.architecture) if gains_from_rounding(pattern)}
    while chosen:
        if (result := attempt(chosen)).output_error <= MOST_ERROR:
            return result
        chosen.remove(max(chosen, key=lambda index: attempt({index}).output_error))
    return None


def rounded_layer(layer: TargetLayer, inputs: InputRows) -> tuple[Swaps, LayerReport] | None:
    old, before, rows = layer.module, _chain_of(layer), inputs.take(layer)
    if (result := _best_rounding(before, rows, old.weight.dtype)) is None:
        return None
    chain, rounded, _ = result
    maps = {side: x for side, x in (("rows", chain.rows), ("cols", chain.cols)) if x is not None}
    module = make_quantized(layer.empty_replacement(chain.architecture, maps), rounded.bits)
    module._hold(rounded.to(old.weight.device))
    if old.bias is not None:
        module.bias = nn.Parameter(old.bias.detach().clone(), old.bias.requires_grad)
    for side, indices in maps.items():
        module._keep_map(side, indices)
    module._reset_maps()
    stay_narrowed(module, old)
    if (narrowed := module._narrowed.get("cols")) is not None:  # a rotation may have padded them
        first = len(old.architecture) - 1
        widths = old.architecture[first].c, chain.architecture[first].c
        full_map = _in_wider_blocks(narrowed.full_map, *widths)
        module._narrowed = module._narrowed | {"cols": narrowed._replace(full_map=full_map)}
    return {old: module}, result.report(layer.name, before, rows.are_judged_truly)


def rounded_table(
    members: list[TargetLayer], inputs: InputRows
) -> tuple[Swaps, LayerReport] | None:
    """Of a table and what is tied to it. None if rounding would hurt a lookup or a head."""
    first, *tied = members
    head = next((x for x in tied if not is_table(x)), None)
    weight, chain, rows = first.module.weight, _chain_of(first), inputs.take(head or first)
    result = _rounding_of(chain, {0}, rows, weight.dtype)
    table = result.rounded.matrix(None, None).to_dense()
    of_lookups = error_of_rows(table, first.matrix.to("cpu", torch.float))
    if max(of_lookups, result.output_error if head else 0.0) > MOST_ERROR:
        return None
    module = QuantizedEmbedding(first.module)
    module._hold(result.rounded.to(weight.device))
    swaps: Swaps = {x.module: tied_to(module, x.module) for x in tied}
    report = result.report(first.name, chain, head is not None and rows.are_judged_truly)
    return swaps | {first.module: module}, report
