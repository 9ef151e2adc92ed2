"""One layer's problem: the factors that minimize tr(G·E·H·Eᵀ), for the error E."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbutterfly._compress.fitted import Fit
from torchbutterfly._compress.groups.prune import KFac, PrunedLayer
from torchbutterfly._compress.statistics.fisher import Fisher
from torchbutterfly._compress.statistics.moments import POOLED_SHARE, Moments, Summary, damped
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.factorize import factorize
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._matrices.search import descend
from torchbutterfly._matrices.tensors import upcast

_ELONGATED = 1.5
FOLDS = 2
# A regression on few rows would learn them by heart, so cross-validation picks one of each.
_RIDGES = (0.0006, 0.003, 0.015, 0.075, 0.4, 2.0, 10.0)
_POOLED_SHARES = (0.0, 0.1, 0.3, 0.6)
_SKETCH_ROWS = 128


def single_factor(pruned: PrunedLayer, weight: Tensor, bias: Tensor | None) -> Fit:
    """The kept rows and columns as one dense block."""
    return spread(pruned, ButterflyMatrix._from_blocks([weight[None, None]], None, None), bias)


def spread(
    pruned: PrunedLayer, matrix: ButterflyMatrix, bias: Tensor | None, error: float | None = 0.0
) -> Fit:
    """From a matrix on the kept features to one of the layer's own shape."""
    rows = pruned.outputs.index_map(matrix.rows, matrix.device)
    cols = pruned.inputs.index_map(matrix.cols, matrix.device)
    if bias is not None and pruned.outputs.kept is not None:
        kept = pruned.outputs.kept.to(bias.device)
        bias = bias.new_zeros(pruned.outputs.size).index_copy(0, kept, bias)
    return Fit(ButterflyMatrix._from_blocks(matrix._blocks, rows, cols), bias, error)


@dataclass
class Problem:
    """All of it is on the features that the cut keeps. A covariance may be a diagonal."""

    pruned: PrunedLayer
    target: Tensor
    output_cov: Tensor
    input_cov: Tensor
    mean_input: Tensor
    mean_output: Tensor | None  # None for a layer with no bias

    @classmethod
    def in_dense_model(cls, pruned: PrunedLayer, found: KFac) -> Problem:
        """For the inputs that the layer gets while all else is dense."""
        weight = pruned.outputs.values(upcast(pruned.layer.matrix).T).T
        mixed = pruned.inputs.values(found.inputs)  # of all inputs with the kept ones
        input_cov = pruned.inputs.values(mixed.t())
        target = weight if pruned.inputs.kept is None else ops.regression(input_cov, weight @ mixed)
        bias = pruned.bias
        mean_output = None if bias is None else bias + weight @ found.mean
        output_cov, mean = pruned.output_cov(found.gradients), pruned.inputs.values(found.mean)
        return cls(pruned, target, output_cov, input_cov, mean, mean_output)

    def spectrum(self) -> Tensor:
        """The squared singular values in this norm, largest first."""
        return ops.weighted_spectrum(self.target, self.output_cov, self.input_cov)

    def _squared_norm(self, matrix: Tensor) -> float:
        product, left, right = ops.dense_product, self.output_cov, self.input_cov
        weighed = left[:, None] * matrix if left.ndim == 1 else product(left, matrix)
        mixed = matrix * right if right.ndim == 1 else product(matrix, right)
        return float((weighed * mixed).sum(1).cpu().double().sum())

    @functools.cached_property
    def _squared_size(self) -> float:
        return self._squared_norm(self.target)

    def _bias(self, weight: Tensor) -> Tensor | None:
        return None if self.mean_output is None else self.mean_output - weight @ self.mean_input

    def exactly(self) -> Fit:
        return single_factor(self.pruned, self.target, self._bias(self.target))

    def _grouped_maps(self, architecture: Architecture) -> tuple[Tensor | None, Tensor | None]:
        """Neurons that are alike go in one block. They are on the side that is much the longer."""
        m, n = self.target.shape
        if m >= _ELONGATED * n:
            return _grouped(self.target.T, self.input_cov, self.output_cov, architecture[0].a), None
        if n >= _ELONGATED * m:
            return None, _grouped(self.target, self.output_cov, self.input_cov, architecture[-1].a)
        return None, None

    def solve(self, architecture: Architecture, sweeps: int, groups: bool = False) -> Fit:
        rows, cols = self._grouped_maps(architecture) if groups else (None, None)
        fit = functools.partial(
            factorize, input_cov=self.input_cov, refine=sweeps, rows=rows, cols=cols
        )
        if self.output_cov.ndim == 2:
            matrix = fit(self.target, architecture, output_cov=self.output_cov)
        else:  # scaling the rows spares a square matrix, which for a vocabulary would not fit
            scales = (self.output_cov / self.output_cov.mean()).sqrt()
            matrix = fit(self.target * scales[:, None], architecture)
            a, b, _, d = architecture[0]
            placed = scales.new_ones(a * b * d)
            placed[slice(None) if matrix.rows is None else matrix.rows] = scales
            matrix.factors[0].div_(placed.view(a, b, 1, d))
        dense = matrix.to_dense()
        error = self._squared_norm(self.target - dense)
        relative = math.sqrt(max(error, 0) / self._squared_size) if self._squared_size > 0 else 0.0
        return spread(self.pruned, matrix, self._bias(dense), relative)


