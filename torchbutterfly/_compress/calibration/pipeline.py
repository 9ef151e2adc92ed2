"""The loop: for each block, see what it should give, fit it, swap it in, and run on.

Two streams of the same batches go through the model, one dense and one compressed so far. Each
layer is fitted to give the dense stream's outputs from the compressed stream's inputs.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

from torch import nn

from torchbutterfly._compress import families
from torchbutterfly._compress.calibration import settings
from torchbutterfly._compress.calibration.aims import Aims
from torchbutterfly._compress.calibration.plan import Order
from torchbutterfly._compress.calibration.regression import regressed
from torchbutterfly._compress.calibration.workspace import Workspace
from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.units.problem import Problem, single_factor
from torchbutterfly._models.sites import Site


def fit_in_order(work: Workspace, plan: Mapping[Site, Order]) -> dict[Site, Fit]:
    dense = work.stream(list(plan), work.batches)
    compressed = work.stream(list(plan), work.batches, revisits=True)
    fits: dict[Site, Fit] = {}
    layers: dict[Site, nn.Module] = {}
    spare = 0  # weights that earlier layers were given and could not use

    def fit(site: Site) -> Fit:
        in_dense, present = moments[site]
        problem = regressed(cuts[site], in_dense, present, work.sensitivity[site].output_cov)
        return _best_fit(problem, plan[site], spare // len(stage))

    for block in work.processes.tracked(work.blocks, "fitting in order"):
        cuts = {site: plan[site].cut for site in block.sites if site in plan}
        aims = Aims(work, dense, cuts)
        # Coupled layers must change together, so each is cut at once, and fitted in its turn.
        for site, cut in cuts.items():
            if cut.shape != site.shape:
                layers[site] = single_factor(cut, cut.weight, cut.bias).layer(site)
        for stage in filter(None, ([s for s in sites if s in plan] for sites in block.stages)):
            moments = aims.moments(compressed, stage, layers)
            for site, found in zip(stage, work.processes.map(fit, stage), strict=True):
                layers[site] = layer = found.layer(site)
                fits[site] = dataclasses.replace(found, matrix=layer.matrix)  # one copy will do
                if (chain := plan[site].chain) is not None:
                    spare += chain.num_params - found.matrix.architecture.num_params
            compressed.unsettled -= set(stage)
    return fits


def _best_fit(problem: Problem, order: Order, spare: int) -> Fit:
    if order.chain is None:
        best = problem.exactly()
    elif not order.may_change_family:
        best = problem.solve(order.chain, settings.SWEEPS * families.is_refinable(order.chain))
    else:
        chains = [order.chain, *families.richer(*order.cut.shape, order.chain.num_params + spare)]
        # A chainable one is optimal, or gains too little from refinement to change the outcome.
        rivals = (
            problem.solve(c, 0)
            if c.is_chainable
            else problem.solve(c, settings.SWEEPS, groups=True)
            for c in chains
        )
        best = min(rivals, key=lambda fit: fit.weighted_error or 0.0)
    error = math.hypot(best.weighted_error or 0.0, order.cut_error)
    return dataclasses.replace(best, weighted_error=error)
