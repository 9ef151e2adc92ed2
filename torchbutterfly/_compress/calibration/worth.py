"""What each unit's channels and ranks are worth: estimated from statistics, and scaled by trial.

An estimate is good at ordering the channels of one unit, but it is off by a different factor in
each. So each is cut once for real, and its estimates are scaled by what that did to the output.
"""

from __future__ import annotations

import functools
import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchbutterfly._architecture import Architecture
from torchbutterfly._compress.calibration import dataset, settings
from torchbutterfly._compress.calibration.capture import Stream
from torchbutterfly._compress.calibration.covariances import Moments, damped
from torchbutterfly._compress.calibration.judge import Judge
from torchbutterfly._compress.calibration.workspace import Block, Workspace
from torchbutterfly._compress.menu import Worth
from torchbutterfly._compress.units.channels import Cut, Ranking, Statistics, cut_of, rank_channels
from torchbutterfly._compress.units.problem import Problem
from torchbutterfly._compress.units.unit import Coupling, Unit
from torchbutterfly._models.sites import Site

# Spectra are taken with these shares of the channels kept, and interpolated between.
_KEPT_SHARES = (0.3, 0.6, 1.0)
# No trial moves an estimate further than this from the typical trial.
_WIDEST_CORRECTION = 30.0


@dataclass
class _Trial:
    worth: Worth
    cut: Coupling | None  # None where the unit's layers became low rank
    kind: Hashable
    log_ratio: float  # of the real loss to its estimate


def _isotropic(work: Workspace, site: Site) -> Statistics:
    """Under which the error that counts is the plain one, of the weights."""
    found = work.sensitivity[site]
    zeros = torch.zeros_like(found.typical_input)
    gradients = zeros.new_full(site.shape[:1], found.energy / site.shape[0])
    return Statistics(zeros, zeros + (found.blind_variance or 0.0), gradients, gradients)


def _dense_statistics(work: Workspace, stream: Stream, block: Block) -> dict[Site, Statistics]:
    sites = [site for site in block.sites if not work.is_blind(site)]
    moments = {
        site: Moments(work.sensitivity[site].typical_input, 0, 1, site.bias is not None)
        for site in sites
    }
    stream.unsettled -= set(block.sites)
    with work.processes.together():
        for batch in range(len(stream.batches)):
            choices = work.rows_of(sites, batch)
            for call in stream.calls(batch, choices, {}, runs_on=True, inputs_only=choices):
                moments[call.site].add(0, choices[call.site][call.number], call.input)
    found = {site: _isotropic(work, site) for site in block.sites if site not in moments}
    for site in sites:
        sums = moments.pop(site)
        work.processes.add_up(sums.grams)
        mean, covariance, _, _ = sums.summary(settings.POOLED_SHARE)
        if sums.weight() == 0:  # only the other samples reach it
            covariance.diagonal().add_(mean.square().mean() + 1e-12)
        gradients = work.sensitivity[site]
        inputs = damped(covariance, gradients.input_damping)
        found[site] = Statistics(mean, inputs, gradients.output_cov, gradients.gram.get())
    return found


def _kept(unit: Unit, share: float) -> dict[Coupling, int]:
    return {coupling: math.ceil(share * coupling.channels) for coupling in unit.couplings}


def _estimate(
    unit: Unit, found: Mapping[Site, Statistics]
) -> tuple[list[Ranking], list[dict[int, Tensor]]]:
    """A ranking for each coupling, and spectra for each layer by the weights left in it."""
    rankings = {coupling: rank_channels(coupling, found) for coupling in unit.couplings}
    spectra = []
    for site in unit.sites:
        cuts = {
            math.prod(c.shape): c
            for c in (cut_of(site, _kept(unit, s), rankings) for s in _KEPT_SHARES)
        }
        spectra.append(
            {
                size: Problem.in_dense_model(c, found[site]).spectrum().cpu()
                for size, c in cuts.items()
            }
        )
    return list(rankings.values()), spectra


