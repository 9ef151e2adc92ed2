"""Compression from the weights alone."""

import math

from torch import Tensor

from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._compress import families
from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.checks import Goal, Selection
from torchbutterfly._compress.fitted import Fit, Fits
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.certificate import bounds
from torchbutterfly._matrices.factorize import factorize
from torchbutterfly._matrices.progress import tracked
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
    sweeps = 0 if is_solved else _SWEEPS
    return Fit(factorize(layer.matrix, architecture, refine=sweeps), layer.bias)


def fit_without_data(
    selection: Selection, goal: Goal, processes: ProcessGroup, progress: bool | None
) -> Fits:
    """Unless their chains are given, all layers get the same share, but for a few narrow ones."""
    given = selection.given
    shares = {} if given else budget.evenly(selection.layers, goal.keep)

    def solve(layer: TargetLayer) -> Fit:
        if given:
            return as_given(layer, given[layer])
        return least_error(layer, shares[layer], goal.portable)

    layers = [layer for layer in selection.layers if given or shares[layer] < layer.size]
    return dict(
        zip(layers, processes.map(solve, tracked(layers, "fitting", progress)), strict=True)
    )
