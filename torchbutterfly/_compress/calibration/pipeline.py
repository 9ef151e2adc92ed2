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
from torchbutterfly._compress.calibration.aims import Aims, Evidence
from torchbutterfly._compress.calibration.plan import Order
from torchbutterfly._compress.calibration.regression import regressed
from torchbutterfly._compress.calibration.tuning import epochs_for, tuned
from torchbutterfly._compress.calibration.workspace import Workspace
from torchbutterfly._compress.data_free import as_given, least_error
from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.units.problem import Problem, single_factor
from torchbutterfly._models.sites import Site


def fit_in_order(work: Workspace, plan: Mapping[Site, Order]) -> dict[Site, Fit]:
    dense = work.stream(list(plan), work.batches)
    compressed = work.stream(list(plan), work.batches, revisits=True)
    fitter = _Fitter(work, plan)
    blind = fitter.fit_from_weights([site for site in plan if work.is_blind(site)])
    plan = {site: order for site, order in plan.items() if site not in blind}
    dense.unsettled -= blind
    compressed.unsettled -= blind
    for block in work.processes.tracked(work.blocks, "fitting in order"):
        cuts = {site: plan[site].cut for site in block.sites if site in plan}
        aims = Aims(work, dense, cuts)
        # Coupled layers must change together, so each is cut at once, and fitted in its turn.
        for site, cut in cuts.items():
            if cut.shape != site.shape:
                fitter.layers[site] = single_factor(cut, cut.weight, cut.bias).layer(site)
        for stage in filter(None, ([s for s in sites if s in plan] for sites in block.stages)):
            fitter.fit(aims.evidence(compressed, stage, fitter.layers))
            compressed.unsettled -= fitter.fits.keys() - aims.awaiting_tuning()
    return fitter.fits


class _Fitter:
    """Holds the fits so far, and the layers that stand in for the dense ones."""

    def __init__(self, work: Workspace, plan: Mapping[Site, Order]) -> None:
        self._work, self._plan = work, plan
        self._sweeps = _affordable_sweeps(plan)
        self._spare = 0  # weights that earlier layers were given and could not use
        self.fits: dict[Site, Fit] = {}
        self.layers: dict[Site, nn.Module] = {}

    def _keep(self, site: Site, fit: Fit) -> None:
        self.layers[site] = layer = fit.layer(site)
        self.fits[site] = dataclasses.replace(fit, matrix=layer.matrix)  # one copy will do

    def fit_from_weights(self, sites: list[Site]) -> set[Site]:
        def solve(site: Site) -> Fit:
            chain = self._plan[site].chain
            assert chain is not None  # with no coupling, a layer is cut by its rank alone
            if self._plan[site].may_change_family:
                return least_error(site, chain.num_params)
            return as_given(site, chain)

        for site, fit in zip(sites, self._work.processes.map(solve, sites), strict=True):
            self._keep(site, fit)
        return set(sites)

    def fit(self, stage: Mapping[Site, Evidence]) -> None:
        work, plan, spare = self._work, self._plan, self._spare // len(stage)

        def solve(site: Site) -> Fit:
            in_dense, moments, _ = stage[site]
            problem = regressed(plan[site].cut, in_dense, moments, work.sensitivity[site])
            return _best_fit(problem, plan[site], spare, self._sweeps)

        def tune(site: Site) -> dict[str, Fit]:
            activation, examples = work.activations[site], stage[site].examples
            assert examples is not None
            fits = {s: self.fits[s] for s in (*activation.producers, site) if s in self.fits}
            epochs = epochs_for(len(examples.inputs), plan[site].cut.shape[1])
            better = tuned(activation, fits, examples, work.sensitivity[site].output_cov, epochs)
            return {s.name: fit for s, fit in better.items()}  # names, to pass between processes

        for site, fit in zip(stage, work.processes.map(solve, list(stage)), strict=True):
            self._keep(site, fit)
            work.shelf.heap.tidy()
            if (chain := plan[site].chain) is not None:
                self._spare += chain.num_params - fit.matrix.architecture.num_params
        for better in work.processes.map(tune, [site for site in stage if stage[site].examples]):
            for site in [site for site in self.fits if site.name in better]:
                self._keep(site, better[site.name])


def _affordable_sweeps(plan: Mapping[Site, Order]) -> int:
    work = sum(m * n * (m + n) for m, n in (o.cut.shape for o in plan.values() if o.chain))
    least, most = settings.SWEEPS
    return min(max(round(settings.SWEEPING_WORK / max(work, 1)), least), most)


def _best_fit(problem: Problem, order: Order, spare: int, sweeps: int) -> Fit:
    if order.chain is None:
        best = problem.exactly()
    elif not order.may_change_family:
        best = problem.solve(order.chain, sweeps * families.is_refinable(order.chain))
    else:
        chains = [order.chain, *families.richer(*order.cut.shape, order.chain.num_params + spare)]
        # A chainable one is optimal, or gains too little from refinement to change the outcome.
        rivals = (
            problem.solve(c, 0) if c.is_chainable else problem.solve(c, sweeps, groups=True)
            for c in chains
        )
        best = min(rivals, key=lambda fit: fit.weighted_error or 0.0)
    error = math.hypot(best.weighted_error or 0.0, order.cut_error)
    return dataclasses.replace(best, weighted_error=error)
