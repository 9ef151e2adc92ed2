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

import torch
from torch import Tensor

from torchbutterfly._calibration import data
from torchbutterfly._compress.allocate.fronts import Saliency
from torchbutterfly._compress.fitted import Fits
from torchbutterfly._compress.groups.group import PruningGroup, Unit
from torchbutterfly._compress.groups.prune import KFac, PrunedLayer, Ranking, prune, rank_channels
from torchbutterfly._compress.measurements import Measurements
from torchbutterfly._compress.problem import Problem
from torchbutterfly._compress.statistics.moments import POOLED_SHARE, Moments, damped
from torchbutterfly._compress.statistics.stream import Evaluator, Stream
from torchbutterfly._compress.workspace import Block, Workspace
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.target_layers import TargetLayer

# Spectra are taken with these shares of the channels kept, and interpolated between.
_KEPT_SHARES = (0.3, 0.6, 1.0)
# A trial keeps this share of a unit's weights, whatever size the model is to have.
_TRIAL_SHARE = 0.5
_LEAST_TRIAL_SAMPLES = 4
# A thousand short texts would leave a trial some twenty answers, and miss the few that a cut hurts
# most. More of them cost little, so a pass is taken to hold at least this many tokens.
_LEAST_TOKENS_IN_A_PASS = 64_000
# An answer is one row of the output. With fewer than this many, a trial's divergence is that of one
# or two close calls. Softer logits heed them all.
_MANY_ANSWERS, _TEMPERATURE = 512, 2.0
# No trial moves an estimate further than this from the typical trial.
_WIDEST_CORRECTION = 30.0
# For a unit's saliency, the trial of the block next to it counts as half this many samples of its
# own, that of the one after as a quarter, and so on.
_NEIGHBOUR_SAMPLES = 8


@dataclasses.dataclass
class _Weighed:
    """Of one unit, with no layer or group in it, so that it can be stored or sent."""

    rankings: list[Ranking]  # for each group
    spectra: list[dict[int, Tensor]]  # for each layer, by the weights left in it
    # For the trial of each group, and then that of low rank: the real loss over its estimate.
    ratios: list[float | None]
    # That each trial was scored on.
    samples: int = 0
    answers: int = 0

    def saliency(self, unit: Unit) -> Saliency:
        rankings = dict(zip(unit.groups, self.rankings, strict=True))
        return Saliency(unit, rankings, dict(zip(unit.layers, self.spectra, strict=True)))


def _dense_statistics(
    work: Workspace, measured: Measurements, stream: Stream, block: Block
) -> dict[TargetLayer, KFac]:
    fisher = {x: measured.fisher[x] for x in block.layers if not measured.is_data_free(x)}
    moments = {x: Moments(fisher[x].typical_input, 0, 1, x.bias is not None) for x in fisher}
    for _, calls in stream.observe({x: fisher[x].rows for x in fisher}, fisher, {}, runs_on=True):
        for call in calls:
            moments[call.layer].add(0, call.choice, call.input)
    found = {}
    for layer in block.layers:
        own = measured.fisher[layer]
        if own.fallback_variance is not None:  # the error that counts is then that of the weights
            zeros = torch.zeros_like(own.typical_input)
            even = zeros.new_full(layer.shape[:1], own.energy / layer.shape[0])
            found[layer] = KFac(zeros, zeros + own.fallback_variance, even, even)
            continue
        sums = moments.pop(layer)
        work.processes.add_up(sums.grams)
        mean, covariance, _, _ = sums.summary(POOLED_SHARE)
        if not sums.weights.any():  # only the other samples reach it
            covariance.diagonal().add_(mean.square().mean() + 1e-12)
        inputs = damped(covariance, own.input_damping)
        found[layer] = KFac(mean, inputs, own.output_cov, own.gram.get())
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

    return _Weighed(list(rankings.values()), list(map(spectra, unit.layers)), [])


def _trials(saliency: Saliency, found: Mapping[TargetLayer, KFac]) -> Iterator[tuple[Fits, float]]:
    """The layers that result from each cut, and the loss that is expected."""
    for group, count in _kept(saliency.unit, _TRIAL_SHARE).items():
        pruned = (prune(layer, {group: count}, saliency.rankings) for layer in group.layers)
        fits = {x.layer: Problem.in_dense_model(x, found[x.layer]).exactly() for x in pruned}
        yield fits, float(saliency.rankings[group].losses[count])
    fits, loss = {}, 0.0
    for layer in saliency.unit.layers:
        rank = max(1, round(_TRIAL_SHARE * layer.size / sum(layer.shape)))
        problem = Problem.in_dense_model(PrunedLayer.whole(layer), found[layer])
        fits[layer] = problem.solve(Architecture.low_rank(*layer.shape, rank), 0)
        loss += float(saliency.spectra[layer][layer.size][rank:].sum())
    yield fits, loss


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


def _samples_for_a_trial(work: Workspace, trials: int, passes: float) -> int:
    train = work.splits.train
    if work.task.has_logits:
        probes = sum(map(data.input_size, train)) / data.input_size(work.probe)
        passes *= max(_LEAST_TOKENS_IN_A_PASS / (probes * work.trace.most_rows), 1)
    # A trial runs from its block to the end: half the model, on average.
    return max(_LEAST_TRIAL_SAMPLES, round(2 * passes * data.total(train) / trials))


def measure_saliency(work: Workspace, measured: Measurements, passes: float) -> list[Saliency]:
    """All the trials together cost about that many passes over the training samples."""
    units = [unit for block in measured.blocks for unit in block.units]
    count = _samples_for_a_trial(work, sum(len(unit.groups) + 1 for unit in units), passes)
    # The estimates have not seen these, so trials show any overfitting.
    unseen = data.first_samples(measured.for_trials, count, work.can_split)
    for_ranking, for_trials = (
        Stream(work, measured.fisher, batches, work.policy)
        for batches in (measured.batches[: measured.ranking_batches], unseen)
    )
    evaluator = functools.cache(lambda: Evaluator(for_trials))  # a full cache needs none
    answers = functools.cache(lambda: evaluator().dense_scores().rows)

    def weigh(block: Block) -> list[_Weighed]:
        found = _dense_statistics(work, measured, for_ranking, block)
        estimates = work.processes.map(functools.partial(_estimate, found=found), block.units)
        for unit, own in zip(block.units, estimates, strict=True):
            for fits, expected in _trials(own.saliency(unit), found):
                scores = evaluator().scores(fits, _TEMPERATURE if answers() < _MANY_ANSWERS else 1)
                loss = min(scores.loss_without_jumps, 1e30)
                own.ratios.append(loss / expected if expected > 0 and loss > 0 else None)
                own.samples, own.answers = scores.samples, answers()
        return estimates

    weighed: list[_Weighed] = []
    for block in tracked(measured.blocks, "weighing the blocks", work.progress):
        for_ranking.advance(block.layers)
        weighed += measured.cache.step(
            "saliency", functools.partial(weigh, block), _Weighed, Ranking
        )
        for_trials.advance(block.layers)
    saliencies = list(map(_Weighed.saliency, weighed, units))
    _scale(saliencies, weighed)
    return saliencies
