"""Weighted sums over rows, from which means and covariances follow."""

from typing import NamedTuple

import torch
from torch import Tensor


def widened(rows: Tensor) -> Tensor:
    return rows.detach().to(torch.promote_types(rows.dtype, torch.float32))


def add_gram(gram: Tensor, rows: Tensor) -> None:
    """Adds rowsᵀ·rows to the lower triangle, by bands: that skips nearly half the work."""
    band = max(192, len(gram) // 8)
    for first in range(0, len(gram), band):
        last = first + band
        gram[first:last, :last].addmm_(rows[:, first:last].T, rows[:, :last])


def mirrored(gram: Tensor) -> Tensor:
    return gram.tril() + gram.tril(-1).T


class Summary(NamedTuple):
    """Of a layer's inputs x and, if it was measured, of the shortfall y of its outputs."""

    mean: Tensor
    covariance: Tensor
    mean_shortfall: Tensor | None = None
    cross_covariance: Tensor | None = None  # of y with x
    # As many rows of equal weight would tell as much.
    effective_rows: float = 0


class Moments:
    def __init__(self, weight: Tensor, origin: Tensor | None = None) -> None:
        """With an `origin` near the mean input, sums start there and take shortfalls too."""
        m, n = weight.shape
        m = 0 if origin is None else m
        dtype = torch.promote_types(weight.dtype, torch.float32)
        self.sums = [weight.new_zeros(s, dtype=dtype) for s in ((), (), (n,), (n, n), (m,), (m, n))]
        self.weight, self._squared_weight, self._x, self._xx, self._y, self._yx = self.sums
        self._origin = torch.zeros_like(self._x) if origin is None else origin

    def add(self, weights: Tensor, x: Tensor, y: Tensor | None = None) -> None:
        used = weights.nonzero()[:, 0]
        roots = weights[used].sqrt()
        x = widened(x.index_select(0, used)).sub_(self._origin).mul_(roots[:, None])
        self.weight += weights.sum()
        self._squared_weight += weights.square().sum()
        self._x += roots @ x
        add_gram(self._xx, x)
        if y is not None:
            y = widened(y.index_select(0, used)).mul_(roots[:, None])
            self._y += roots @ y
            self._yx.addmm_(y.T, x)

    def summary(self, centred: bool) -> Summary:
        """A layer with no bias cannot shift its output, so it needs the moments about zero."""
        offset, y = self._x / self.weight, self._y / self.weight
        x = self._origin + offset
        xx = mirrored(self._xx) / self.weight - offset.outer(offset)
        # Covers the rounding of that subtraction, which could leave a negative variance.
        xx.diagonal().add_(8 * torch.finfo(xx.dtype).eps * offset.square().sum())
        yx = self._yx / self.weight - y.outer(offset)
        if not centred:
            xx, yx = xx + x.outer(x), yx + y.outer(x)
        if len(y) == 0:
            return Summary(x, xx)
        return Summary(x, xx, y, yx, float(self.weight.square() / self._squared_weight))
