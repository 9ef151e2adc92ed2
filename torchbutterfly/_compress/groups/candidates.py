"""The groups that a trace allows, likeliest first. `verify` decides which of them hold."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchbutterfly._calibration.tracing import MOST_PRODUCERS, Trace
from torchbutterfly._compress.groups.group import ChannelSlice, Kind, PruningGroup
from torchbutterfly._model.target_layers import TargetLayer


def feeders(trace: Trace) -> dict[TargetLayer, list[TargetLayer]]:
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


def neurons(consumer: TargetLayer, producers: Sequence[TargetLayer]) -> Iterator[PruningGroup]:
    width = consumer.shape[1]
    reading = ChannelSlice(consumer, _features(width).view(1, width, 1))
    sizes = [layer.shape[0] for layer in producers]
    if sizes in ([width], [width, width]):
        parts = tuple(ChannelSlice(layer, _features(width).view(width, 1)) for layer in producers)
        yield PruningGroup(Kind.NEURONS, parts, reading)
    if sizes == [2 * width]:  # gate and value in one layer: in halves, or in turns
        both = _features(2 * width)
        for halves in (both.view(2, width, 1), both.view(width, 2, 1).transpose(0, 1)):
            yield PruningGroup(
                Kind.NEURONS, tuple(ChannelSlice(producers[0], h) for h in halves), reading
            )


def _projections(
    producers: Sequence[TargetLayer], width: int, size: int
) -> Iterator[list[ChannelSlice]]:
    """The ways to read these layers' outputs as three projections, with heads of that size."""

    def ways(layer: TargetLayer, count: int) -> Iterator[list[ChannelSlice]]:
        features = _features(layer.shape[0])
        if len(features) % (count * size) == 0:
            yield [ChannelSlice(layer, places) for places in features.view(count, -1, size)]
            if count > 1:
                yield [
                    ChannelSlice(layer, places)
                    for places in features.view(-1, count, size).unbind(1)
                ]
        rest = len(features) - width  # fewer heads of keys and values than of queries
        if count == 3 and 0 < rest < 2 * width and rest % (2 * size) == 0:
            pieces = features.split([width, rest // 2, rest // 2])
            yield [ChannelSlice(layer, places.view(-1, size)) for places in pieces]

    for counts in itertools.product((1, 2, 3), repeat=len(producers)):
        if sum(counts) == 3:
            for choice in itertools.product(*map(ways, producers, counts)):
                yield [part for parts in choice for part in parts]


def attentions(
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
                orders = [(first, second), (second, first)]
                are_alike = first.places.shape == second.places.shape
                yield (
                    PruningGroup(Kind.VALUES, (values,), ChannelSlice(consumer, copies), consumer),
                    [
                        PruningGroup(Kind.SCORES, pair, None, consumer)
                        for pair in orders
                        if are_alike
                    ],
                )
