"""Turns a chain's values into steps, each a few standard operators with constant weights."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._layers.onnx import layouts, maps, products
from torchbutterfly._layers.onnx.integers import may_saturate
from torchbutterfly._layers.onnx.layouts import Layout, Step
from torchbutterfly._layers.onnx.products import APART, FLAT, Blocks


class Program(NamedTuple):
    steps: list[Step]
    gives_features_first: bool = False
    # If the last step gives its blocks' outputs apart, how many each has.
    widths: Sequence[int] = ()


class _Stage:
    """One factor, and the axes of the tensors that it takes and gives."""

    def __init__(self, a: int, d: int, blocks: Blocks) -> None:
        self.a, self.d, self.blocks = a, d, blocks
        self.takes = self.gives = blocks.axes
        self.parts: list[Blocks] | None = None  # once the blocks differ in shape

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
        return products.block_by_block(self.each(), self.takes, self.gives, like)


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


def _entering(stage: _Stage, cols: Tensor | None, weights: int, device: torch.device) -> list[Step]:
    count, outputs, size = stage.blocks.weights.shape
    is_split = stage.blocks.goes_block_by_block
    if cols is None:
        if not is_split or stage.d > 1:
            return layouts.moves(layouts.flat(count * size), stage.inputs())
        stage.takes = FLAT
        return []
    places = maps.in_block_order(cols, size, stage.d)
    folds = maps.is_worth_folding(places, (len(places) - count * size) * outputs, weights)
    if is_split and folds and (runs := maps.runs(places, count, size)) is not None:
        parts = [block.with_inputs(run) for block, run in zip(stage.each(), runs, strict=True)]
        if not any(part.scales is not None and may_saturate(part.weights) for part in parts):
            stage.parts, stage.takes = parts, FLAT
            return []
    # Padding reads a feature that is used anyway, with weights of zero.
    features = maps.inverse(places, count * size).view(count, size)
    masked = stage.blocks.weights.masked_fill(features[:, None] < 0, 0)
    stage.blocks = stage.blocks._replace(weights=masked)
    features = features.masked_fill(features < 0, int(places.argmax()))
    stage.takes = "fbr" if is_split else stage.takes
    gathered = "fbr" if is_split else "bfr"
    source, target = (layouts.by_block(count, size, 1, axes) for axes in (gathered, stage.takes))
    gather = maps.gather((features.T if is_split else features).flatten(), device)
    return [maps.features_first, gather, *layouts.moves(source, target)]


def _ending_apart(stage: _Stage) -> Program:
    stage.gives = APART
    return Program([], widths=[len(block.weights) for block in stage.each()])


def _leaving(stage: _Stage, rows: Tensor | None, weights: int, device: torch.device) -> Program:
    count, size, inputs = stage.blocks.weights.shape
    is_split = stage.blocks.goes_block_by_block
    if rows is None and (not is_split or stage.d > 1):
        return Program(layouts.moves(stage.outputs(), layouts.flat(count * size)))
    if rows is None:
        return _ending_apart(stage)
    places = maps.in_block_order(rows, size, stage.d)
    folds = maps.is_worth_folding(places, (len(places) - count * size) * inputs, weights)
    if is_split and folds and (runs := maps.runs(places, count, size)) is not None:
        stage.parts = [block.with_outputs(x) for block, x in zip(stage.each(), runs, strict=True)]
        return _ending_apart(stage)
    # The index -1 finds a spare last output, which is zero.
    has_zeros = bool((places < 0).any())
    gather = maps.gather(places.masked_fill(places < 0, count * size), device)
    if is_split:
        *others, last = stage.each()
        spare = functional.pad(torch.arange(size, device="cpu"), (0, int(has_zeros)), value=-1)
        stage.parts, stage.gives = [*others, last.with_outputs(spare)], FLAT
        return Program([maps.features_first, gather], True)
    source = layouts.by_block(count, size, 1, stage.gives)
    steps = layouts.moves(source, layouts.flat(count * size)[::-1])
    padding: list[Step] = [lambda x: functional.pad(x, (0, 0, 0, 1))] if has_zeros else []
    return Program([*steps, *padding, gather], True)


def program_of(
    factors: Sequence[Tensor],
    scales: Sequence[Tensor],
    rows: Tensor | None,
    cols: Tensor | None,
    like: Tensor,
) -> Program:
    """The factors are (a, d, b, c), leftmost first. Each that is int8 has one of the scales.

    `like` is one of the layer's own tensors, and under the tracer the very one that it follows.
    """
    device, unused = like.device, iter(scales)
    weights = sum(values.numel() for values in factors)
    stages: list[_Stage] = []
    for values in factors:
        scale = next(unused).flatten(0, 1).cpu() if values.dtype == torch.int8 else None
        stages.insert(
            0, _Stage(values.shape[0], values.shape[1], Blocks(values.flatten(0, 1).cpu(), scale))
        )
    moves = [_between(*pair) for pair in itertools.pairwise(stages)]
    steps = _entering(stages[0], None if cols is None else cols.cpu(), weights, device)
    end = _leaving(stages[-1], None if rows is None else rows.cpu(), weights, device)
    for stage, after in zip(stages, [*moves, end.steps], strict=True):
        steps += [stage.step(like), *after]
    return end._replace(steps=steps)
