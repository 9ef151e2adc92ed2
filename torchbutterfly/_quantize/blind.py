"""Inputs for a layer that has no samples: the hardest kinds that its place in the model allows."""

from __future__ import annotations

import bisect
from collections import defaultdict

import torch
from torch import Tensor, nn

from torchbutterfly._model.target_layers import TargetLayer, followed_layers

_ROWS = 64
# The share of a sparse row that is not zero. Weights with no mean round well on such rows.
_DENSITY = 0.05
# A norm's output is largest where its input lies in a few channels, as that of trained
# transformers does. Here these few hold half of its square.
_MASSIVE_CHANNELS = 4
_MOST_UNEVEN = 1000


def _plain(values: Tensor) -> Tensor:
    return values.detach().to("cpu", torch.float).nan_to_num(0, 0, 0)


class HardInputs:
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
        rows = torch.empty(_ROWS, width, dtype=torch.float, device="cpu")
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
        is_kept = torch.rand(_ROWS, width, generator=self._generator, device="cpu") < _DENSITY
        kinds = [self._noise(width), self._noise(width) * is_kept, *likely]
        return torch.cat([self._noise(width), *likely]), kinds


def _with_bias(rows: Tensor, source: nn.Module) -> Tensor:
    bias = source._parameters.get("bias")
    return rows + _plain(bias) if bias is not None and bias.shape == rows.shape[1:] else rows
