"""A few hundred of each layer's input rows, from which the sizes of its channels follow."""

from __future__ import annotations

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
from torchbutterfly._model.target_layers import TargetLayer
from torchbutterfly._quantize.blind import HardInputs

_SAMPLES, _ROWS, _LEAST_ROWS = 128, 512, 32
_MOST_CALLS = 4  # for each batch, of a layer that is used many times


class Inputs(NamedTuple):
    shaping: Tensor  # sets the channels' scales
    judging: Sequence[Tensor]  # the worst of these counts
    are_judged_truly: bool  # and not on made-up rows


class InputRows:
    def __init__(self, model: nn.Module) -> None:
        self._hard = HardInputs(model)
        self._generator = torch.Generator().manual_seed(0)
        self._rows: dict[TargetLayer, list[Offloaded]] = defaultdict(list)

    def gather(
        self, samples: Calibration, layers: Sequence[TargetLayer], progress: bool | None
    ) -> dict[str, str]:
        """Returns the layers that the model never calls, each with the reason to leave it."""
        runner, train = samples.runner, samples.splits.train
        spread = train[:: max(1, data.total(train) // _SAMPLES)]  # the batches may be sorted
        batches = data.first_samples(spread, _SAMPLES, samples.can_split)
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
