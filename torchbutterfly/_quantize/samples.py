"""The input rows that a layer is rounded for: a few hundred of its own, or else made-up ones."""

from __future__ import annotations

import bisect
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbutterfly._calibration import data
from torchbutterfly._calibration.hooks import InputWatcher
from torchbutterfly._calibration.offload import Offloaded
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._calibration.tracing import Trace
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.padding import padding_mask
from torchbutterfly._model.selection import why_never_called
from torchbutterfly._model.target_layers import TargetLayer, followed_layers

_SAMPLES, _ROWS, _LEAST_ROWS, _MADE_UP_ROWS = 128, 512, 32, 64
_MOST_CALLS = 4  # for each batch, of a layer that is used many times
# The share of a sparse row that is not zero. Weights with no mean round well on such rows.
_DENSITY = 0.05
# A norm's output is largest where its input lies in a few channels, as that of trained
# transformers does. Here these few hold half of its square.
_MASSIVE_CHANNELS = 4
_MOST_UNEVEN = 1000


def _plain(values: Tensor) -> Tensor:
    return values.detach().to("cpu", torch.float).nan_to_num(0, 0, 0)


class _HardInputs:
    """The hardest kinds of input that a layer's place in the model allows."""

    def __init__(self, model: nn.Module) -> None:
        self._generator = torch.Generator().manual_seed(0)
        self._places = {name: place for place, (name, _) in enumerate(model.named_modules())}
        # By the width of their outputs.
        self._norms: dict[int, list[TargetLayer]] = defaultdict(list)
        self._layers: dict[int, list[TargetLayer]] = defaultdict(list)
        for name, module in model.named_modules():
            gain = module._parameters.get("weight")
            if type(gain) is nn.Parameter and gain.ndim == 1 and not gain.is_meta:
                self._norms[len(gain)].append(TargetLayer(name, module))
        for layer in followed_layers(model):
            kinds = {(type(x), x.is_floating_point(), x.is_meta) for x in layer.module.parameters()}
            if kinds <= {(nn.Parameter, True, False)}:
                self._layers[layer.shape[0]].append(layer)

    def _noise(self, width: int) -> Tensor:
        rows = torch.empty(_MADE_UP_ROWS, width, dtype=torch.float, device="cpu")
        return rows.normal_(generator=self._generator)

    def _nearest(self, layer: TargetLayer, others: list[TargetLayer]) -> list[TargetLayer]:
        """Up to two, from the smallest part of the model that holds the layer and any of them."""
        path, place = layer.name.split("."), self._places.get(layer.name, 0)
        holders = [".".join([*path[:end], ""]) for end in range(len(path))]
        middle = bisect.bisect_left(others, place, key=lambda other: self._places[other.name])
        depths = {
            other: sum(map(other.name.startswith, holders))
            for other in others[max(0, middle - 2) : middle + 3]
            if other.module is not layer.module
        }
        deepest = max(depths.values(), default=0)
        close = [other for other, depth in depths.items() if depth == deepest]
        return sorted(close, key=lambda other: abs(self._places[other.name] - place))[:2]

    def _after_norm(self, norm: nn.Module) -> Tensor:
        gain = _plain(norm.get_parameter("weight"))
        rows = self._noise(len(gain))
        massive = gain.abs().topk(min(_MASSIVE_CHANNELS, len(gain))).indices
        rows[:, massive] += (len(gain) / len(massive)) ** 0.5
        return _with_bias(rows * gain * 0.5**0.5, norm)

    def _after_layer(self, source: TargetLayer) -> Tensor:
        sizes = _plain(source.matrix.norm(dim=1))
        return _with_bias(self._noise(len(sizes)) * sizes, source.module)

    def _before(self, layer: TargetLayer) -> Tensor:
        """Training makes the weights small where the inputs are large."""
        sizes = _plain(layer.matrix.norm(dim=0))
        shares = (sizes / sizes.median()).nan_to_num(1, 1, 1).masked_fill(sizes == 0, 1)
        return self._noise(len(sizes)) / shares.clamp(1 / _MOST_UNEVEN, 1)

    def of(self, layer: TargetLayer) -> tuple[Tensor, list[Tensor]]:
        """Rows to set the channels' scales by, and each kind of rows to be judged on."""
        width = layer.shape[1]
        if norms := self._nearest(layer, self._norms[width]):
            likely = [self._after_norm(norm.module) for norm in norms]
        else:
            likely = [*map(self._after_layer, self._nearest(layer, self._layers[width]))]
            likely = likely or [self._before(layer)]
        draws = torch.rand(_MADE_UP_ROWS, width, generator=self._generator, device="cpu")
        kinds = [self._noise(width), self._noise(width) * (draws < _DENSITY), *likely]
        return torch.cat([self._noise(width), *likely]), kinds


