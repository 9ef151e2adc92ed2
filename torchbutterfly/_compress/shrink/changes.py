"""The ways to narrow a group's layers, likeliest first, and the runs that show which is right."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbutterfly._calibration.hooks import Interceptor
from torchbutterfly._compress.allocate.heads import width_step
from torchbutterfly._compress.groups.group import ChannelSlice, PruningGroup
from torchbutterfly._compress.groups.replay import TrueRun, by_halves
from torchbutterfly._layers.narrowing import map_of, narrow
from torchbutterfly._matrices.tensors import relative_error
from torchbutterfly._model import resizing
from torchbutterfly._model.surgery import Surgery
from torchbutterfly._model.target_layers import TargetLayer

# Attributes that hold the width of a head, and of all heads together.
_OF_A_HEAD = re.compile(r".*head_?(dim|size)|(dim|d)_(head|k|v|kv)|key_value_proj_dim")
_OF_ALL_HEADS = re.compile(r"all_head_size|(attn|inner)_dim|split_size")
_OF_SCORES = re.compile(r".*scal(e|ing).*")


@dataclass(eq=False)
class Change:
    outputs: dict[TargetLayer, Tensor]  # the features that each producer keeps, in their new order
    consumer: TargetLayer
    inputs: Tensor
    attributes: dict[nn.Module, dict[str, Any]] = field(default_factory=dict)
    scales: dict[TargetLayer, Tensor] = field(default_factory=dict)
    # Values narrower than the keys, which PyTorch's fused attention cannot take.
    is_lopsided: bool = False
    is_slower: bool = False  # once a run has shown that the model does use that attention

    @property
    def layers(self) -> list[TargetLayer]:
        return [*self.outputs, self.consumer]

    def apply(self, surgery: Surgery) -> None:
        for module in (*(layer.module for layer in self.layers), *self.attributes):
            surgery.remember(module)
        for layer, kept in self.outputs.items():
            narrow(layer.module, "rows", kept)
        narrow(self.consumer.module, "cols", self.inputs)
        for module, values in self.attributes.items():
            resizing.set_attributes(module, values)
        for layer, scale in self.scales.items():
            resizing.scale_outputs(layer.module, scale)


def _places_in_factors(part: ChannelSlice, side: str) -> Tensor:
    return map_of(part.layer.module, side)[part.places]


def _used(group: PruningGroup) -> Tensor:
    """For each head and channel, whether it reaches the model's output."""
    if group.consumer is not None:
        return (_places_in_factors(group.consumer, "cols") >= 0).any(0)
    queries, keys = (_places_in_factors(part, "rows") >= 0 for part in group.producers)
    return queries | keys


def _features(parts: Mapping[ChannelSlice, Tensor], size: int) -> Tensor:
    """What a layer keeps of `size` features, if each part keeps these channels in this order."""
    features = torch.arange(size, device="cpu")
    for part, channels in parts.items():
        places = part.places.flatten(-2)
        features[places] = -1
        features[places[..., channels.sort().values]] = places[..., channels]
    return features[features >= 0]


def _kept_features(
    channels: Mapping[PruningGroup, Tensor],
) -> tuple[dict[TargetLayer, Tensor], TargetLayer, Tensor]:
    parts = {part: kept for group, kept in channels.items() for part in group.producers}
    outputs = {
        layer: _features({p: kept for p, kept in parts.items() if p.layer is layer}, layer.shape[0])
        for layer in dict.fromkeys(part.layer for part in parts)
    }
    ((reading, kept),) = ((c.consumer, x) for c, x in channels.items() if c.consumer is not None)
    return outputs, reading.layer, _features({reading: kept}, reading.layer.shape[1])


def _holders(model: nn.Module, layers: Sequence[TargetLayer]) -> list[nn.Module]:
    return list(dict.fromkeys(model.get_submodule(s.name.rpartition(".")[0]) for s in layers))


def _renumbered(
    holders: Sequence[nn.Module], names: re.Pattern[str] | None, old: float, new: float
) -> dict[nn.Module, dict[str, Any]]:
    """Their attributes that hold `old`, under those names or under any."""
    return {
        holder: {
            name: new
            for name, value in vars(holder).items()
            if type(value) is type(old)
            and math.isclose(value, old)
            and (names is None or names.fullmatch(name))
        }
        for holder in holders
    }


def of_neurons(model: nn.Module, groups: Sequence[PruningGroup]) -> Iterator[list[Change]]:
    """Each list holds rivals. The next is for when all of those fail."""
    (group,) = groups
    assert group.consumer is not None
    used = _used(group).flatten().nonzero()[:, 0]
    if not 0 < len(used) < group.channels:
        return
    # The neurons take the order of one side's factor, so that side needs no map. A single block
    # can take any order for free.
    order = _places_in_factors(group.consumer, "cols")
    if group.consumer.layer.module.architecture[-1].a == 1:
        order = _places_in_factors(group.producers[0], "rows")
    kept = _kept_features({group: used[order.flatten()[used].argsort(stable=True)]})
    yield [Change(*kept)]
    widths = _renumbered(_holders(model, group.layers), None, group.channels, len(used))
    if any(widths.values()):
        yield [Change(*kept, widths)]


