"""Compression from the weights alone."""

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._compress import families
from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.checks import Goal
from torchbutterfly._compress.fit import Fit, Outcome
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.certificate import bounds
from torchbutterfly._matrices.factorize import factorize
from torchbutterfly._matrices.progress import Progress
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.target_layers import TargetLayer

_SWEEPS = 20
# How far a split may be from the optimum: by this factor, plus this share of the norm.
_EXCESS, _ROUNDING = 1.0001, 1e-5


def _norm(matrix: Tensor) -> float:
    """By rows first, because one long float32 sum loses digits."""
    return float(matrix.norm(dim=1).cpu().double().norm())


def least_error(layer: TargetLayer, params: int, portable: bool) -> Fit:
    """At depth 2, a bound is the error that factorizing leaves, and costs less.

    Low rank is factorized at once all the same, because it usually wins.
    """
    weight = upcast(layer.matrix)
    low_rank, *monarchs = families.chainable(*layer.shape, params, portable)
    matrix = factorize(weight, low_rank)
    error = _norm(matrix.to_dense().sub_(weight)) / (_norm(weight) or math.nan)
    best, lower = low_rank, max(0.0, (error - _ROUNDING) / _EXCESS)
    for chain in monarchs:
        found = bounds(weight, chain)
        if found is not None and found.splits[0] < error * found.norm:
            best, error, lower = chain, found.splits[0] / found.norm, found.lower / found.norm
    matrix = matrix if best is low_rank else factorize(weight, best)
    # Where rounding would show in these figures, the report measures its own.
    are_exact = weight.dtype == layer.matrix.dtype and error > 1000 * _ROUNDING
    return Fit(matrix, layer.bias, None, (error, lower) if are_exact else None)


def as_given(layer: TargetLayer, architecture: Architecture) -> Fit:
    is_solved = architecture.is_chainable or len(architecture) <= 2
    return Fit(
        factorize(layer.matrix, architecture, refine=0 if is_solved else _SWEEPS), layer.bias
    )


def fit_without_data(
    layers: Sequence[TargetLayer],
    goal: Goal,
    given: Mapping[TargetLayer, Architecture],
    processes: ProcessGroup,
    progress: Progress,
) -> Outcome:
    if given:
        fits = processes.map(lambda layer: as_given(layer, given[layer]), layers, progress)
        return Outcome(dict(zip(layers, fits, strict=True)))
    shares = budget.evenly(layers, goal.keep)
    chosen = [layer for layer in layers if shares[layer] < layer.size]
    fits = processes.map(lambda x: least_error(x, shares[x], goal.portable), chosen, progress)
    reason = "it is narrow, so factors would lose much and save little"
    return Outcome(
        dict(zip(chosen, fits, strict=True)),
        {layer: reason for layer in layers if shares[layer] >= layer.size},
    )
