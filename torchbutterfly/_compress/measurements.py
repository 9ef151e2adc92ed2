"""What the gradients show of each layer. It holds for every size that the model may be given."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from torchbutterfly._calibration import data
from torchbutterfly._compress import records
from torchbutterfly._compress.cache import Journal
from torchbutterfly._compress.groups.activation import Activation
from torchbutterfly._compress.groups.group import Kind
from torchbutterfly._compress.identity import depend_on_outputs
from torchbutterfly._compress.settings import LEAST_SAMPLES, Measuring
from torchbutterfly._compress.statistics.capture import Request
from torchbutterfly._compress.statistics.fisher import Fisher, measure_fisher
from torchbutterfly._compress.statistics.rows import lenders
from torchbutterfly._compress.statistics.views import can_have_views, with_views
from torchbutterfly._compress.workspace import Block, Workspace, blocks_of
from torchbutterfly._model.selection import why_never_called
from torchbutterfly._model.target_layers import TargetLayer


@dataclass(frozen=True)
class Measurements:
    """Of the dense model.

    Attributes:
        batches: the training samples, in the pieces that `Fisher.rows` counts by.
        ranking_batches: how many of the first of them rank the channels.
        for_trials: others of them, the last first, and no views.
        fisher: of the layers that the output depends on, in the order that they run.
        unseen: why each other layer is left out.
    """

    batches: list[Any]
    ranking_batches: int
    for_trials: list[Any]
    fisher: dict[TargetLayer, Fisher]
    unseen: dict[TargetLayer, str]
    blocks: list[Block]
    activations: dict[TargetLayer, Activation]

    def is_data_free(self, layer: TargetLayer) -> bool:
        """Whether it is to be fitted from its weights alone."""
        return self.fisher[layer].fallback_variance is not None

    @functools.cached_property
    def routes(self) -> bool:
        """Whether batches of one shape give some layer different numbers of rows."""
        shapes, counts = list(map(data.shapes_of, self.batches)), defaultdict(set)
        for layer, found in self.fisher.items():
            for batch, shape in enumerate(shapes):
                counts[layer, shape].add(sum(x.count for x in found.rows.get(batch, ())))
        return any(len(seen) > 1 for (_, shape), seen in counts.items() if shape)

    def request(
        self, layers: Iterable[TargetLayer], inputs_only: Collection[TargetLayer], batch: int
    ) -> Request:
        rows = {layer: self.fisher[layer].rows.get(batch, []) for layer in layers}
        return Request(rows, inputs_only)


def count_for(batches: list[Any], share: float) -> int:
    """How many of the first batches hold that share of the samples, or the least that will do."""
    sums = list(itertools.accumulate(data.sample_count(batch) or 1 for batch in batches))
    return min(bisect.bisect_left(sums, max(share * sums[-1], LEAST_SAMPLES)) + 1, len(batches))


def count_views(work: Workspace, measuring: Measuring) -> int:
    samples = sum(work.processes.gather(data.total(work.splits.train)))
    return measuring.views_for(work.layers, samples) if can_have_views(work.splits.train) else 0


def _fisher(
    work: Workspace, batches: list[Any], least: int, rows: float, journal: Journal
) -> dict[TargetLayer, Fisher]:
    # Each neuron has a gate of its own, which leaves their gradients nearly uncorrelated.
    neurons = (group for group in work.groups if group.kind is Kind.NEURONS)
    diagonal = {part.layer for group in neurons for part in group.producers}
    fisher, was_kept = journal.step(
        "fisher",
        lambda: measure_fisher(work, work.layers, diagonal, batches, least, rows),
        records.of_fisher,
        functools.partial(records.fisher_from, work),
    )
    if was_kept:
        work.progress.skip()
    choices = [found.rows for found in fisher.values()]
    for borrower, lender in lenders(work.runner.model, batches, range(least), choices).items():
        for by_batch in choices:
            by_batch[borrower] = by_batch.get(lender, [])
    return fisher


def measure(work: Workspace, measuring: Measuring, journal: Journal) -> Measurements:
    # The samples may come sorted, and some steps take only the first of them.
    batches = work.in_pieces(work.splits.train)
    batches = random.Random(0).sample(batches, len(batches))
    used = count_for(batches, measuring.used)
    # Trials need some that the ranking has not seen.
    ranking = min(count_for(batches, measuring.ranking), math.ceil(used / 2))
    with_gradients = count_for(batches, measuring.with_gradients)
    for_trials = batches[ranking:used][::-1] or batches
    batches = with_views(batches[:used], count_views(work, measuring))
    if journal.keeps:
        with work.progress.part(0.25):
            depend_on_outputs(work, journal, batches)
    reached = _fisher(work, batches, with_gradients, measuring.rows, journal)
    fisher = {layer: found for layer, found in reached.items() if found.energy > 0}
    if not fisher:
        raise ValueError(
            "the calibration batches reach none of the selected layers, or the output does "
            "not depend on them: check include, and that forward runs the model it is given. "
            "Layers whose weights are only read can be compressed with calibration=None"
        )
    unseen = {x: _why_unseen(work, x, x in reached) for x in work.layers if x not in fisher}
    data_free = {layer for layer, found in fisher.items() if found.fallback_variance is not None}
    groups = [group for group in work.groups if data_free.isdisjoint(group.layers)]
    activations = {
        layer: activation
        for layer, activation in work.activations.items()
        if data_free.isdisjoint((layer, *activation.producers))
    }
    blocks = blocks_of(work.runner.model, list(fisher), groups, work.shared_inputs)
    return Measurements(batches, ranking, for_trials, fisher, unseen, blocks, activations)


def _why_unseen(work: Workspace, layer: TargetLayer, is_reached: bool) -> str:
    if is_reached:
        return (
            "no gradient reaches it: the output that is preserved does not depend on it, or "
            "only through a step such as argmax"
        )
    return why_never_called(work.read.get(layer.name))