def _with_bias(rows: Tensor, source: nn.Module) -> Tensor:
    bias = source._parameters.get("bias")
    return rows + _plain(bias) if bias is not None and bias.shape == rows.shape[1:] else rows


class Inputs(NamedTuple):
    shaping: Tensor  # sets the channels' scales
    judging: Sequence[Tensor]  # the worst of these counts
    are_judged_truly: bool  # and not on made-up rows


class InputRows:
    def __init__(self, model: nn.Module) -> None:
        self._hard = _HardInputs(model)
        self._generator = torch.Generator().manual_seed(0)
        self._rows: dict[TargetLayer, list[Offloaded]] = defaultdict(list)

    def gather(
        self, samples: Calibration, layers: Sequence[TargetLayer], progress: bool | None
    ) -> dict[str, str]:
        """Returns the layers that the model never calls, each with the reason to leave it."""
        runner, train = samples.runner, samples.splits.train
        batches = data.spread_samples(train, _SAMPLES, samples.can_split)
        quota = math.ceil(_ROWS / len(batches))

        def keep(mask: Tensor | None, layer: TargetLayer, input: Tensor) -> None:
            if len(self._rows[layer]) >= _MOST_CALLS * len(batches) or input.is_nested:
                return
            rows = layer.input_rows(input)
            order = torch.randperm(len(rows), generator=self._generator, device="cpu")
            if input.ndim == 3 and input.shape[:2].numel() == len(rows):
                is_real = runner.forward.real_tokens(mask, (len(input), input.shape[1]))
                order = order if is_real is None else order[is_real.flatten().cpu()[order]]
            drawn = rows[order[:quota].to(rows.device)].to("cpu", torch.float)
            self._rows[layer].append(samples.offload.put(drawn))

        def watch(layers: Sequence[TargetLayer], batches: Sequence[Any]) -> None:
            for batch in tracked(batches, "sampling", progress):
                watcher = InputWatcher(layers, partial(keep, padding_mask(runner.model, batch)))
                data.check_finite(watcher.run(runner, batch))

        watch(layers, batches)
        if all(layer in self._rows for layer in layers):
            return {}
        read = Trace.of(runner, layers, samples.probe).read
        if rare := [layer for layer in layers if layer not in self._rows and layer not in read]:
            watch(rare, train)
        return {x.name: why_never_called(read.get(x)) for x in layers if x not in self._rows}

    def take(self, layer: TargetLayer) -> Inputs:
        """Made-up rows stand in for those of a layer that saw too few, as far as they must."""
        none = torch.empty(0, layer.shape[1], dtype=torch.float, device="cpu")
        rows = torch.cat([none, *(part.get() for part in self._rows.pop(layer, ()))])
        rows = rows[rows.isfinite().all(1) & rows.any(1)]
        if len(rows) >= _LEAST_ROWS:
            return Inputs(rows[::2], [rows[1::2]], True)
        shaping, judging = self._hard.of(layer)
        return Inputs(shaping, [rows] if len(rows) else judging, len(rows) > 0)
