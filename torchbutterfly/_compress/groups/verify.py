"""Finds pruning groups. A trace suggests them, and a random change that must cancel proves each."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._calibration.hooks import Interceptor
from torchbutterfly._calibration.offload import OffloadCache
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.tracing import MOST_PRODUCERS, Trace
from torchbutterfly._compress.groups.group import ChannelSlice, Kind, PruningGroup
from torchbutterfly._compress.groups.prune import changed_basis
from torchbutterfly._compress.groups.replay import TrueRun, by_halves
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.target_layers import TargetLayer


def _feeders(trace: Trace) -> dict[TargetLayer, list[TargetLayer]]:
    """Each layer whose input comes from a few layers that feed nothing else, and those layers."""
    found = {}
    for consumer, sources in trace.sources.items():
        members = [consumer, *sources]
        if (
            0 < len(sources) <= MOST_PRODUCERS
            and consumer not in sources
            and all(trace.readers[source] == {consumer} for source in sources)
            and not any(isinstance(layer.module, nn.Conv2d) for layer in members)
        ):
            found[consumer] = [layer for layer in trace.sources if layer in sources]
    return found


def _features(count: int) -> Tensor:
    return torch.arange(count, device="cpu")


def _neurons(consumer: TargetLayer, producers: Sequence[TargetLayer]) -> Iterator[PruningGroup]:
    width = consumer.shape[1]
    reading = ChannelSlice(consumer, _features(width).view(1, width, 1))
    sizes = [layer.shape[0] for layer in producers]
    if sizes in ([width], [width, width]):
        parts = tuple(ChannelSlice(layer, _features(width).view(width, 1)) for layer in producers)
        yield PruningGroup(Kind.NEURONS, parts, reading)
    if sizes == [2 * width]:  # gate and value in one layer: in halves, or in turns
        both = _features(2 * width)
        for halves in (both.view(2, width, 1), both.view(width, 2, 1).transpose(0, 1)):
            parts = tuple(ChannelSlice(producers[0], half) for half in halves)
            yield PruningGroup(Kind.NEURONS, parts, reading)


def _projections(
    producers: Sequence[TargetLayer], width: int, size: int
) -> Iterator[list[ChannelSlice]]:
    """The ways to read these layers' outputs as three projections, with heads of that size."""

    def ways(layer: TargetLayer, count: int) -> Iterator[list[ChannelSlice]]:
        features = _features(layer.shape[0])
        if len(features) % (count * size) == 0:
            yield [ChannelSlice(layer, places) for places in features.view(count, -1, size)]
            if count > 1:
                by_head = features.view(-1, count, size).unbind(1)
                yield [ChannelSlice(layer, places) for places in by_head]
        rest = len(features) - width  # fewer heads of keys and values than of queries
        if count == 3 and 0 < rest < 2 * width and rest % (2 * size) == 0:
            pieces = features.split([width, rest // 2, rest // 2])
            yield [ChannelSlice(layer, places.view(-1, size)) for places in pieces]

    for counts in itertools.product((1, 2, 3), repeat=len(producers)):
        if sum(counts) == 3:
            for choice in itertools.product(*map(ways, producers, counts)):
                yield [part for parts in choice for part in parts]


def _attentions(
    consumer: TargetLayer, producers: Sequence[TargetLayer], trace: Trace
) -> Iterator[tuple[PruningGroup, list[PruningGroup]]]:
    """Candidates for the values, each with those for the scores that it would leave."""
    width = consumer.shape[1]
    seen = set().union(*(trace.last_sizes[layer] for layer in producers))
    # Parts of a head would pass the proof for values too, so the largest size goes first.
    for size in sorted((size for size in seen if size > 1 and width % size == 0), reverse=True):
        for parts in _projections(producers, width, size):
            for values in reversed(parts):
                if width % values.places.numel() != 0:
                    continue
                copies = _features(width).view(len(values.places), -1, size).transpose(0, 1)
                first, second = (part for part in parts if part is not values)
                are_alike = first.places.shape == second.places.shape
                orders = [(first, second), (second, first)] if are_alike else []
                yield (
                    PruningGroup(Kind.VALUES, (values,), ChannelSlice(consumer, copies), consumer),
                    [PruningGroup(Kind.SCORES, pair, None, consumer) for pair in orders],
                )


class _Experiment(Interceptor):
    """Gives each group's heads a random basis, and shifts some of its channels.

    Of values and neurons, half the channels are spoiled, as dropping them would, and the others
    must not notice. Of scores, the keys get the dual basis and a shift, which softmax ignores and
    which tells them from the queries. With `cancels` false, the keys stay as they are.
    """

    def __init__(self, true: TrueRun, groups: Sequence[PruningGroup], cancels: bool) -> None:
        super().__init__(true.layers)
        self._calls = {group.last: true.calls_of(group.last) for group in groups}
        self._generator = torch.Generator().manual_seed(0)
        self._changes: dict[TargetLayer, list[tuple[Tensor, Tensor, Tensor]]] = defaultdict(list)
        self._expected: dict[TargetLayer, tuple[Tensor, Tensor]] = {}
        # For each input of a group's last layer: its squared error, and whether it must have none.
        self.errors = {g.last: torch.zeros(g.last.shape[1], device="cpu") for g in groups}
        self.checked = {g.last: _features(g.last.shape[1]) for g in groups}
        for group in groups:
            heads, size = group.producers[0].places.shape
            basis = self._draw(heads, size, size) / size**0.5
            if group.consumer is None:
                # Not a rotation alone, which a norm on queries and keys would let through.
                rotation = torch.linalg.qr(basis)[0]
                stretch = self._draw(heads, size, 1).tanh().exp2()
                self._change(group.producers[0], rotation * stretch, False)
                if cancels:
                    self._change(group.producers[1], rotation / stretch, True)
                continue
            basis = torch.ones_like(basis) if group.kind is Kind.NEURONS else basis
            order = torch.randperm(group.channels, generator=self._generator, device="cpu")
            spoiled = order.view(heads, size) % 2 > 0
            for part in group.producers:
                self._change(part, basis, spoiled)
            self._expected[group.last] = group.consumer.places, basis
            self.checked[group.last] = group.consumer.places[:, ~spoiled]

    def _draw(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, device="cpu")

    def _change(self, part: ChannelSlice, basis: Tensor, is_shifted: Tensor | bool) -> None:
        shift = torch.zeros(part.layer.shape[0], device="cpu")
        shift[part.places] = self._draw(*part.places.shape) * is_shifted
        self._changes[part.layer].append((part.places, basis, shift))

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        if layer in self._calls:
            true, output = next(self._calls[layer])
            if layer in self._expected:
                true = changed_basis(true, *self._expected[layer])
            error = (upcast(input) - true).reshape(-1, input.shape[-1])
            self.errors[layer] += error.square().sum(0).cpu()
        else:
            output = super().on_layer(layer, input)
        for places, basis, shift in self._changes[layer]:
            shift = upcast(output).square().mean().sqrt() * shift.to(output.device)
            output = (changed_basis(output, places, basis) + shift).to(output.dtype)
        return output


def _errors(true: TrueRun, groups: Sequence[PruningGroup]) -> dict[PruningGroup, float] | None:
    """Each as a share of what a failure would give. The groups are of one kind."""
    test = _Experiment(true, groups, True)
    control = _Experiment(true, groups, False) if groups[0].kind is Kind.SCORES else test
    if not all(map(true.is_repeated_by, {test, control})):
        return None
    errors = {layer: x[test.checked[layer]].sum() for layer, x in test.errors.items()}
    return {g: float(errors[g.last] / control.errors[g.last].sum()) ** 0.5 for g in groups}


def _first_holding(
    true: TrueRun, candidates: Iterable[Iterable[PruningGroup]]
) -> dict[TargetLayer, PruningGroup]:
    """Of each list of candidates, by its last layer."""
    coarsest = max(torch.finfo(layer.module.weight.dtype).eps for layer in true.layers)
    proved: dict[TargetLayer, PruningGroup] = {}
    for turn in itertools.zip_longest(*candidates):
        claims = [group for group in turn if group and group.last not in proved]
        for group, error in by_halves(partial(_errors, true), claims).items():
            # No looser: heads that attend nearly alike would pass as one wide head.
            if error < max(2e-3, (4 if group.kind is Kind.SCORES else 1) * coarsest):
                proved[group.last] = group
    return proved


def all_groups(
    runner: Runner, trace: Trace, batch: Any, offload: OffloadCache
) -> tuple[list[list[PruningGroup]], TrueRun]:
    """Those of each MLP or attention, in the order of their layers, and scores before values."""
    feeders = _feeders(trace)
    true = TrueRun(runner, batch, list(trace.sources), feeders, offload)
    if not feeders:
        return [], true
    attentions = {last: dict(_attentions(last, rest, trace)) for last, rest in feeders.items()}
    values = _first_holding(true, attentions.values())
    scores = _first_holding(true, (attentions[last][group] for last, group in values.items()))
    mlps = (_neurons(last, rest) for last, rest in feeders.items() if last not in values)
    kinds = scores, values, _first_holding(true, mlps)
    found = ([proved[last] for proved in kinds if last in proved] for last in feeders)
    return [groups for groups in found if groups], true


def find_groups(
    runner: Runner, trace: Trace, batch: Any, offload: OffloadCache
) -> list[PruningGroup]:
    """Those that share no layer with an earlier MLP or attention, as they may in a stack."""
    found: list[PruningGroup] = []
    taken: set[TargetLayer] = set()
    for groups in all_groups(runner, trace, batch, offload)[0]:
        if taken.isdisjoint(members := [groups[0].last, *trace.sources[groups[0].last]]):
            found += groups
            taken.update(members)
    return found
