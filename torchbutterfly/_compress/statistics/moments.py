"""Weighted sums over a layer's rows, from which means and covariances follow."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbutterfly._compress.statistics.rows import RowChoice, Rows
from torchbutterfly._matrices import ops

# Of a layer's input covariance, the share that comes from pooled rows.
POOLED_SHARE = 0.2
# No variance counts for more than this many times the ninth decile.
_OUTLIER = 3
_LEAST_TYPICAL = 1e-2  # as a share of the plain mean
_ROUNDING = 64  # in epsilons: what a sum over many rows may be off by


def mirrored(gram: Tensor) -> Tensor:
    """The whole of a matrix whose lower triangle `add_gram` has summed."""
    lower = gram.tril()
    whole = lower + lower.T
    whole.diagonal().copy_(lower.diagonal())
    return whole


def damped(covariance: Tensor, damping: float) -> Tensor:
    """Adds that share of a typical variance to each variance. A vector stands for a diagonal."""
    result = covariance.clone()
    diagonal = result if result.ndim == 1 else result.diagonal()
    # A few channels of a transformer are thousands of times the rest, and would drown them.
    cap = _OUTLIER * diagonal.kthvalue(math.ceil(0.9 * len(diagonal))).values
    typical = diagonal.clamp_max(cap).mean().clamp_min(_LEAST_TYPICAL * diagonal.mean())
    diagonal += damping * typical.clamp_min(torch.finfo(result.dtype).tiny ** 0.5)
    diagonal *= 1 + _ROUNDING * torch.finfo(result.dtype).eps
    return result


class Summary(NamedTuple):
    """Of a layer's inputs x, and of the outputs y that it should give."""

    mean: Tensor
    covariance: Tensor
    mean_output: Tensor
    cross_covariance: Tensor  # of y with x


class Moments:
    """Kept apart by fold, which is a part of the samples, and for tokens and pooled rows.

    A layer with no bias cannot shift its output, so its moments are about zero.
    """

    def __init__(self, origin: Tensor, outputs: int, folds: int, has_bias: bool) -> None:
        """Sums are taken from an `origin` near the mean input, which keeps their digits."""
        width = len(origin) + 1  # the last input is a constant 1
        self.origin, self._has_bias = origin * has_bias, has_bias
        self.grams = origin.new_zeros(folds, 2, width, width)
        self.crosses = origin.new_zeros(folds, 2, outputs, width)

    def add(
        self,
        fold: int,
        choice: RowChoice,
        inputs: Rows,
        outputs: Rows | None = None,
        scales: Tensor | None = None,
    ) -> None:
        """Takes rows as that choice gives them. Each token's is first multiplied by its scale."""
        fold %= len(self.grams)
        for kind, ones in enumerate(choice.of(self.origin.new_ones(choice.count, 1))):
            rows = ones.new_empty(len(ones), len(self.origin) + 1)
            torch.addcmul(inputs[kind], ones, self.origin, value=-1, out=rows[:, :-1])
            rows[:, -1:] = ones
            targets = rows[:, :0] if outputs is None else outputs[kind]
            if kind == 0 and scales is not None:
                rows, targets = rows.mul_(scales), targets * scales
            ops.add_gram(self.grams[fold, kind], rows)
            if outputs is not None:
                ops.add_product(self.crosses[fold, kind], targets.T, rows)

    def map_outputs(self, weight: Tensor, bias: Tensor | None) -> None:
        """As if each output y had been weight·y + bias."""
        self.crosses = (weight @ self.crosses).contiguous()
        if bias is not None:
            self.crosses.addcmul_(bias[:, None], self.grams[:, :, -1:])

    @property
    def weights(self) -> Tensor:
        """Of each fold's tokens, and of its pooled rows."""
        return self.grams[:, :, -1, -1]

    def summary(self, pooled_share: float, fold: int | None = None) -> Summary:
        """Of one fold, or of all."""
        folds = slice(None) if fold is None else slice(fold, fold + 1)
        grams, crosses = self.grams[folds], self.crosses[folds]
        tokens, pooled = self.weights[folds].sum(0)
        share = (pooled > 0).to(pooled) * pooled_share
        shares = (torch.stack([1 - share, share]) / tokens.clamp_min(1e-30)).expand(len(grams), 2)
        gram, cross = torch.tensordot(shares, grams), torch.tensordot(shares, crosses)
        gram = mirrored(gram)
        xx, x, yx, y = gram[:-1, :-1], gram[-1, :-1], cross[:, :-1], cross[:, -1]
        if not self._has_bias:
            return Summary(self.origin, xx, torch.zeros_like(y), yx)
        ones = gram[-1, -1].clamp_min(1e-30)
        xx = xx.addr(x, x / ones, alpha=-1)
        # Covers the rounding of that subtraction, which could leave a negative variance.
        xx.diagonal().add_(8 * torch.finfo(xx.dtype).eps * x.square().sum() / ones)
        return Summary(self.origin + x / ones, xx, y / ones, yx - y.outer(x / ones))
