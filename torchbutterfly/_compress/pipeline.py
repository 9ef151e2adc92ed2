"""The loop that fits a model, block by block.

Two streams of the same batches go through the model, one dense and one compressed so far. Each
layer is fitted to give the dense stream's outputs from the compressed stream's inputs.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping

from torch import nn

from torchbutterfly._compress import records
from torchbutterfly._compress.allocate.plan import Plan
from torchbutterfly._compress.cache import Journal
from torchbutterfly._compress.finetune import finetune
from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.measurements import Measurements
from torchbutterfly._compress.reconstruct import fit_from_weights, only_pruned, reconstruct
from torchbutterfly._compress.settings import Effort
from torchbutterfly._compress.targets import Targets
from torchbutterfly._compress.workspace import Block, Workspace
from torchbutterfly._model.target_layers import TargetLayer

# Of a block's time, the share that the dense stream takes. Of a stage's, those of its steps.
_DENSE_SHARE = 0.3
_OBSERVING, _RECONSTRUCTING = 0.45, 0.35


def fit_in_order(
    work: Workspace, measured: Measurements, plan: Plan, effort: Effort, journal: Journal
) -> dict[TargetLayer, Fit]:
    fits: dict[TargetLayer, Fit] = {}
    replacements: dict[TargetLayer, nn.Module] = {}
    progress = work.progress
    dense = work.stream(measured.fisher, measured.batches)
    compressed = work.stream(measured.fisher, measured.batches, revisits=True)
    compressed.advance(layer for layer in measured.fisher if layer not in plan)

    def swap(new: Mapping[TargetLayer, Fit]) -> None:
        for layer, fit in new.items():
            replacements[layer] = module = fit.replacement(layer)
            fits[layer] = dataclasses.replace(fit, matrix=module.matrix)  # one copy will do

    def fit_block(block: Block) -> dict[TargetLayer, Fit]:
        pruned = {x: plan[x].pruned for x in block.layers if x in plan and x not in fits}
        with progress.part(_DENSE_SHARE):
            targets = Targets.record(work, measured, effort, dense, pruned)
        # A group's layers must lose their channels together, before each is fitted in its turn.
        swap(only_pruned(pruned.values()))
        stages = [[layer for layer in stage if layer in pruned] for stage in block.stages]
        fitted: set[TargetLayer] = set()
        for stage in progress.each(list(filter(None, stages))):
            with progress.part(_OBSERVING):
                statistics = targets.observe(compressed, stage, replacements)
            with progress.part(_RECONSTRUCTING):
                swap(reconstruct(work, measured, plan, statistics, effort))
            swap(finetune(work, measured, plan, statistics, fits, effort))
            fitted.update(stage)
            compressed.advance(fitted - targets.awaiting_finetuning())
        return {layer: fits[layer] for layer in pruned}

    swap(fit_from_weights(work, {x: plan[x] for x in plan if measured.is_data_free(x)}))
    summaries = [(layer.name, own.summary()) for layer, own in plan.items()]
    journal = journal.branch([effort, len(measured.batches), summaries])
    restore = functools.partial(records.fits_from, work)
    costs = [block.size for block in measured.blocks]
    for block in progress.each(measured.blocks, costs):
        dense.advance(block.layers)
        compressed.advance(fits)
        compute = functools.partial(fit_block, block)
        found, was_kept = journal.step("block", compute, records.of_fits, restore)
        swap(found)
        if was_kept:
            progress.skip()
    return fits
