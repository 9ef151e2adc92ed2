"""What a look at two samples shows of a model, before the long work starts."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchbutterfly._calibration import data
from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._calibration.tracing import Trace
from torchbutterfly._compress.groups.activation import Activation, record_activations
from torchbutterfly._compress.groups.branches import never_run, without_idle_branches
from torchbutterfly._compress.groups.group import ChannelSlice, PruningGroup, Unit, units_of
from torchbutterfly._compress.groups.verify import find_groups
from torchbutterfly._compress.statistics.sequential import (
    CachePolicy,
    Stream,
    cheapest_policy,
    outer_blocks,
)
from torchbutterfly._model.target_layers import TargetLayer

# Batches are cut so that no layer's output has more values than this. Larger tensors cost memory,
# and time too, since the allocator returns each to the system.
_VALUES_IN_A_TENSOR = 5 << 20
# Nor more rows than this, which keeps a narrow model's activations in the CPU's cache.
ROWS_IN_A_TENSOR = 3200


@dataclass(frozen=True)
class Block:
    """Units whose statistics are held at the same time: those of one block of the model."""

    units: list[Unit]
    # Its layers in the order that they run. Those with the same input make one stage.
    stages: list[list[TargetLayer]]

    @property
    def layers(self) -> list[TargetLayer]:
        return [layer for stage in self.stages for layer in stage]

    @property
    def size(self) -> int:
        return sum(layer.size for layer in self.layers)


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
        shared_inputs: for a layer that has the same input as the one just before it, that one.
        read: by a layer's name, what the model does with its weight other than multiply by it.
        idle: layers that are not selected and never run, but may feed or read one that is.
        largest_input: the most values that a batch should hold.
    """

    layers: Sequence[TargetLayer]
    groups: list[PruningGroup]
    activations: dict[TargetLayer, Activation]
    shared_inputs: dict[TargetLayer, TargetLayer]
    read: dict[str, str]
    idle: list[str]
    policy: CachePolicy | None
    largest_input: float

    def in_pieces(self, batches: list[Any]) -> list[Any]:
        return data.in_pieces(batches, self.largest_input) if self.can_split else batches

    def stream(
        self, layers: Collection[TargetLayer], batches: Sequence[Any], revisits: bool = False
    ) -> Stream:
        return Stream(self, layers, batches, self.policy, revisits)


def survey(calibration: Calibration, layers: Sequence[TargetLayer], prunes: bool) -> Workspace:
    runner, probe, processes = calibration.runner, calibration.probe, calibration.processes
    own = calibration.splits.train + calibration.splits.test
    if processes.gather(list(map(data.sample_count, own))) == [[1]]:
        raise ValueError(
            "calibration holds one sample, which is too few to fit a model and judge it: pass "
            "about a thousand. To project the weights alone, give compress calibration=None"
        )
    with processes.together():
        trace = Trace.of(runner, layers, probe)
        groups = find_groups(runner, trace, probe, calibration.offload) if prunes else []
        groups, branches = without_idle_branches(groups, runner, probe)
        selected = {layer.name for layer in layers}
        others = (layer for layer in branches if layer.name not in selected)
        idle = [layer.name for layer in never_run(others, runner, calibration.splits.train)]
        blocks = blocks_of(runner.model, list(trace.sources), groups, {})
        policy = cheapest_policy(calibration, [block.layers for block in blocks])
    by_name = {layer.name: layer for layer in layers}
    read = processes.gather({layer.name: how for layer, how in trace.read.items()})[0]
    groups = _of_first_process(groups, by_name, processes)
    groups = [group for group in groups if not any(x.name in read for x in group.layers)]
    with processes.together():
        activations = record_activations(runner, groups, probe)
    confirmed = set.intersection(*processes.gather({layer.name for layer in activations}))
    pairs = processes.gather([(a.name, b.name) for a, b in trace.shared_inputs.items()])[0]
    if policy is None and len(blocks) > 1:
        warnings.warn(
            "this model's blocks cannot be resumed from their outputs, so calibration runs it "
            f"from the start for each of {len(trace.sources)} layers. That is slow: fewer "
            "samples, or a narrower include, would shorten it",
            stacklevel=3,
        )
    probes = min(_VALUES_IN_A_TENSOR / trace.most_values, ROWS_IN_A_TENSOR / trace.most_rows)
    return Workspace(
        **vars(calibration),
        layers=layers,
        groups=groups,
        activations={layer: a for layer, a in activations.items() if layer.name in confirmed},
        shared_inputs={by_name[a]: by_name[b] for a, b in pairs},
        read=read,
        idle=idle,
        policy=policy,
        largest_input=probes * data.input_size(probe),
    )


def _of_first_process(
    groups: list[PruningGroup], by_name: Mapping[str, TargetLayer], processes: ProcessGroup
) -> list[PruningGroup]:
    def named(part: ChannelSlice) -> tuple[str, Tensor]:
        return part.layer.name, part.places

    records = [
        (
            group.kind,
            list(map(named, group.producers)),
            named(group.consumer) if group.consumer else None,
            group.attention.name if group.attention else None,
        )
        for group in groups
    ]
    shared = []
    for kind, producers, consumer, attention in processes.gather(records)[0]:
        parts = tuple(ChannelSlice(by_name[name], places) for name, places in producers)
        reading = None if consumer is None else ChannelSlice(by_name[consumer[0]], consumer[1])
        output = None if attention is None else by_name[attention]
        shared.append(PruningGroup(kind, parts, reading, output))
    return shared
