"""What each unit's channels and ranks are worth: estimated from statistics, and scaled by trial.

An estimate is good at ordering the channels of one unit, but it is off by a different factor in
each. So each is cut once for real, and its estimates are scaled by what that did to the output.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbutterfly._calibration import data
from torchbutterfly._calibration.hooks import Replacements
from torchbutterfly._compress.allocate.fronts import Saliency
from torchbutterfly._compress.cache import Journal, Record
from torchbutterfly._compress.groups.group import Kind, PruningGroup, Unit
from torchbutterfly._compress.groups.prune import KFac, PrunedLayer, Ranking, prune, rank_channels
from torchbutterfly._compress.measurements import Measurements
from torchbutterfly._compress.problem import Problem
from torchbutterfly._compress.settings import Measuring
from torchbutterfly._compress.statistics.evaluator import Evaluator
from torchbutterfly._compress.statistics.moments import POOLED_SHARE, Moments, damped
from torchbutterfly._compress.statistics.sequential import Stream
from torchbutterfly._compress.workspace import Block, Workspace
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._model.target_layers import TargetLayer

# Spectra are taken with these shares of the channels kept, and interpolated between.
_KEPT_SHARES = (0.3, 0.6, 1.0)
# A trial keeps this share of a unit's weights, whatever size the model is to have.
_TRIAL_SHARE = 0.5
_LEAST_TRIAL_SAMPLES = 4
# An answer is one row of the output. With this many, as in a few windows of text, a trial is taken
# at its word: its logits are not softened, and what sets it apart is not put down to overfitting.
_MANY_ANSWERS = 512
# A few answers' divergence is that of their one or two close calls. Softer logits heed them all.
_TEMPERATURE = 2.0
# No trial moves an estimate further than this from the typical trial.
_WIDEST_CORRECTION = 30.0
# For a unit's saliency, the trial of the block next to it counts as half this many samples of its
# own, that of the one after as a quarter, and so on.
_NEIGHBOUR_SAMPLES = 8


class _Weighed(NamedTuple):
    """Of one unit, with no layer or group in it, so that it can be stored or sent."""

    rankings: list[Ranking]  # for each group
    spectra: list[dict[int, Tensor]]  # for each layer, by the weights left in it
    # For the trial of each group, and then that of low rank: the real loss over its estimate.
    ratios: list[float | None]
    # That each trial was scored on.
    samples: int
    answers: int


def _isotropic(measured: Measurements, layer: TargetLayer) -> KFac:
    """Under which the error that counts is the plain one, of the weights."""
    found = measured.fisher[layer]
    zeros = torch.zeros_like(found.typical_input)
    gradients = zeros.new_full(layer.shape[:1], found.energy / layer.shape[0])
    return KFac(zeros, zeros + (found.fallback_variance or 0.0), gradients, gradients)


def _dense_statistics(
    work: Workspace, measured: Measurements, stream: Stream, block: Block
) -> dict[TargetLayer, KFac]:
    layers = [layer for layer in block.layers if not measured.is_data_free(layer)]
    moments = {
        layer: Moments(measured.fisher[layer].typical_input, 0, 1, layer.bias is not None)
        for layer in layers
    }
    request = functools.partial(measured.request, layers, layers)
    with work.processes.together():
        for batch, calls in stream.observe(request, {}, runs_on=True):
            for call in calls:
                choice = measured.fisher[call.layer].rows[batch][call.number]
                moments[call.layer].add(0, choice, call.input)
    found = {layer: _isotropic(measured, layer) for layer in block.layers if layer not in moments}
    for layer in layers:
        sums = moments.pop(layer)
        work.processes.add_up(sums.grams)
        mean, covariance, _, _ = sums.summary(POOLED_SHARE)
        if sums.weight() == 0:  # only the other samples reach it
            covariance.diagonal().add_(mean.square().mean() + 1e-12)
        gradients = measured.fisher[layer]
        inputs = damped(covariance, gradients.input_damping)
        found[layer] = KFac(mean, inputs, gradients.output_cov, gradients.gram.get())
    return found


def _kept(unit: Unit, share: float) -> dict[PruningGroup, int]:
    return {group: math.ceil(share * group.channels) for group in unit.groups}


def _estimate(unit: Unit, found: Mapping[TargetLayer, KFac]) -> _Weighed:
    rankings = {group: rank_channels(group, found) for group in unit.groups}

    def spectra(layer: TargetLayer) -> dict[int, Tensor]:
        ways = (prune(layer, _kept(unit, share), rankings) for share in _KEPT_SHARES)
        by_size = {math.prod(pruned.shape): pruned for pruned in ways}
        return {
            n: Problem.in_dense_model(x, found[layer]).spectrum().cpu() for n, x in by_size.items()
        }

    return _Weighed(list(rankings.values()), list(map(spectra, unit.layers)), [], 0, 0)


def _saliency(unit: Unit, weighed: _Weighed) -> Saliency:
    rankings = dict(zip(unit.groups, weighed.rankings, strict=True))
    return Saliency(unit, rankings, dict(zip(unit.layers, weighed.spectra, strict=True)))


def _trials(
    saliency: Saliency, found: Mapping[TargetLayer, KFac]
) -> Iterator[tuple[Replacements, float]]:
    """The layers that result from each cut, and the loss that is expected."""
    for group, count in _kept(saliency.unit, _TRIAL_SHARE).items():
        pruned = (prune(layer, {group: count}, saliency.rankings) for layer in group.layers)
        fits = {x.layer: Problem.in_dense_model(x, found[x.layer]).exactly() for x in pruned}
        loss = float(saliency.rankings[group].losses[count])
        yield {layer: fit.replacement(layer) for layer, fit in fits.items()}, loss
    replacements, loss = {}, 0.0
    for layer in saliency.unit.layers:
        rank = max(1, round(_TRIAL_SHARE * layer.size / sum(layer.shape)))
        problem = Problem.in_dense_model(PrunedLayer.whole(layer), found[layer])
        fit = problem.solve(Architecture.low_rank(*layer.shape, rank), 0)
        replacements[layer] = fit.replacement(layer)
        loss += float(saliency.spectra[layer][layer.size][rank:].sum())
    yield replacements, loss


def _trial_batches(work: Workspace, measured: Measurements, passes: float) -> list[Any]:
    """From the samples that the estimates have not seen, so that trials show any overfitting."""
    trials = sum(len(unit.groups) + 1 for block in measured.blocks for unit in block.units)
    # A trial runs from its block to the end: half the model, on average.
    count = max(_LEAST_TRIAL_SAMPLES, round(2 * passes * data.total(work.splits.train) / trials))
    return data.first_samples(measured.for_trials, count, work.can_split)


def _scale(saliencies: Sequence[Saliency], weighed: Sequence[_Weighed]) -> None:
    """A trial is noisy, so it is drawn toward those of its kind in the blocks near it."""
    kinds: dict[Hashable, list[tuple[Saliency, PruningGroup | None, float]]] = defaultdict(list)
    for saliency, found in zip(saliencies, weighed, strict=True):
        groups = saliency.unit.groups
        for group, ratio in zip((*groups, None), found.ratios, strict=True):
            if ratio is not None:
                kind = group.kind if group else tuple(each.kind for each in groups)
                kinds[kind].append((saliency, group, math.log(ratio)))
    typical = statistics.median([log for alike in kinds.values() for *_, log in alike] or [0])
    for saliency in saliencies:
        saliency.scales = dict.fromkeys((*saliency.unit.groups, None), math.exp(typical))
    reach = math.log(_WIDEST_CORRECTION)
    # A sample's answers are neither independent nor all the same.
    own_weight = max(math.sqrt(weighed[0].samples * weighed[0].answers), 1)
    for alike in kinds.values():
        logs = [min(max(log, typical - reach), typical + reach) for *_, log in alike]
        for place, (saliency, group, _) in enumerate(alike):
            weights = [_NEIGHBOUR_SAMPLES / 2 ** min(abs(i - place), 60) for i in range(len(alike))]
            weights[place] = own_weight
            blend = sum(w * log for w, log in zip(weights, logs, strict=True)) / sum(weights)
            saliency.scales[group] = math.exp(blend)


def _allow_for_overfitting(saliencies: Sequence[Saliency]) -> None:
    """A ranking from few rows takes channels for useless that other samples need.

    A trial shows that as a larger scale than others of its kind have. The excess is then no more
    in one dropped channel than in another, so it is spread evenly, and small cuts are not free.
    """
    least: dict[Kind, float] = {}
    for saliency in saliencies:
        for group in saliency.unit.groups:
            least[group.kind] = min(least.get(group.kind, math.inf), saliency.scales[group])
    for saliency in saliencies:
        for group, kept in _kept(saliency.unit, _TRIAL_SHARE).items():
            ranking, trusted = saliency.rankings[group], least[group.kind] / saliency.scales[group]
            dropped = torch.arange(group.channels, -1, -1, device="cpu").to(ranking.losses)
            even = ranking.losses[kept] * dropped / max(group.channels - kept, 1)
            losses = even.lerp(ranking.losses, trusted).maximum(ranking.losses)
            saliency.rankings[group] = dataclasses.replace(ranking, losses=losses)


def _records(units: list[_Weighed]) -> Iterator[Record]:
    yield [
        (
            [(ranking.order, ranking.losses, ranking.bases) for ranking in unit.rankings],
            [list(spectra.items()) for spectra in unit.spectra],
            unit.ratios,
            unit.samples,
            unit.answers,
        )
        for unit in units
    ]


def _restored(records: Iterator[Record]) -> list[_Weighed]:
    return [
        _Weighed([Ranking(*x) for x in rankings], list(map(dict, spectra)), *trials)
        for rankings, spectra, *trials in next(records)
    ]


def measure_saliency(
    work: Workspace, measured: Measurements, measuring: Measuring, journal: Journal
) -> list[Saliency]:
    stream = work.stream(measured.fisher, measured.batches[: measured.ranking_batches])
    unseen = work.stream(measured.fisher, _trial_batches(work, measured, measuring.trial_passes))
    evaluator = functools.cache(lambda: Evaluator.after_dense_run(work, unseen))
    answers = functools.cache(lambda: evaluator().dense_scores().rows)
    routes = any(work.processes.gather(measured.routes))

    def weigh(block: Block) -> list[_Weighed]:
        with work.progress.part(0.4):
            found = _dense_statistics(work, measured, stream, block)
        units = work.processes.map(functools.partial(_estimate, found=found), block.units)
        for place in work.progress.each(range(len(units))):
            unit = units[place]
            for replacements, expected in _trials(_saliency(block.units[place], unit), found):
                temperature = _TEMPERATURE if answers() < _MANY_ANSWERS else 1
                scores = evaluator().scores(replacements, temperature)
                loss = min(scores.loss_without_jumps if routes else scores.loss, 1e30)
                unit.ratios.append(loss / expected if expected > 0 and loss > 0 else None)
                units[place] = unit._replace(samples=scores.samples, answers=answers())
        return units

    weighed: list[_Weighed] = []
    costs = [block.size for block in measured.blocks]
    for block in work.progress.each(measured.blocks, costs):
        stream.advance(block.layers)
        found, was_kept = journal.step(
            "saliency", functools.partial(weigh, block), _records, _restored
        )
        weighed += found
        unseen.advance(block.layers)
        if was_kept:
            work.progress.skip()
    units = (unit for block in measured.blocks for unit in block.units)
    saliencies = list(map(_saliency, units, weighed))
    _scale(saliencies, weighed)
    if weighed[0].answers < _MANY_ANSWERS:
        _allow_for_overfitting(saliencies)
    return saliencies
