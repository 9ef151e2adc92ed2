"""Turns a chain's values into steps, each a few standard operators with constant weights.

Index maps are folded into the weights of the blocks where they can be, and gathered otherwise.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._layers.onnx import layouts, products
from torchbutterfly._layers.onnx.layouts import Layout, Step
from torchbutterfly._layers.onnx.products import APART, FLAT, Blocks
from torchbutterfly._layers.onnx.ranges import Range

# Folding writes zeros into the weights. They may cost what a gather would, in multiply-adds for
# each feature, and may add this share to the layer's size.
_COST_OF_A_GATHER, _MOST_GROWTH = 80, 1 / 3
_CHEAPER_IN_8_BITS = 4  # a zero then takes a quarter of the time and of the bytes


class Program(NamedTuple):
    steps: list[Step]
    gives_features_first: bool = False
    adds_bias: bool = False
    keeps_axes: bool = False  # and does not join the rows into one


class _Stage:
    """One factor, and the axes of the tensors that it takes and gives."""

    def __init__(self, a: int, d: int, blocks: Blocks, known: Range | None) -> None:
        self.a, self.d, self.blocks, self._known = a, d, blocks, known
        self.takes = self.gives = blocks.axes
        self.parts: list[Blocks] | None = None  # once the blocks differ in shape

    @property
    def keeps_axes(self) -> bool:
        is_plain = self.a == self.d == 1 and self.takes != "fbr"
        return is_plain and (self.blocks.scales is None or self._known is not None)

    def each(self) -> list[Blocks]:
        return self.parts or self.blocks.each()

    def inputs(self) -> Layout:
        return layouts.by_block(self.a, self.blocks.weights.shape[2], self.d, self.takes)

    def outputs(self) -> Layout:
        return layouts.by_block(self.a, self.blocks.weights.shape[1], self.d, self.gives)

    def step(self, like: Tensor) -> Step:
        if self.takes == APART:
            return products.term_by_term(self.blocks, like)
        if not self.blocks.goes_block_by_block:
            return products.batched(self.blocks, like)
        return products.block_by_block(self.each(), self.takes, self.gives, self._known, like)


def _mixes_few_blocks(first: _Stage, second: _Stage) -> bool:
    """Whether each block of the second takes one output from each of the first's."""
    fits = first.d == second.a == 1 and first.a == second.blocks.weights.shape[2]
    return fits and first.blocks.goes_block_by_block and second.blocks.has_few_terms


def _between(first: _Stage, second: _Stage) -> list[Step]:
    if first.a * first.d == second.a * second.d == 1:
        return []
    if _mixes_few_blocks(first, second) and not second.blocks.goes_block_by_block:
        first.gives, second.takes, second.gives = APART, APART, "frb"
        return []
    if first.gives == "bfr" and second.blocks.goes_block_by_block:
        second.takes = "fbr"
    source, target = first.outputs(), second.inputs()
    if first.gives == "brf":
        source, places = layouts.with_last_axis_ordered(source, target)
        first.blocks = first.blocks.with_outputs(places)
    return layouts.moves(source, target)


def _in_block_order(indices: Tensor, size: int, d: int) -> Tensor:
    """From places in the order (a, size, d) to those in the order (a, d, size)."""
    places = indices // (size * d) * (size * d) + indices % d * size + indices // d % size
    return places.masked_fill(indices < 0, -1)


