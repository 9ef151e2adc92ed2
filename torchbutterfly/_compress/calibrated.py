"""Compression guided by what the model does on calibration batches.

docs/compress.md gives the method: measure, share the budget, fit in order, and check.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import nn

from torchbutterfly._architecture import Architecture
from torchbutterfly._compress import budget, families
from torchbutterfly._compress.data import Calibration
from torchbutterfly._compress.fit import Fit, Outcome
from torchbutterfly._compress.statistics import Statistics
from torchbutterfly._compress.streams import Streams
from torchbutterfly._compress.weighted import Problem
from torchbutterfly._models.sites import Site

# Of the output covariance. With too little, refinement hides large errors in the directions that
# the gradients happened to miss.
_DAMPINGS = (0.3, 3.0)
_SWEEPS = 16

# The architectures to try for a layer, from its first one and the weights that others left over.
_Options = Callable[[Site, Architecture, int], Sequence[Architecture]]


@dataclass
class _Trial:
    damping: float
    fits: dict[Site, Fit]
    output_error: float


class _Search:
    def __init__(self, data: Calibration, statistics: Statistics) -> None:
        self._data, self._team, self._statistics = data, data.team, statistics
        self._sites = list(statistics.row_weights)

    def _problem(self, site: Site, damping: float) -> Problem:
        return Problem.of(site, *self._statistics.of(site), damping)

    def _trial(self, damping: float, fits: dict[Site, Fit]) -> _Trial:
        layers = {site: fit.layer(site) for site, fit in fits.items()}
        return _Trial(damping, fits, self._data.output_error(layers))

    def low_ranks(self, damping: float, keep: float) -> dict[Site, Architecture]:
        """Shares the budget. The layers that stay dense are left out."""
        spectra = self._team.map(
            lambda site: self._problem(site, damping).spectrum().cpu(), self._sites, "budgeting"
        )
        ranks = budget.by_spectra(dict(zip(self._sites, spectra, strict=True)), keep)
        return {site: Architecture.low_rank(*site.shape, rank) for site, rank in ranks.items()}

    def apart(self, damping: float, chains: Mapping[Site, Architecture]) -> _Trial:
        """Each layer fitted to the dense model's inputs, with the least refinement."""

        def solve(site: Site) -> Fit:
            return self._problem(site, damping).solve(chains[site], _least_sweeps(chains[site]))

        sites = [site for site in self._sites if site in chains]
        fits = self._team.map(solve, sites, "trying a damping")
        return self._trial(damping, dict(zip(sites, fits, strict=True)))

    def in_order(self, start: _Trial, options: _Options) -> _Trial:
        """Each layer fitted to what the layers before it now give, as the best of its options."""
        streams = Streams(
            self._data, {site: self._statistics.row_weights[site] for site in start.fits}
        )
        fits: dict[Site, Fit] = {}
        layers: dict[Site, nn.Module] = {}
        spare = 0
        for site, first in self._team.tracked(start.fits.items(), "fitting in order"):
            inputs, gradients = self._statistics.of(site)
            moments = streams.moments(site, layers, inputs.mean)
            if moments.weight > 0:
                inputs = moments.summary(centred=site.bias is not None)
            problem = Problem.of(site, inputs, gradients, start.damping)
            chain = first.matrix.architecture
            fits[site] = self._best(problem, options(site, chain, spare))
            spare += chain.num_params - fits[site].matrix.architecture.num_params
            layers[site] = fits[site].layer(site)
        return self._trial(start.damping, fits)

    def _best(self, problem: Problem, chains: Sequence[Architecture]) -> Fit:
        def solve(chain: Architecture) -> Fit:
            # Among rivals, a chainable one gains too little from refinement to change the outcome.
            is_rival = len(chains) > 1 and chain.is_chainable
            return problem.solve(chain, 0 if is_rival else _SWEEPS)

        return min(self._team.map(solve, chains), key=lambda fit: fit.weighted_error or 0.0)


def _least_sweeps(chain: Architecture) -> int:
    return 0 if chain.is_chainable else 1


def _rivals(site: Site, low_rank: Architecture, spare: int) -> list[Architecture]:
    return [low_rank, *families.richer(*site.shape, low_rank.num_params + spare)]


def _best_trial(search: _Search, keep: float, given: Mapping[Site, Architecture]) -> _Trial:
    trials = [search.apart(d, given or search.low_ranks(d, keep)) for d in _DAMPINGS]
    start = min(trials, key=lambda trial: trial.output_error)
    for options in (_alone,) if given else (_rivals, _alone):
        trial = search.in_order(start, options)
        if trial.output_error <= start.output_error:
            return trial
    return start


def _alone(_site: Site, chain: Architecture, _spare: int) -> list[Architecture]:
    return [chain]


def fit_calibrated(data: Calibration, keep: float, given: Mapping[Site, Architecture]) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="torchbutterfly-") as folder:
        statistics = Statistics(data, Path(folder))
        sites = list(statistics.row_weights)
        if not sites:
            raise ValueError(
                "the calibration batches reach none of the selected layers, or the output does "
                "not depend on them: check include, and that forward runs the model it is given"
            )
        if given:
            budget.check_given({site: given[site] for site in sites}, keep)
        else:
            budget.check_room(sites, keep)
        best = _best_trial(_Search(data, statistics), keep, given)
    reason = "the budget does the most good with this layer dense"
    return Outcome(
        best.fits,
        {site: reason for site in sites if site not in best.fits},
        statistics.unseen,
        best.output_error if data.has_unseen else None,
    )