def _trial_cuts(
    worth: Worth, found: Mapping[Site, Statistics], share: float
) -> Iterator[tuple[Coupling | None, dict[Site, nn.Module], float]]:
    """What is cut, the layers that result, and the loss that is expected."""
    for coupling, count in _kept(worth.unit, share).items():
        cuts = (cut_of(site, {coupling: count}, worth.rankings) for site in coupling.sites)
        fits = {c.site: Problem.in_dense_model(c, found[c.site]).exactly() for c in cuts}
        layers: dict[Site, nn.Module] = {site: fit.layer(site) for site, fit in fits.items()}
        yield coupling, layers, float(worth.rankings[coupling].losses[count])
    layers, loss = {}, 0.0
    for site in worth.unit.sites:
        rank = max(1, round(share * site.size / sum(site.shape)))
        problem = Problem.in_dense_model(Cut.whole(site), found[site])
        layers[site] = problem.solve(Architecture.low_rank(*site.shape, rank), 0).layer(site)
        loss += float(worth.spectra[site][site.size][rank:].sum())
    yield None, layers, loss


def _trial_batches(work: Workspace, measured: int) -> list[object]:
    """From the samples that the estimates have not seen, so that trials show any overfitting."""
    trials = sum(len(unit.couplings) + 1 for block in work.blocks for unit in block.units)
    samples = sum(dataset.sample_count(batch) or 1 for batch in work.batches)
    # A trial runs from its block to the end: half the model, on average.
    count = max(settings.LEAST_TRIAL_SAMPLES, round(2 * settings.TRIAL_PASSES * samples / trials))
    return dataset.first_samples(work.batches[measured:] or work.batches, count, work.may_cut)


def _scale_by(trials: Sequence[_Trial], samples: int) -> None:
    """A trial is noisy, so it is drawn toward those of its kind in the blocks near it."""
    kinds = defaultdict(list)
    for trial in trials:
        kinds[trial.kind].append(trial)
    typical = statistics.median([trial.log_ratio for trial in trials] or [0])
    reach = math.log(_WIDEST_CORRECTION)
    for alike in kinds.values():
        logs = [min(max(trial.log_ratio - typical, -reach), reach) for trial in alike]
        for place, trial in enumerate(alike):
            weights = [
                settings.NEIGHBOUR_SAMPLES / 2 ** min(abs(i - place), 60) for i in range(len(alike))
            ]
            weights[place] = samples
            blend = sum(w * log for w, log in zip(weights, logs, strict=True)) / sum(weights)
            trial.worth.scales[trial.cut] = math.exp(blend)


def measure_worth(work: Workspace, share: float) -> list[Worth]:
    """Trials keep that share of a unit's weights."""
    measured = math.ceil(settings.MEASURED_SHARE * len(work.batches))
    stream = work.stream(list(work.sensitivity), work.batches[:measured])
    judge = Judge(work, _trial_batches(work, measured))
    worths, trials, samples = [], [], 0
    for block in work.processes.tracked(work.blocks, "weighing the blocks"):
        found = _dense_statistics(work, stream, block)
        estimates = work.processes.map(functools.partial(_estimate, found=found), block.units)
        for unit, (rankings, spectra) in zip(block.units, estimates, strict=True):
            worth = Worth(
                unit,
                dict(zip(unit.couplings, rankings, strict=True)),
                dict(zip(unit.sites, spectra, strict=True)),
            )
            worths.append(worth)
            for cut, layers, expected in _trial_cuts(worth, found, share):
                scores = judge.scores(layers)
                samples = scores.samples
                if expected > 0 and scores.loss > 0:
                    kind = cut.kind if cut else tuple(c.kind for c in unit.couplings)
                    ratio = min(scores.loss, 1e30) / expected
                    trials.append(_Trial(worth, cut, kind, math.log(ratio)))
        judge.stream.unsettled -= set(block.sites)
    _scale_by(trials, samples)
    return worths
