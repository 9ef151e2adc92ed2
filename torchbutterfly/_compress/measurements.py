"""What the dense model shows of each layer. It holds for every size that the model may be given."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torchbutterfly._calibration import data
from torchbutterfly._compress.allocate.fronts import Saliency
from torchbutterfly._compress.cache import Cache
from torchbutterfly._compress.checks import Selection
from torchbutterfly._compress.groups.activation import Activation
from torchbutterfly._compress.groups.group import Kind
from torchbutterfly._compress.settings import Measuring
from torchbutterfly._compress.statistics.fisher import Fisher, measure_fisher
from torchbutterfly._compress.statistics.rows import RowChoice, templates_for
from torchbutterfly._compress.workspace import Block, Workspace, blocks_of
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.batches import tensors_in
from torchbutterfly._model.selection import why_never_called
from torchbutterfly._model.target_layers import TargetLayer

# However low the effort, a step takes this many samples if there are so many.
_LEAST_SAMPLES = 128
_NO_GRADIENT = (
    "no gradient reaches it: the output that is preserved does not depend on it, or only through "
    "a step such as argmax"
)


@dataclass(frozen=True)
class Measurements:
    """Of the layers that the output depends on. `selection` says why each other one is left out.

    Attributes:
        batches: the training samples, in the pieces that `Fisher.rows` counts by.
        ranking_batches: how many of the first of them rank the channels.
        for_trials: the others, the last first.
        fisher: in the order that the layers run.
        cache: for the steps that build on these measurements.
    """

    selection: Selection
    batches: list[Any]
    ranking_batches: int
    for_trials: list[Any]
    fisher: dict[TargetLayer, Fisher]
    blocks: list[Block]
    activations: dict[TargetLayer, Activation]
    cache: Cache
    saliencies: Sequence[Saliency] = ()

    def is_data_free(self, layer: TargetLayer) -> bool:
        """Whether it is to be fitted from its weights alone."""
        return self.fisher[layer].fallback_variance is not None


def count_for(batches: list[Any], share: float) -> int:
    """How many of the first batches hold that share of the samples, or the least that will do."""
    sums = list(itertools.accumulate(data.sample_count(batch) or 1 for batch in batches))
    return min(bisect.bisect_left(sums, max(share * sums[-1], _LEAST_SAMPLES)) + 1, len(batches))


def _fisher(
    work: Workspace, batches: list[Any], least: int, cache: Cache
) -> dict[TargetLayer, Fisher]:
    """Each layer has an entry of its own in the cache, since together they may not fit in RAM."""
    # Each neuron has a gate of its own, which leaves their gradients nearly uncorrelated.
    neurons = (group for group in work.groups if group.kind is Kind.NEURONS)
    diagonal = {part.layer for group in neurons for part in group.producers}
    measured = functools.cache(
        lambda: measure_fisher(work, work.selection.layers, diagonal, batches, least)
    )

    def entry(layer: TargetLayer) -> Fisher:
        return cache.step("fisher", lambda: measured().pop(layer), Fisher, RowChoice)

    fisher = {layer: entry(layer) for layer in cache.step("fisher", lambda: list(measured()))}
    choices = [fisher[layer].rows if layer in fisher else {} for layer in work.selection.layers]
    for batch, template in templates_for(work.runner.model, batches, least, choices).items():
        for by_batch in choices:
            by_batch[batch] = by_batch.get(template, [])
    return fisher


def measure_gradients(work: Workspace, measuring: Measuring) -> Measurements:
    # The samples may come sorted, and some steps take only the first of them.
    batches = work.in_pieces(work.splits.train)
    batches = random.Random(0).sample(batches, len(batches))
    used, with_gradients = (
        count_for(batches, x) for x in (measuring.used, measuring.with_gradients)
    )
    # Trials need some that the ranking has not seen.
    ranking = min(count_for(batches, measuring.ranking), math.ceil(used / 2))
    batches = batches[:used]

    def facts() -> Iterator[object]:
        """The outputs show what weights do not: a config, hooks, code, and samples of any type."""
        yield measuring, ranking, with_gradients, data.total(work.splits.train)
        for batch in tracked(batches, "identifying the model", work.progress):
            yield from (*tensors_in(batch), work.runner.marked(batch))

    cache = work.cache.depending_on(facts())
    reached = _fisher(work, batches, with_gradients, cache)
    fisher = {layer: found for layer, found in reached.items() if found.energy > 0}
    if not fisher:
        raise ValueError(
            "the calibration batches reach none of the selected layers, or the output does "
            "not depend on them: check include, and that forward runs the model it is given. "
            "Layers whose weights are only read can be compressed with calibration=None"
        )
    unseen = {
        layer: _NO_GRADIENT if layer in reached else why_never_called(work.trace.read.get(layer))
        for layer in work.selection.layers
        if layer not in fisher
    }
    data_free = {layer for layer, found in fisher.items() if found.fallback_variance is not None}
    groups = [group for group in work.groups if data_free.isdisjoint(group.layers)]
    activations = {
        last: activation
        for last, activation in work.activations.items()
        if data_free.isdisjoint((last, *activation.producers))
    }
    blocks = blocks_of(work.runner.model, list(fisher), groups, work.trace.shared_inputs)
    selection, for_trials = work.selection.without(unseen), batches[ranking:][::-1] or batches
    return Measurements(selection, batches, ranking, for_trials, fisher, blocks, activations, cache)
