"""Fits a stage's layers to their targets, each by the best family of chains for it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping

from torchbutterfly._compress import families
from torchbutterfly._compress.allocate.plan import LayerPlan, Plan
from torchbutterfly._compress.data_free import as_given, least_error
from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.groups.prune import PrunedLayer
from torchbutterfly._compress.measurements import Measurements
from torchbutterfly._compress.problem import Problem, single_factor, spread
from torchbutterfly._compress.regression import regressed
from torchbutterfly._compress.settings import Effort
from torchbutterfly._compress.targets import Statistics
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.matrix import ButterflyMatrix, padding_map
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.target_layers import TargetLayer

# A portable chain that takes 1% more work than low rank must lose this many percent less.
_PRICE_OF_WORK = 0.4


def only_pruned(layers: Iterable[PrunedLayer]) -> dict[TargetLayer, Fit]:
    """What is left of those that lose channels, with nothing made up for."""
    return {x.layer: single_factor(x, x.weight, x.bias) for x in layers if x.shape != x.layer.shape}


def placeholder(plan: LayerPlan) -> Fit:
    """Of the shapes that a fit is likely to have, for timing. Its values mean nothing."""
    pruned, like = plan.pruned, upcast(plan.pruned.layer.matrix[:0])
    chain = plan.chain or Architecture([(1, *pruned.shape, 1)])
    if plan.chain is not None:
        chain = families.richer(*pruned.shape, chain.num_params, plan.portable) or chain
    blocks = [like.new_full((a, d, b, c), 1 / c) for a, b, c, d in chain]
    maps = map(padding_map, pruned.shape, chain.shape, [like.device] * 2)
    return spread(pruned, ButterflyMatrix._from_blocks(blocks, *maps), pruned.bias, 0.0)


def fit_from_weights(work: Workspace, plan: Plan) -> dict[TargetLayer, Fit]:
    def solve(layer: TargetLayer) -> Fit:
        chain = plan[layer].chain
        assert chain is not None  # outside a group, a layer is cut by its rank alone
        if plan[layer].may_change_family:
            return least_error(layer, chain.num_params, plan[layer].portable)
        return as_given(layer, chain)

    return dict(zip(plan, work.processes.map(solve, list(plan)), strict=True))


def reconstruct(
    work: Workspace,
    measured: Measurements,
    plan: Plan,
    stage: Mapping[TargetLayer, Statistics],
    effort: Effort,
) -> dict[TargetLayer, Fit]:
    def solve(layer: TargetLayer) -> Fit:
        in_dense, moments, _ = stage[layer]
        problem = regressed(plan[layer].pruned, in_dense, moments, measured.fisher[layer])
        fit = _best_fit(problem, plan[layer], effort)
        work.offload.heap.tidy()
        return fit

    return dict(zip(stage, work.processes.map(solve, list(stage)), strict=True))


def _priced_loss(fit: Fit, portable: bool) -> float:
    chain = fit.matrix.architecture
    work = families.standard_work(chain) / chain.num_params if portable else 1
    return (fit.weighted_error or 0.0) ** 2 * math.pow(work, _PRICE_OF_WORK)


def _best_fit(problem: Problem, plan: LayerPlan, effort: Effort) -> Fit:
    if plan.chain is None:
        best = problem.exactly()
    elif not plan.may_change_family:
        sweeps = effort.sweeps_for(plan.chain) * families.is_refinable(plan.chain)
        best = problem.solve(plan.chain, sweeps)
    else:
        best = problem.solve(plan.chain, 0)  # low rank is optimal as it is
        richer = families.richer(*plan.pruned.shape, plan.chain.num_params, plan.portable)
        if richer is not None and effort.sweeps > 0:
            # Grouping permutes features, which only our kernel does for free.
            rival = problem.solve(richer, effort.sweeps_for(richer), groups=not plan.portable)
            best = min(best, rival, key=lambda fit: _priced_loss(fit, plan.portable))
    error = math.hypot(best.weighted_error or 0.0, plan.pruning_error)
    return dataclasses.replace(best, weighted_error=error)
