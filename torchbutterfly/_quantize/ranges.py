"""Gives 8-bit layers fixed ranges for their form in ONNX, where that rounds well enough.

Rounding each token within its own range takes a runtime four more passes over a layer's values.
Behind a norm there is no need: they never get much larger than on some hundred samples.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._calibration import data
from torchbutterfly._calibration.hooks import InputWatcher
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._layers.onnx.emulation import passing_through
from torchbutterfly._layers.onnx.ranges import FixedRanges, range_between
from torchbutterfly._layers.quantized import QuantizedButterflyLinear
from torchbutterfly._model.batches import map_tensors, tensors_in
from torchbutterfly._model.forward import MISFITS
from torchbutterfly._model.target_layers import TargetLayer, followed_layers
from torchbutterfly._quantize.rounding import MOST_ERROR, error_of_rows

_SAMPLES, _ROWS = 256, 512
# A range is this many times what was seen.
_HEADROOM = 1.25
# A few samples are also run with their floats and embeddings so many times as large. Wherever a
# layer's values follow that scale, its range is then too coarse to be taken.
_LOUDER, _LOUD_SAMPLES = 100, 4
# Errors add up as their squares, so this share of a fit's error adds a quarter to a layer's loss.
_SHARE_OF_A_FIT = 0.5


class _Seen:
    """What one layer was given."""

    def __init__(self, layer: QuantizedButterflyLinear) -> None:
        self._layer, self._rows = layer, [torch.empty(0, layer.in_features, device="cpu").float()]
        self._unrounded = (None,) * len(layer._bits), True
        self._extremes: list[Tensor] = []  # for each call: of the inputs, and of each factor's

    def add(self, rows: Tensor, rows_to_keep: int) -> None:
        passing = passing_through(self._layer, rows, self._unrounded)
        values = [rows, *itertools.islice(passing, len(self._layer._bits))]
        self._extremes.append(torch.stack([torch.stack(x.aminmax()) for x in values]))
        step = len(rows) // max(rows_to_keep, 1) | 1  # odd, so that it meets every position
        self._rows.append(rows[::step][:rows_to_keep].clone())

    def _choices(self) -> list[FixedRanges]:
        """The fastest first."""
        seen, bits = _HEADROOM * torch.stack(self._extremes), self._layer._bits
        if not seen.isfinite().all():
            return []
        lows, highs = seen[..., 0].amin(0).tolist(), seen[..., 1].amax(0).tolist()
        of_inputs, *found = map(range_between, lows, highs)
        *later, first = (x if n == 8 else None for x, n in zip(found[::-1], bits, strict=True))
        choices: list[FixedRanges] = []
        if first:
            choices += [((*later, of_inputs), False), ((*later, first), True)]
        return choices + [((*later, None), True)] * any(later)

    def fix(self, most_error: float) -> bool:
        """Takes the first choice that rounds well enough, if any does."""
        if not len(rows := torch.cat(self._rows)):
            return False
        *_, aim = passing_through(self._layer, rows, self._unrounded)
        shared = aim.mean(0)  # which would hide the error in what tells the rows apart
        for fixed in self._choices():
            *_, output = passing_through(self._layer, rows, fixed)
            if error_of_rows(output - shared, aim - shared) <= most_error:
                self._layer._ranges = fixed
                return True
        return False


def _has_single_blocks(layer: QuantizedButterflyLinear) -> bool:
    factors = zip(layer.architecture, layer._bits, strict=True)
    return all(pattern.a == pattern.d == 1 for pattern, bits in factors if bits == 8)


@contextmanager
def _louder(model: nn.Module, batches: Sequence[Any]) -> Iterator[list[Any]]:
    """Scales the batches' floats, and what the model looks up for their tokens."""
    tables = [x for x in model.modules() if isinstance(x, nn.Embedding | nn.EmbeddingBag)]
    if not tables and not any(x.is_floating_point() for x in tensors_in(batches)):
        raise TypeError("whole numbers may be counts of any size")
    with ExitStack() as hooks:
        for table in tables:
            hooks.enter_context(table.register_forward_hook(lambda *args: args[2] * _LOUDER))
        yield [
            map_tensors(lambda x: x * _LOUDER if x.is_floating_point() else x, y) for y in batches
        ]


@torch.no_grad()
def fix_ranges(
    runner: Runner, samples: list[Any], can_split: bool, fitted: Mapping[str, float]
) -> int:
    """Of a model on the CPU. Gives the number of layers that got them.

    `fitted` has the relative errors that compression has left, by the layers' names.
    """
    chosen = data.spread_samples(samples, _SAMPLES, can_split)
    batches = [map_tensors(Tensor.cpu, batch) for batch in chosen]
    seen = {
        layer: _Seen(module)
        for layer in followed_layers(runner.model)
        if isinstance(module := layer.module, QuantizedButterflyLinear)
        and _has_single_blocks(module)
    }

    def watch(batches: Sequence[Any], rows_to_keep: int) -> None:
        def add(layer: TargetLayer, input: Tensor) -> None:
            if not input.is_nested and input.numel():
                seen[layer].add(layer.input_rows(input).float(), rows_to_keep)

        for batch in batches:
            InputWatcher(seen, add).run(runner, batch)

    try:
        with _louder(runner.model, data.first_samples(batches, _LOUD_SAMPLES, can_split)) as loud:
            watch(loud, 0)
    except (*MISFITS, AssertionError):  # so nothing is known of such inputs
        return 0
    watch(batches, math.ceil(_ROWS / len(batches)))
    limits = {x: max(MOST_ERROR, _SHARE_OF_A_FIT * fitted.get(x.name, 0)) for x in seen}
    return sum(own.fix(limits[layer]) for layer, own in seen.items())