def _width(groups: Sequence[PruningGroup]) -> int:
    size = groups[0].producers[0].places.shape[1]
    step = width_step(size)
    widest = max(int(_used(group).sum(1).max()) for group in groups)
    return min(size, max(1, math.ceil(widest / step)) * step)


def _filled(group: PruningGroup, width: int) -> Tensor:
    """Each head's channels, and as many dropped ones as bring it to that width."""
    used = _used(group)
    channels = torch.arange(used.numel(), device="cpu").view(used.shape)
    chosen = (~used).int().argsort(dim=1, stable=True)[:, :width]
    return channels.gather(1, chosen).flatten().sort().values


def of_heads(model: nn.Module, groups: Sequence[PruningGroup]) -> Iterator[list[Change]]:
    """As `of_neurons`. Without scores, as where positions rotate them, the values narrow alone."""
    *scores, values = groups
    (heads, size), width = values.producers[0].places.shape, _width(groups)
    if width == size:
        return
    kept = _kept_features({group: _filled(group, width) for group in groups})
    holders = _holders(model, [layer for group in groups[::-1] for layer in group.layers])
    if not scores:
        attention, name = holders[0], values.producers[0].layer.name.rpartition(".")[2]
        if "forward" not in vars(attention):
            forward = resizing.NarrowValues(attention, name, width)
            yield [Change(*kept, {attention: {"forward": forward}}, is_lopsided=True)]
        return
    # An attention that divides its scores by the root of its new width needs smaller queries. A
    # scale that it has stored must then follow the width too, as timm's can switch between the two.
    queries = scores[0].producers[0]
    scale = torch.ones(queries.layer.shape[0], dtype=torch.double, device="cpu")
    scale[queries.places] = math.sqrt(width / size)
    scales = {queries.layer: scale[kept[0][queries.layer]]}
    of_a_head = _renumbered(holders, _OF_A_HEAD, size, width)
    of_scores = _renumbered(holders, _OF_SCORES, size**-0.5, width**-0.5)
    may_switch = any(hasattr(holder, "fused_attn") for holder in holders)
    for names in (_OF_ALL_HEADS, None):
        of_all = _renumbered(holders, names, heads * size, heads * width)
        attributes = {holder: of_all[holder] | of_a_head[holder] for holder in holders}
        rescaled = Change(*kept, {x: attributes[x] | of_scores[x] for x in holders}, scales)
        yield [rescaled] if may_switch else [Change(*kept, attributes), rescaled]


class _Checker(Interceptor):
    def __init__(self, true: TrueRun, changes: Sequence[Change]) -> None:
        super().__init__(true.layers)
        self._changes = {x.consumer: (x, true.calls_of(x.consumer)) for x in changes}
        # In a plain stack, a consumer is the next change's producer.
        self._outputs = {layer: kept for x in changes for layer, kept in x.outputs.items()}
        self._follows_fused_attention = False
        self.errors = dict.fromkeys(changes, 0.0)

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self._follows_fused_attention |= func is functional.scaled_dot_product_attention
        return func(*args, **kwargs)

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        was_fused, self._follows_fused_attention = self._follows_fused_attention, False
        if layer not in self._changes:
            return super().on_layer(layer, input)
        change, calls = self._changes[layer]
        change.is_slower |= change.is_lopsided and was_fused
        true_input, true_output = next(calls)
        true_input = true_input[..., change.inputs]
        true_output = true_output[..., self._outputs.get(layer, slice(None))]
        is_used = map_of(layer.module, "cols") >= 0
        self.errors[change] = max(
            self.errors[change],
            relative_error(input[..., is_used], true_input[..., is_used]),
            relative_error(super().on_layer(layer, true_input), true_output),
        )
        return true_output


def _errors(true: TrueRun, changes: Sequence[Change]) -> dict[Change, float] | None:
    checker = _Checker(true, changes)
    with ExitStack() as undo:
        for change in changes:
            change.apply(Surgery(true.runner.model, undo))
        return checker.errors if true.is_repeated_by(checker) else None


def _holds(change: Change, error: float) -> bool:
    precision = torch.finfo(change.consumer.module.weight.dtype).eps
    return error <= max(1e-4, 4 * precision) and not change.is_slower


def _hold_together(true: TrueRun, changes: Sequence[Change]) -> bool:
    errors = _errors(true, changes)
    return errors is not None and all(_holds(*pair) for pair in errors.items())


def proved(true: TrueRun, options: Iterable[Iterator[list[Change]]]) -> list[Change]:
    """For each MLP or attention, the best of the first rivals of which any holds."""
    waiting, chosen = list(options), []
    while rounds := {ways: rivals for ways in waiting if (rivals := next(ways, None))}:
        errors: dict[Change, float] = {}
        for turn in range(max(map(len, rounds.values()))):
            changes = [rivals[turn] for rivals in rounds.values() if turn < len(rivals)]
            errors |= by_halves(partial(_errors, true), changes)
        for ways, rivals in rounds.items():
            least = min(errors[x] for x in rivals)  # several may be right, but for rounding
            best = next(x for x in rivals if errors[x] <= 2 * least + 1e-6)
            if _holds(best, errors[best]):
                chosen.append(best)
                waiting.remove(ways)
    if _hold_together(true, chosen):
        return chosen
    accepted: list[Change] = []  # some read the same attribute
    for change in chosen:
        if _hold_together(true, [*accepted, change]):
            accepted.append(change)
    return accepted
