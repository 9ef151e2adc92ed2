"""The couplings that a trace allows, likeliest first. Proofs decide which of them hold."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchbutterfly._compress.units.tracing import MOST_PRODUCERS, Trace
from torchbutterfly._compress.units.unit import Coupling, Kind, Part
from torchbutterfly._models.sites import Site


def funnels(trace: Trace) -> dict[Site, list[Site]]:
    """Each layer whose input comes from a few layers that feed nothing else, and those layers."""
    found = {}
    for consumer, sources in trace.sources.items():
        members = [consumer, *sources]
        if (
            0 < len(sources) <= MOST_PRODUCERS
            and consumer not in sources
            and all(trace.readers[source] == {consumer} for source in sources)
            and not any(isinstance(site.module, nn.Conv2d) for site in members)
        ):
            found[consumer] = [site for site in trace.sources if site in sources]
    return found


def _features(count: int) -> Tensor:
    return torch.arange(count, device="cpu")


def neurons(consumer: Site, producers: Sequence[Site]) -> Iterator[Coupling]:
    width = consumer.shape[1]
    reading = Part(consumer, _features(width).view(1, width, 1))
    sizes = [site.shape[0] for site in producers]
    if sizes in ([width], [width, width]):
        parts = tuple(Part(site, _features(width).view(width, 1)) for site in producers)
        yield Coupling(Kind.NEURONS, parts, reading)
    if sizes == [2 * width]:  # gate and value in one layer: in halves, or in turns
        both = _features(2 * width)
        for halves in (both.view(2, width, 1), both.view(width, 2, 1).transpose(0, 1)):
            yield Coupling(Kind.NEURONS, tuple(Part(producers[0], h) for h in halves), reading)


def _projections(producers: Sequence[Site], width: int, size: int) -> Iterator[list[Part]]:
    """The ways to read these layers' outputs as three projections, with heads of that size."""

    def ways(site: Site, count: int) -> Iterator[list[Part]]:
        features = _features(site.shape[0])
        if len(features) % (count * size) == 0:
            yield [Part(site, places) for places in features.view(count, -1, size)]
            if count > 1:
                yield [Part(site, places) for places in features.view(-1, count, size).unbind(1)]
        rest = len(features) - width  # fewer heads of keys and values than of queries
        if count == 3 and 0 < rest < 2 * width and rest % (2 * size) == 0:
            pieces = features.split([width, rest // 2, rest // 2])
            yield [Part(site, places.view(-1, size)) for places in pieces]

    for counts in itertools.product((1, 2, 3), repeat=len(producers)):
        if sum(counts) == 3:
            for choice in itertools.product(*map(ways, producers, counts)):
                yield [part for parts in choice for part in parts]


def attentions(
    consumer: Site, producers: Sequence[Site], trace: Trace
) -> Iterator[tuple[Coupling, list[Coupling]]]:
    """Proposals for the values, each with those for the scores that it would leave."""
    width = consumer.shape[1]
    seen = set().union(*(trace.last_sizes[site] for site in producers))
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
                    Coupling(Kind.VALUES, (values,), Part(consumer, copies)),
                    [Coupling(Kind.SCORES, pair, None) for pair in orders if are_alike],
                )
