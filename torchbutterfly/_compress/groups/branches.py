"""Leaves out the groups that a branch may share in, if that branch did not run.

A group is verified on one run. A layer that only other inputs reach, such as Longformer's for
global attention, would go on in the old basis.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from torch import nn

from torchbutterfly._calibration.hooks import InputWatcher
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._compress.groups.group import PruningGroup
from torchbutterfly._model.target_layers import TargetLayer, followed_layers


def _may_share(model: nn.Module, group: PruningGroup, idle: TargetLayer) -> bool:
    paths = [layer.name.split(".") for layer in (group.last, *group.layers)]
    levels = zip(*paths, strict=False)
    home = [parts[0] for parts in itertools.takewhile(lambda x: len(set(x)) == 1, levels)]
    if idle.name.split(".")[: len(home)] != home:
        return False
    # Experts in lists each have a last layer of their own.
    holder = model.get_submodule(".".join(paths[0][:-1]))
    if len(paths[0]) > len(home) + 1 and isinstance(holder, nn.ModuleList):
        return False
    made = {part.layer.shape[0] for part in group.producers}
    return idle.shape[0] in made or (bool(home) and idle.shape[1] == group.last.shape[1])


def never_run(
    layers: Iterable[TargetLayer], runner: Runner, batches: Iterable[Any]
) -> list[TargetLayer]:
    idle = dict.fromkeys(layers)
    for batch in batches:
        if idle:
            InputWatcher(list(idle), lambda layer, _: idle.pop(layer, None)).run(runner, batch)
    return list(idle)


def without_idle_branches(
    groups: Sequence[PruningGroup], runner: Runner, batch: Any
) -> tuple[list[PruningGroup], list[TargetLayer]]:
    """Also gives the layers of those branches."""
    idle = never_run(followed_layers(runner.model) if groups else [], runner, [batch])
    sharing = {g: [layer for layer in idle if _may_share(runner.model, g, layer)] for g in groups}
    branches = dict.fromkeys(itertools.chain.from_iterable(sharing.values()))
    return [group for group in groups if not sharing[group]], list(branches)
