"""The two long steps: measuring a model for any size, and fitting it to one plan.

To fit, two streams of the same batches go through the model, one dense and one compressed so far.
Each layer is fitted to give the dense stream's outputs from the compressed stream's inputs.
"""

from __future__ import annotations

import dataclasses
import functools
import math

from torch import nn

from torchbutterfly._compress import families
from torchbutterfly._compress.allocate.plan import LayerPlan, Plan
from torchbutterfly._compress.data_free import as_given, least_error
from torchbutterfly._compress.finetune import finetuned
from torchbutterfly._compress.fitted import Fit, Fits
from torchbutterfly._compress.measurements import Measurements, measure_gradients
from torchbutterfly._compress.problem import Problem, regressed, single_factor, spread
from torchbutterfly._compress.saliency import measure_saliency
from torchbutterfly._compress.settings import Effort
from torchbutterfly._compress.statistics.stream import Stream
from torchbutterfly._compress.targets import Examples, Statistics, Targets
from torchbutterfly._compress.workspace import Block, Workspace
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.matrix import ButterflyMatrix, padding_map
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.target_layers import TargetLayer

# A portable chain that takes 1% more work than low rank must lose this many percent less.
_PRICE_OF_WORK = 0.4


def measure(work: Workspace, effort: Effort) -> Measurements:
    measuring = effort.measuring_for(work.selection.layers)
    measured = measure_gradients(work, measuring)
    if work.selection.given:  # so there is no size to choose
        return measured
    saliencies = measure_saliency(work, measured, measuring.trial_passes)
    return dataclasses.replace(measured, saliencies=saliencies)


def fit(work: Workspace, measured: Measurements, plan: Plan, effort: Effort) -> Fits:
    """The model must be dense, and stays so."""
    fits: Fits = {}
    replacements: dict[TargetLayer, nn.Module] = {}
    dense = Stream(work, measured.fisher, measured.batches, work.policy)
    compressed = Stream(work, measured.fisher, measured.batches, work.policy, revisits=True)
    compressed.advance(layer for layer in measured.fisher if layer not in plan)

    def adopt(new: Fits) -> None:
        for layer, own in new.items():
            replacements[layer] = module = own.replacement(layer)
            fits[layer] = dataclasses.replace(own, matrix=module.matrix)  # one copy will do

    def solve(layer: TargetLayer, found: Statistics) -> Fit:
        gradients = measured.fisher[layer]
        problem = regressed(plan[layer].pruned, found.in_dense_model, found.moments, gradients)
        work.offload.heap.tidy()
        return _best_fit(problem, plan[layer], effort)

    def finetune(last: TargetLayer, examples: Examples) -> Fits:
        activation, output_cov = measured.activations[last], measured.fisher[last].output_cov
        mlp = {layer: fits[layer] for layer in (*activation.producers, last) if layer in fits}
        epochs = effort.epochs_for(len(examples.inputs), plan[last].pruned.shape[1])
        train = functools.partial(finetuned, activation, mlp, plan, examples, output_cov)
        return dict(zip(mlp, work.processes.map(train, [epochs])[0], strict=False))  # on one rank

    def fit_block(block: Block) -> Fits:
        pruned = {x: plan[x].pruned for x in block.layers if x in plan and x not in fits}
        targets = Targets(work, measured, pruned)
        targets.record(dense, effort)
        # A group's layers must lose their channels together, before each is fitted in its turn.
        cut = (own for own in pruned.values() if own.shape != own.layer.shape)
        adopt({own.layer: single_factor(own, own.weight, own.bias) for own in cut})
        fitted: set[TargetLayer] = set()
        for stage in filter(None, ([x for x in stage if x in pruned] for stage in block.stages)):
            found = targets.observe(compressed, stage, replacements)
            solved = work.processes.map(lambda pair: solve(*pair), found.items())
            adopt(dict(zip(stage, solved, strict=True)))
            for last in stage:
                if (examples := found[last].examples) is not None:
                    adopt(finetune(last, examples))
            fitted.update(stage)
            compressed.advance(fitted - targets.awaiting_finetuning())
        return {layer: fits[layer] for layer in pruned}

    data_free = list(filter(measured.is_data_free, plan))
    solved = work.processes.map(lambda layer: _fit_to_weights(plan[layer]), data_free)
    adopt(dict(zip(data_free, solved, strict=True)))
    summaries = [(layer.name, own.summary()) for layer, own in plan.items()]
    cache = measured.cache.depending_on([effort, len(measured.batches), summaries])
    for block in tracked(measured.blocks, "fitting the blocks", work.progress):
        dense.advance(block.layers)
        compressed.advance(fits)
        adopt(cache.step("block", functools.partial(fit_block, block), Fit))
    return fits


def _fit_to_weights(plan: LayerPlan) -> Fit:
    assert plan.chain is not None  # outside a group, a layer is cut by its rank alone
    if plan.may_change_family:
        return least_error(plan.pruned.layer, plan.chain.num_params, plan.portable)
    return as_given(plan.pruned.layer, plan.chain)


def _best_fit(problem: Problem, plan: LayerPlan, effort: Effort) -> Fit:
    def priced_loss(found: Fit) -> float:
        chain = found.matrix.architecture
        work = families.standard_work(chain) / chain.num_params if plan.portable else 1
        return (found.weighted_error or 0.0) ** 2 * math.pow(work, _PRICE_OF_WORK)

    if plan.chain is None:
        best = problem.exactly()
    elif not plan.may_change_family:
        sweeps = effort.sweeps_for(plan.chain) * ops.is_refinable(plan.chain)
        best = problem.solve(plan.chain, sweeps)
    else:
        best = problem.solve(plan.chain, 0)  # low rank is optimal as it is
        richer = families.richer(*plan.pruned.shape, plan.chain.num_params, plan.portable)
        if richer is not None and effort.sweeps > 0:
            # Grouping permutes features, which only our kernel does for free.
            rival = problem.solve(richer, effort.sweeps_for(richer), groups=not plan.portable)
            best = min(best, rival, key=priced_loss)
    error = math.hypot(best.weighted_error or 0.0, plan.pruning_error)
    return dataclasses.replace(best, weighted_error=error)


def placeholder(plan: LayerPlan) -> Fit:
    """Of the shapes that a fit is likely to have, for timing. Its values mean nothing."""
    pruned, like = plan.pruned, upcast(plan.pruned.layer.matrix[:0])
    chain = plan.chain or Architecture([(1, *pruned.shape, 1)])
    if plan.chain is not None:
        chain = families.richer(*pruned.shape, chain.num_params, plan.portable) or chain
    blocks = [like.new_full((a, d, b, c), 1 / c) for a, b, c, d in chain]
    maps = map(padding_map, pruned.shape, chain.shape, [like.device] * 2)
    return spread(pruned, ButterflyMatrix._from_blocks(blocks, *maps), pruned.bias)
