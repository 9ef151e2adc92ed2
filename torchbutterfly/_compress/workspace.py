"""What a look at two samples shows of a model, before the long work starts."""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from torchbutterfly._calibration import data
from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._calibration.offload import room_on
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.setup import Calibration, calibrating
from torchbutterfly._calibration.tracing import Trace
from torchbutterfly._compress.cache import Cache, checked_folder
from torchbutterfly._compress.checks import Selection
from torchbutterfly._compress.groups.activation import Activation, record_activations
from torchbutterfly._compress.groups.branches import never_run, without_idle_branches
from torchbutterfly._compress.groups.group import PruningGroup, Unit, units_of
from torchbutterfly._compress.groups.verify import find_groups
from torchbutterfly._compress.statistics.stream import (
    CachePolicy,
    Evaluator,
    Stream,
    cheapest_policy,
    outer_blocks,
)
from torchbutterfly._model.batches import checked_batches
from torchbutterfly._model.selection import NEVER_REACHED
from torchbutterfly._model.target_layers import TargetLayer

# Batches are cut so that no layer's output has more values than this. Larger tensors cost memory,
# and time too, since the allocator returns each to the system.
_VALUES_IN_A_TENSOR = 5 << 20
# Nor more rows than this, which keeps a narrow model's activations in the CPU's cache.
_ROWS_IN_A_TENSOR = 3200
# Both are for a CPU, which has this much room for tensors that wait. They grow with a device's,
# while that leaves enough pieces to cross-validate on, and to keep some from the ranking.
_ROOM_OF_A_CPU, _LEAST_PIECES = 1 << 30, 8


@dataclass(frozen=True)
class Block:
    """Units whose statistics are held at the same time: those of one block of the model."""

    units: list[Unit]
    # Its layers in the order that they run. Those with the same input make one stage.
    stages: list[list[TargetLayer]]

    @property
    def layers(self) -> list[TargetLayer]:
        return [layer for stage in self.stages for layer in stage]


def blocks_of(
    model: nn.Module,
    layers: Sequence[TargetLayer],
    groups: Sequence[PruningGroup],
    shared_inputs: Mapping[TargetLayer, TargetLayer],
) -> list[Block]:
    # Outer blocks come first, so each module ends with its innermost one.
    home = {module: block for block in outer_blocks(model) for module in block.modules()}
    units = units_of(layers, groups)
    blocks = []
    for _, run in itertools.groupby(units, lambda unit: home.get(unit.layers[0].module, unit)):
        members = list(run)
        own = {layer for unit in members for layer in unit.layers}
        stages: list[list[TargetLayer]] = []
        for layer in filter(own.__contains__, layers):
            if stages and shared_inputs.get(layer) is stages[-1][-1]:
                stages[-1].append(layer)
            else:
                stages.append([layer])
        blocks.append(Block(members, stages))
    return blocks


@dataclass(frozen=True)
class Workspace(Calibration):
    """The same on every process, but for the samples.

    Attributes:
        activations: the function inside each MLP, by the layer that follows it.
        largest_input: the most values that a batch should hold.
    """

    selection: Selection
    trace: Trace
    groups: list[PruningGroup]
    activations: dict[TargetLayer, Activation]
    policy: CachePolicy | None
    largest_input: float
    cache: Cache

    def in_pieces(self, batches: list[Any]) -> list[Any]:
        return data.in_pieces(batches, self.largest_input) if self.can_split else batches

    def evaluator(self, batches: list[Any]) -> Evaluator:
        return Evaluator(Stream(self, self.selection.layers, self.in_pieces(batches), self.policy))


@contextmanager
def surveying(
    runner: Runner,
    calibration: Iterable[Any],
    selection: Selection,
    validation: Iterable[Any] | bool = False,
    cache: object = None,
    progress: bool | None = None,
    processes: ProcessGroup | None = None,
) -> Iterator[Workspace]:
    """`validation` holds batches to choose a size by, or says whether to set some aside."""
    folder, processes = checked_folder(cache), processes or ProcessGroup(False, False)
    sets_aside = validation is True
    with calibrating(runner, calibration, processes, progress, validates=sets_aside) as samples:
        splits = samples.splits
        if processes.gather(list(map(data.sample_count, splits.train + splits.test))) == [[1]]:
            raise ValueError(
                "calibration holds one sample, which is too few to fit a model and judge it: pass "
                "about a thousand. To project the weights alone, give compress calibration=None"
            )
        if not isinstance(validation, bool):
            splits.validation = data.read_batches(checked_batches(validation, "validation"))
        # All ranks look at the first one's samples, so that they find the same.
        samples = dataclasses.replace(samples, probe=processes.gather(samples.probe)[0])
        yield _survey(samples, selection, folder)


def _largest_input(samples: Calibration, trace: Trace, layers: Sequence[TargetLayer]) -> float:
    probes = min(_VALUES_IN_A_TENSOR / trace.most_values, _ROWS_IN_A_TENSOR / trace.most_rows)
    on_a_cpu = probes * data.input_size(samples.probe)
    growth = min(room_on(layer.matrix.device) for layer in layers) / _ROOM_OF_A_CPU
    whole = sum(map(data.input_size, samples.splits.train))
    return max(on_a_cpu, min(growth * on_a_cpu, whole / _LEAST_PIECES))


def _survey(samples: Calibration, selection: Selection, folder: Path | None) -> Workspace:
    runner, probe, layers = samples.runner, samples.probe, selection.layers
    trace = Trace.of(runner, layers, probe)
    groups = [] if selection.given else find_groups(runner, trace, probe, samples.offload)
    groups, branches = without_idle_branches(groups, runner, probe)
    groups = [group for group in groups if trace.read.keys().isdisjoint(group.layers)]
    activations = record_activations(runner, groups, probe)
    found = [[x.name for x in group.layers] for group in groups], [x.name for x in activations]
    samples.processes.check_same(found)

    # A layer that is not selected, and never runs, may yet feed or read one that is.
    selected = {layer.name for layer in layers}
    others = (layer for layer in branches if layer.name not in selected)
    idle = dict.fromkeys(never_run(others, runner, samples.splits.train), NEVER_REACHED)

    blocks = blocks_of(runner.model, list(trace.sources), groups, {})
    policy = cheapest_policy(samples, [block.layers for block in blocks])
    if policy is None and len(blocks) > 1:
        warnings.warn(
            "this model's blocks cannot be resumed from their outputs, so calibration runs it "
            f"from the start for each of {len(trace.sources)} layers. That is slow: fewer "
            "samples, or a narrower include, would shorten it",
            stacklevel=5,
        )
    return Workspace(
        **vars(samples),
        selection=selection.without(idle),
        trace=trace,
        groups=groups,
        activations=activations,
        policy=policy,
        largest_input=_largest_input(samples, trace, layers),
        cache=Cache(folder, samples, layers).depending_on([found]),
    )
