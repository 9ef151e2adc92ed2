"""The ways to apply one factor: a product for each block, a batched one, or a short sum."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbutterfly._layers.onnx.layouts import Step
from torchbutterfly._layers.onnx.operators import integer_product, product_within
from torchbutterfly._layers.onnx.ranges import LARGEST_PAIR, Range, pair_sums

# Runtimes pack and quantize only weights with two axes. But each product is a node, which costs
# more than that gains if its block is small, and the sooner the more blocks there are to join.
_MOST_BLOCKS = 64
_LEAST_WEIGHTS = 4096  # with up to four blocks, and in proportion with more
# The axes of a tensor that has the blocks' features side by side, on its last one.
FLAT = "flat"
# A list, with a tensor for each block.
APART = "apart"
# Blocks up to this size are cheaper to sum term by term than to transpose for a batched product.
_MOST_TERMS = 4


class Blocks(NamedTuple):
    """Weights of shape (..., outputs, inputs). If they are int8, each output has a scale."""

    weights: Tensor
    scales: Tensor | None
    bias: Tensor | None = None  # only of a single block

    @property
    def goes_block_by_block(self) -> bool:
        count, outputs, inputs = self.weights.shape
        is_large = self.scales is not None or outputs * inputs >= _LEAST_WEIGHTS * max(1, count / 4)
        return count == 1 or (is_large and count <= _MOST_BLOCKS)

    @property
    def has_few_terms(self) -> bool:
        return self.scales is None and max(self.weights.shape[1:]) <= _MOST_TERMS

    @property
    def may_saturate(self) -> bool:
        pairs = pair_sums(self.weights.int())
        return self.scales is not None and bool((pairs.abs() > LARGEST_PAIR).any())

    @property
    def axes(self) -> str:
        """Of the inputs and outputs, as `layouts.by_block` names them.

        A batch of float weights stands on the left, where ONNX Runtime's quantizer passes it by. On
        the right, that would give it scales which the runtime then refuses.
        """
        return "bfr" if self.scales is None and not self.goes_block_by_block else "brf"

    def each(self) -> list[Blocks]:
        scales = [None] * len(self.weights) if self.scales is None else self.scales
        return [Blocks(*pair) for pair in zip(self.weights, scales, strict=True)]

    def with_outputs(self, places: Tensor) -> Blocks:
        """-1 gives an output that is zero."""
        weights = self.weights[..., places, :].masked_fill(places[:, None] < 0, 0)
        return Blocks(weights, None if self.scales is None else self.scales[..., places])

    def with_inputs(self, places: Tensor) -> Blocks:
        """-1 takes an input and ignores it."""
        return Blocks(self.weights[..., places].masked_fill(places < 0, 0), self.scales)


def _weight(values: Tensor, like: Tensor) -> Callable[[], Tensor]:
    values = values.to(like.device, copy=True, memory_format=torch.contiguous_format)
    shape = tuple(values.shape)

    def weight() -> Tensor:
        if not torch._C._is_tracing():
            return values
        # The tracer stores as weights, where quantizers look, only what it has made from weights.
        nothing = like[:0].reshape(-1).to(values.dtype)
        return torch.cat([nothing, values.reshape(-1)]).reshape(shape)

    return weight


def _on_the_right(blocks: Blocks, like: Tensor) -> Step:
    weights = _weight(blocks.weights.mT, like)
    if blocks.scales is None:
        bias = None if blocks.bias is None else _weight(blocks.bias, like)
        return lambda x: x @ weights() if bias is None else x @ weights() + bias()
    scales = _weight(blocks.scales if blocks.scales.ndim == 1 else blocks.scales[:, None], like)
    sums = [blocks.weights.sum(-1) * blocks.scales]
    totals = _weight(torch.stack(sums if blocks.bias is None else [*sums, blocks.bias], -2), like)
    shape = *blocks.weights.shape[:-2], -1, blocks.weights.shape[-1]

    def step(x: Tensor) -> Tensor:
        rows = x if x.ndim == len(shape) == 2 else x.reshape(shape)
        return integer_product(rows, weights(), scales(), totals(), blocks.bias is not None)

    return step


def _within(block: Blocks, known: Range, like: Tensor) -> Step:
    """For one block of int8. Its inputs may have any number of axes."""
    assert block.scales is not None
    step, zero, one = map(block.scales.new_tensor, (*known, 1))
    tensors = block.weights.T, block.scales * step, step, zero.byte(), one.byte(), one
    constants = [_weight(x, like) for x in tensors]
    bias = None if block.bias is None else _weight(block.bias, like)

    def product(x: Tensor) -> Tensor:
        output = product_within(x, *(constant() for constant in constants))
        return output if bias is None else output + bias()

    return product


def batched(blocks: Blocks, like: Tensor) -> Step:
    if blocks.axes == "brf":
        return _on_the_right(blocks, like)
    weights = _weight(blocks.weights, like)
    return lambda x: weights() @ x


def term_by_term(blocks: Blocks, like: Tensor) -> Step:
    """It takes a tensor of (rows, blocks) for each of a block's inputs, and gives "frb"."""
    count = len(blocks.weights)
    columns = [_weight(x[:, None], like) for x in blocks.weights.permute(2, 1, 0)]

    def step(inputs: Sequence[Tensor]) -> Tensor:
        terms = (x.reshape(-1, count) * column() for x, column in zip(inputs, columns, strict=True))
        return functools.reduce(torch.add, terms)

    return step


def block_by_block(
    blocks: Sequence[Blocks], takes: str, gives: str, known: Range | None, like: Tensor
) -> Step:
    """It takes FLAT, "brf" or "fbr", and gives FLAT, "brf" or APART."""
    products = [_within(x, known, like) if known else _on_the_right(x, like) for x in blocks]
    if len(products) == 1 and takes != "fbr" and gives != APART:
        return products[0]
    widths = [block.weights.shape[1] for block in blocks]

    def step(x: Tensor) -> Tensor | list[Tensor]:
        pieces = x.split(widths, -1) if takes == FLAT else x.split(1, takes.index("b"))
        if takes == "fbr":  # a runtime fuses this transposition into the product
            pieces = [x.reshape(width, -1).T for x, width in zip(pieces, widths, strict=True)]
        outputs = [product(piece) for product, piece in zip(products, pieces, strict=True)]
        return outputs if gives == APART else torch.cat(outputs, -1 if gives == FLAT else 0)

    return step
