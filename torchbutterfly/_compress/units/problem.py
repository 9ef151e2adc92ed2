"""One layer's problem: the factors that minimize tr(G·E·H·Eᵀ), for the error E."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from torch import Tensor

from torchbutterfly import _ops
from torchbutterfly._architecture import Architecture
from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.units.channels import Cut, Statistics, widened
from torchbutterfly._factorize import factorize
from torchbutterfly._matrix import ButterflyMatrix

_ELONGATED = 1.5


def _squared_norm(matrix: Tensor, output_cov: Tensor, input_cov: Tensor) -> float:
    weighed = output_cov[:, None] * matrix if output_cov.ndim == 1 else output_cov @ matrix
    mixed = matrix * input_cov if input_cov.ndim == 1 else matrix @ input_cov
    return float((weighed * mixed).sum(1).cpu().double().sum())


def single_factor(cut: Cut, weight: Tensor, bias: Tensor | None) -> Fit:
    """The kept rows and columns as one dense block."""
    return _spread(cut, ButterflyMatrix._from_blocks([weight[None, None]], None, None), bias, 0.0)


def _spread(cut: Cut, matrix: ButterflyMatrix, bias: Tensor | None, error: float) -> Fit:
    """From a matrix on the kept features to one of the layer's own shape."""
    rows = cut.outputs.index_map(matrix.rows, matrix.device)
    cols = cut.inputs.index_map(matrix.cols, matrix.device)
    if bias is not None and cut.outputs.kept is not None:
        bias = bias.new_zeros(cut.outputs.size).index_copy(
            0, cut.outputs.kept.to(bias.device), bias
        )
    return Fit(ButterflyMatrix._from_blocks(matrix._blocks, rows, cols), bias, error)


@dataclass
class Problem:
    """All of it is on the features that the cut keeps. A covariance may be a diagonal."""

    cut: Cut
    target: Tensor
    output_cov: Tensor
    input_cov: Tensor
    mean_input: Tensor
    mean_output: Tensor | None  # None for a layer with no bias

    @classmethod
    def in_dense_model(cls, cut: Cut, found: Statistics) -> Problem:
        """For the inputs that the layer gets while all else is dense."""
        weight = cut.outputs.values(widened(cut.site.matrix).T).T
        mixed = cut.inputs.values(found.inputs)  # the covariance of all inputs with the kept ones
        input_cov = cut.inputs.values(mixed.t())
        target = weight if cut.inputs.kept is None else _ops.regression(input_cov, weight @ mixed)
        bias = cut.bias
        mean_output = None if bias is None else bias + weight @ found.mean
        output_cov, mean = cut.output_cov(found.gradients), cut.inputs.values(found.mean)
        return cls(cut, target, output_cov, input_cov, mean, mean_output)

    def spectrum(self) -> Tensor:
        """The squared singular values in this norm, largest first."""
        return _ops.weighted_spectrum(self.target, self.output_cov, self.input_cov)

    @functools.cached_property
    def _squared_size(self) -> float:
        return _squared_norm(self.target, self.output_cov, self.input_cov)

    def _bias(self, weight: Tensor) -> Tensor | None:
        return None if self.mean_output is None else self.mean_output - weight @ self.mean_input

    def exactly(self) -> Fit:
        return single_factor(self.cut, self.target, self._bias(self.target))

    def _grouped_maps(self, architecture: Architecture) -> tuple[Tensor | None, Tensor | None]:
        """Neurons that are alike go in one block. They are on the side that is much the longer."""
        m, n = self.target.shape
        if m >= _ELONGATED * n:
            rows = _ops.whiten_rows(self.target.T, self.input_cov).T
            return _ops.group_rows(
                _ops.whiten_rows(rows, _diagonal(self.output_cov)), architecture[0].a
            ), None
        if n >= _ELONGATED * m:
            columns = _ops.whiten_rows(self.target, self.output_cov).T
            return None, _ops.group_rows(
                _ops.whiten_rows(columns, _diagonal(self.input_cov)), architecture[-1].a
            )
        return None, None

    def solve(self, architecture: Architecture, sweeps: int, groups: bool = False) -> Fit:
        rows, cols = self._grouped_maps(architecture) if groups else (None, None)
        fit = functools.partial(
            factorize,
            architecture=architecture,
            input_cov=self.input_cov,
            refine=sweeps,
            rows=rows,
            cols=cols,
        )
        if self.output_cov.ndim == 2:
            matrix = fit(self.target, output_cov=self.output_cov)
        else:  # scaling the rows spares a square matrix, which for a vocabulary would not fit
            scales = (self.output_cov / self.output_cov.mean()).sqrt()
            matrix = fit(self.target * scales[:, None])
            a, b, _, d = architecture[0]
            placed = scales.new_ones(a * b * d)
            placed[slice(None) if matrix.rows is None else matrix.rows] = scales
            matrix.factors[0].div_(placed.view(a, b, 1, d))
        dense = matrix.to_dense()
        error = _squared_norm(self.target - dense, self.output_cov, self.input_cov)
        relative = math.sqrt(max(error, 0) / self._squared_size) if self._squared_size > 0 else 0.0
        return _spread(self.cut, matrix, self._bias(dense), relative)


def _diagonal(covariance: Tensor) -> Tensor:
    return covariance if covariance.ndim == 1 else covariance.diagonal()
