"""A layer's target: the weights that best give the dense model's outputs from its present inputs.

That makes up for dropped channels, and for the errors of earlier layers. With few rows that matter
it would learn those rows by heart, so how far to trust them is judged on rows that it has not seen.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

from torch import Tensor

from torchbutterfly import _ops
from torchbutterfly._compress.calibration import settings
from torchbutterfly._compress.calibration.covariances import Moments, damped
from torchbutterfly._compress.units.channels import Cut
from torchbutterfly._compress.units.problem import Problem, inner_product

FOLDS = 2


def descend(loss: Callable[[float], float], steps: Sequence[float], first: float) -> float:
    """Walks downhill from one of the steps, since each try is costly. `loss` should be cached."""
    place = start = steps.index(first)
    for direction in (1, -1):
        while 0 <= place + direction < len(steps) and loss(steps[place + direction]) < loss(
            steps[place]
        ):
            place += direction
        if place != start:
            break
    return steps[place]


class _Regression:
    def __init__(self, weight: Tensor, moments: Moments, output_cov: Tensor) -> None:
        self._weight, self._moments, self._output_cov = weight, moments, output_cov
        self._equations = functools.lru_cache(2 * FOLDS)(self._normal_equations)
        self.held_out_loss = functools.cache(self._held_out_loss)

    def _normal_equations(self, share: float, fold: int | None) -> tuple[Tensor, Tensor]:
        _, covariance, _, cross = self._moments.summary(share, fold)
        return covariance, cross - self._weight @ covariance

    def change(self, ridge: float, share: float, fold: int | None = None) -> Tensor:
        covariance, shortfall = self._equations(share, fold)
        return _ops.regression(damped(covariance, ridge), shortfall)

    def _held_out_loss(self, ridge: float, share: float) -> float:
        """Less that of no change. Pooled rows judge, as they are what the output feels."""
        loss = 0.0
        for fold in range(FOLDS):
            change = self.change(ridge, share, fold)
            covariance, shortfall = self._equations(1.0, 1 - fold)
            loss += inner_product(change, change @ covariance - 2 * shortfall, self._output_cov)
        return loss


def _improved(weight: Tensor, moments: Moments, output_cov: Tensor) -> tuple[Tensor, float]:
    """Also returns the share of pooled rows that did best."""
    regression = _Regression(weight, moments, output_cov)
    ridges, shares = settings.RIDGES, settings.POOLED_SHARES
    ridge, share = ridges[len(ridges) // 2], shares[len(shares) // 2]
    if all(moments.weight(fold) > 0 for fold in range(FOLDS)):
        ridge = descend(lambda r: regression.held_out_loss(r, share), ridges, ridge)
        if moments.weight(kind=1) > 0:
            share = descend(lambda s: regression.held_out_loss(ridge, s), shares, share)
    return weight + regression.change(ridge, share), share


def regressed(cut: Cut, dense: Moments | None, moments: Moments, gradients: Tensor) -> Problem:
    """Dropped inputs are made up for first, on the `dense` model's rows, which are less noisy."""
    weight, output_cov = cut.weight, cut.output_cov(gradients)
    if dense is not None and cut.inputs.kept is not None:
        weight = _improved(weight, dense, output_cov)[0]
    target, share = _improved(weight, moments, output_cov)
    mean, _, mean_output, _ = moments.summary(share)
    if moments.weight() == 0 and cut.bias is not None:
        mean_output = cut.bias + weight @ mean
    input_cov = damped(moments.summary(settings.POOLED_SHARE).covariance, settings.INPUT_DAMPING)
    return Problem(
        cut, target, output_cov, input_cov, mean, None if cut.bias is None else mean_output
    )
