"""A layer's target: the weights that best give the dense model's outputs from its present inputs.

That makes up for dropped channels, and for the errors of earlier layers. With few rows that matter
it would learn those rows by heart, so how far to trust them is judged on rows that it has not seen.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchbutterfly._compress.groups.prune import PrunedLayer
from torchbutterfly._compress.problem import Problem
from torchbutterfly._compress.statistics.fisher import Fisher
from torchbutterfly._compress.statistics.moments import POOLED_SHARE, Moments, Summary, damped
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.search import descend

FOLDS = 2
# Cross-validation picks one of each for every layer's regression.
_RIDGES = (0.0006, 0.003, 0.015, 0.075, 0.4, 2.0, 10.0)
_POOLED_SHARES = (0.0, 0.1, 0.3, 0.6)
_SKETCH_ROWS = 128


def _sketch(output_cov: Tensor) -> Tensor:
    """A few mixtures of the outputs, whose plain error is on average their weighted one."""
    size = len(output_cov)
    if size <= _SKETCH_ROWS:
        return ops.whiten_rows(torch.eye(size).to(output_cov), output_cov)
    generator = torch.Generator().manual_seed(0)
    mixtures = torch.randn(_SKETCH_ROWS, size, generator=generator, device="cpu").to(output_cov)
    if output_cov.ndim == 1:
        return mixtures * output_cov.sqrt()
    return mixtures @ ops.whiten_rows(torch.eye(size).to(output_cov), output_cov)


def _cross_validated(weight: Tensor, moments: Moments, output_cov: Tensor) -> tuple[float, float]:
    """The ridge and the share of pooled rows that do best on the fold that is left out."""
    ridges, shares = _RIDGES, _POOLED_SHARES
    ridge, share = ridges[len(ridges) // 2], shares[len(shares) // 2]
    if not all(moments.weight(fold) > 0 for fold in range(FOLDS)):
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
        total = 0.0
        for fold in range(FOLDS):
            covariance, residual = equations(share, fold)
            change = ops.regression(damped(covariance, ridge), residual)
            covariance, residual = equations(1.0, 1 - fold)
            total += float((change * (change @ covariance - 2 * residual)).sum())
        return total

    ridge = descend(lambda other: loss(other, share), ridges, ridge)
    has_pooled = moments.weight(kind=1) > 0
    return ridge, descend(lambda other: loss(ridge, other), shares, share) if has_pooled else share


def _improved(weight: Tensor, moments: Moments, output_cov: Tensor) -> tuple[Tensor, Summary]:
    ridge, share = _cross_validated(weight, moments, output_cov)
    found = moments.summary(share)
    residual = found.cross_covariance - ops.dense_product(weight, found.covariance)
    return weight + ops.regression(damped(found.covariance, ridge), residual), found


def regressed(
    pruned: PrunedLayer, dense: Moments | None, moments: Moments, gradients: Fisher
) -> Problem:
    """Dropped inputs are made up for first, on the `dense` model's rows, which are less noisy."""
    weight, output_cov = pruned.weight, pruned.output_cov(gradients.output_cov)
    if dense is not None and pruned.inputs.kept is not None:
        weight = _improved(weight, dense, output_cov)[0]
    target, (mean, _, mean_output, _) = _improved(weight, moments, output_cov)
    if moments.weight() == 0 and pruned.bias is not None:
        mean_output = pruned.bias + weight @ mean
    input_cov = damped(moments.summary(POOLED_SHARE).covariance, gradients.input_damping)
    return Problem(
        pruned, target, output_cov, input_cov, mean, None if pruned.bias is None else mean_output
    )
