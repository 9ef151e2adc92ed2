"""One layer's problem: the factors that minimize tr(G·E·H·Eᵀ), for the error E."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from torch import Tensor

from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.groups.prune import KFac, PrunedLayer
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.factorize import factorize
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._matrices.tensors import upcast

_ELONGATED = 1.5


def _squared_norm(matrix: Tensor, output_cov: Tensor, input_cov: Tensor) -> float:
    product = ops.dense_product
    weighed = output_cov[:, None] * matrix if output_cov.ndim == 1 else product(output_cov, matrix)
    mixed = matrix * input_cov if input_cov.ndim == 1 else product(matrix, input_cov)
    return float((weighed * mixed).sum(1).cpu().double().sum())


def single_factor(pruned: PrunedLayer, weight: Tensor, bias: Tensor | None) -> Fit:
    """The kept rows and columns as one dense block."""
    return spread(pruned, ButterflyMatrix._from_blocks([weight[None, None]], None, None), bias, 0.0)


def spread(pruned: PrunedLayer, matrix: ButterflyMatrix, bias: Tensor | None, error: float) -> Fit:
    """From a matrix on the kept features to one of the layer's own shape."""
    rows = pruned.outputs.index_map(matrix.rows, matrix.device)
    cols = pruned.inputs.index_map(matrix.cols, matrix.device)
    if bias is not None and pruned.outputs.kept is not None:
        bias = bias.new_zeros(pruned.outputs.size).index_copy(
            0, pruned.outputs.kept.to(bias.device), bias
        )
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
        mixed = pruned.inputs.values(
            found.inputs
        )  # the covariance of all inputs with the kept ones
        input_cov = pruned.inputs.values(mixed.t())
        target = weight if pruned.inputs.kept is None else ops.regression(input_cov, weight @ mixed)
        bias = pruned.bias
        mean_output = None if bias is None else bias + weight @ found.mean
        output_cov, mean = pruned.output_cov(found.gradients), pruned.inputs.values(found.mean)
        return cls(pruned, target, output_cov, input_cov, mean, mean_output)

    def spectrum(self) -> Tensor:
        """The squared singular values in this norm, largest first."""
        return ops.weighted_spectrum(self.target, self.output_cov, self.input_cov)

    @functools.cached_property
    def _squared_size(self) -> float:
        return _squared_norm(self.target, self.output_cov, self.input_cov)

    def _bias(self, weight: Tensor) -> Tensor | None:
        return None if self.mean_output is None else self.mean_output - weight @ self.mean_input

    def exactly(self) -> Fit:
        return single_factor(self.pruned, self.target, self._bias(self.target))

    def _grouped_maps(self, architecture: Architecture) -> tuple[Tensor | None, Tensor | None]:
        """Neurons that are alike go in one block. They are on the side that is much the longer."""
        m, n = self.target.shape
        if m >= _ELONGATED * n:
            rows = ops.whiten_rows(self.target.T, self.input_cov).T
            return ops.group_rows(
                ops.whiten_rows(rows, _diagonal(self.output_cov)), architecture[0].a
            ), None
        if n >= _ELONGATED * m:
            columns = ops.whiten_rows(self.target, self.output_cov).T
            return None, ops.group_rows(
                ops.whiten_rows(columns, _diagonal(self.input_cov)), architecture[-1].a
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
        return spread(self.pruned, matrix, self._bias(dense), relative)


def _diagonal(covariance: Tensor) -> Tensor:
    return covariance if covariance.ndim == 1 else covariance.diagonal()