def _grouped(columns: Tensor, row_cov: Tensor, column_cov: Tensor, groups: int) -> Tensor:
    scales = column_cov if column_cov.ndim == 1 else column_cov.diagonal()
    return ops.group_rows(ops.whiten_rows(ops.whiten_rows(columns, row_cov).T, scales), groups)


def _root(covariance: Tensor) -> Tensor:
    return ops.whiten_rows(covariance.new_ones(len(covariance)).diag(), covariance)


def _sketch(output_cov: Tensor) -> Tensor:
    """A few mixtures of the outputs, whose plain error is on average their weighted one."""
    size = len(output_cov)
    if size <= _SKETCH_ROWS:
        return _root(output_cov)
    generator = torch.Generator().manual_seed(0)
    mixtures = torch.randn(_SKETCH_ROWS, size, generator=generator, device="cpu").to(output_cov)
    if output_cov.ndim == 1:
        return mixtures * output_cov.sqrt()
    return mixtures @ _root(output_cov)


def _cross_validated(weight: Tensor, moments: Moments, output_cov: Tensor) -> tuple[float, float]:
    """The ridge and the share of pooled rows that do best on the fold that is left out."""
    ridge, share = _RIDGES[len(_RIDGES) // 2], _POOLED_SHARES[len(_POOLED_SHARES) // 2]
    weights = moments.weights.cpu()
    if not weights[:, 0].all():
        return ridge, share
    sketch = _sketch(output_cov)
    weight = sketch @ weight

    @functools.lru_cache(2 * FOLDS)
    def equations(share: float, fold: int) -> tuple[Tensor, Tensor]:
        _, covariance, _, cross = moments.summary(share, fold)
        return covariance, sketch @ cross - weight @ covariance

    @functools.cache
    def loss(ridge: float, share: float) -> float:
        """Less that of no change. Pooled rows judge, as they are what the output feels."""
        total = weight.new_zeros(())
        for fold in range(FOLDS):
            covariance, residual = equations(share, fold)
            change = ops.regression(damped(covariance, ridge), residual)
            covariance, residual = equations(1.0, 1 - fold)
            total += (change * (change @ covariance - 2 * residual)).sum()
        return float(total)

    ridge = descend(lambda other: loss(other, share), _RIDGES, ridge)
    if weights[:, 1].any():
        share = descend(lambda other: loss(ridge, other), _POOLED_SHARES, share)
    return ridge, share


def _improved(weight: Tensor, moments: Moments, output_cov: Tensor) -> tuple[Tensor, Summary]:
    ridge, share = _cross_validated(weight, moments, output_cov)
    found = moments.summary(share)
    residual = found.cross_covariance - ops.dense_product(weight, found.covariance)
    return weight + ops.regression(damped(found.covariance, ridge), residual), found


def regressed(
    pruned: PrunedLayer, dense: Moments | None, moments: Moments, gradients: Fisher
) -> Problem:
    """Aims at the weights that best give the dense model's outputs from the present inputs.

    That makes up for dropped channels, and for the errors of earlier layers. The first is done on
    the `dense` model's rows, which are less noisy.
    """
    weight, output_cov = pruned.weight, pruned.output_cov(gradients.output_cov)
    if dense is not None and pruned.inputs.kept is not None:
        weight = _improved(weight, dense, output_cov)[0]
    target, (mean, _, mean_output, _) = _improved(weight, moments, output_cov)
    if not moments.weights.any() and pruned.bias is not None:
        mean_output = pruned.bias + weight @ mean
    input_cov = damped(moments.summary(POOLED_SHARE).covariance, gradients.input_damping)
    shift = None if pruned.bias is None else mean_output
    return Problem(pruned, target, output_cov, input_cov, mean, shift)