def _folded(
    stage: _Stage, places: Tensor, size: int, fold: Callable[[Blocks, Tensor], Blocks], weights: int
) -> list[Blocks] | None:
    """The blocks with a map on their side of that size, if each has one run of it and it pays."""
    count, is_kept = len(stage.blocks.weights), places >= 0
    added = (len(places) - count * size) * (stage.blocks.weights[0].numel() // size)
    added //= 1 if stage.blocks.scales is None else _CHEAPER_IN_8_BITS
    pays = added <= min(_COST_OF_A_GATHER * len(places), _MOST_GROWTH * weights)
    owners = (places // size).clamp_min(0).cummax(0).values
    lengths = owners.bincount(minlength=count)
    has_runs = torch.equal(owners[is_kept], places[is_kept] // size) and lengths.all()
    if not (pays and has_runs and stage.blocks.goes_block_by_block):
        return None
    runs = (places % size).masked_fill(~is_kept, -1).split(lengths.tolist())
    return [*map(fold, stage.each(), runs)]


def _features_first(x: Tensor) -> Tensor:
    return x.permute(x.ndim - 1, *range(x.ndim - 1))


def _gather(places: Tensor, device: torch.device) -> Step:
    """Along the first axis, where it copies whole runs. The last is several times slower."""
    places = places.to(device)
    return lambda x: x.index_select(0, places)


def _entering(stage: _Stage, cols: Tensor | None, weights: int, device: torch.device) -> list[Step]:
    count, _, size = stage.blocks.weights.shape
    is_split = stage.blocks.goes_block_by_block
    if cols is None:
        if not is_split or stage.d > 1:
            return layouts.moves(layouts.flat(count * size), stage.inputs())
        stage.takes = FLAT
        return []
    places = _in_block_order(cols, size, stage.d)
    parts = _folded(stage, places, size, Blocks.with_inputs, weights)
    if parts is not None and not any(part.may_saturate for part in parts):
        stage.parts, stage.takes = parts, FLAT
        return []
    # Padding reads a feature that is used anyway, with weights of zero.
    features = places.new_full((count * size + 1,), -1)
    features = features.scatter(0, places + 1, torch.arange(len(places), device="cpu"))
    features = features[1:].view(count, size)
    masked = stage.blocks.weights.masked_fill(features[:, None] < 0, 0)
    stage.blocks = stage.blocks._replace(weights=masked)
    features = features.masked_fill(features < 0, int(places.argmax()))
    stage.takes = "fbr" if is_split else stage.takes
    gathered = "fbr" if is_split else "bfr"
    source, target = (layouts.by_block(count, size, 1, axes) for axes in (gathered, stage.takes))
    gather = _gather((features.T if is_split else features).flatten(), device)
    return [_features_first, gather, *layouts.moves(source, target)]


def _ending_flat(stage: _Stage, parts: list[Blocks], bias: Tensor | None) -> Program:
    """Each block adds its own part of the bias, which saves a pass over the outputs."""
    if bias is not None:
        shares = bias.split([len(part.weights) for part in parts])
        parts = [part._replace(bias=share) for part, share in zip(parts, shares, strict=True)]
    stage.parts, stage.gives = parts, FLAT
    return Program([], adds_bias=True)


def _leaving(
    stage: _Stage, rows: Tensor | None, bias: Tensor | None, weights: int, device: torch.device
) -> Program:
    count, size, _ = stage.blocks.weights.shape
    is_split = stage.blocks.goes_block_by_block
    if rows is None:
        if not is_split or stage.d > 1:
            return Program(layouts.moves(stage.outputs(), layouts.flat(count * size)))
        return _ending_flat(stage, stage.each(), bias)
    places = _in_block_order(rows, size, stage.d)
    if (parts := _folded(stage, places, size, Blocks.with_outputs, weights)) is not None:
        return _ending_flat(stage, parts, bias)
    # The index -1 finds a spare last output, which is zero.
    has_zeros = bool((places < 0).any())
    gather = _gather(places.masked_fill(places < 0, count * size), device)
    if is_split:
        *others, last = stage.each()
        spare = functional.pad(torch.arange(size, device="cpu"), (0, int(has_zeros)), value=-1)
        stage.parts, stage.gives = [*others, last.with_outputs(spare)], FLAT
        return Program([_features_first, gather], True)
    source = layouts.by_block(count, size, 1, stage.gives)
    steps = layouts.moves(source, layouts.flat(count * size)[::-1])
    padding: list[Step] = [lambda x: functional.pad(x, (0, 0, 0, 1))] if has_zeros else []
    return Program([*steps, *padding, gather], True)


def program_of(
    factors: Sequence[Tensor],
    scales: Sequence[Tensor],
    bias: Tensor | None,
    rows: Tensor | None,
    cols: Tensor | None,
    ranges: Sequence[Range | None],
    like: Tensor,
) -> Program:
    """The tensors are on the CPU. The factors are (a, d, b, c), and each of int8 has a scale.

    `like` is one of the layer's own tensors, and under the tracer the very one that it follows.
    """
    weights, unused = sum(values.numel() for values in factors), iter(scales)
    stages: list[_Stage] = []
    for values, known in itertools.zip_longest(factors, ranges):
        scale = next(unused).flatten(0, 1) if values.dtype == torch.int8 else None
        blocks = Blocks(values.flatten(0, 1), scale)
        stages.insert(0, _Stage(len(values), values.shape[1], blocks, known))
    moves = [_between(*pair) for pair in itertools.pairwise(stages)]
    steps = _entering(stages[0], cols, weights, like.device)
    end = _leaving(stages[-1], rows, bias, weights, like.device)
    for stage, after in zip(stages, [*moves, end.steps], strict=True):
        steps += [stage.step(like), *after]
    return end._replace(steps=steps, keeps_axes=all(stage.keeps_axes for stage in stages))
