"""One layer's problem: the factors that minimize tr(G·E·H·Eᵀ), for the error E."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbutterfly._architecture import Architecture
from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.moments import Summary, widened
from torchbutterfly._factorize import factorize
from torchbutterfly._models.sites import Site

# As shares of the mean variance. They stand for the inputs that calibration did not show.
_INPUT_DAMPING = 0.02
_RIDGE_FOR_FEW_ROWS = 0.3


def damped(covariance: Tensor, damping: float) -> Tensor:
    """Blends in the identity. The trace stays, so that layers remain comparable."""
    mean = covariance.diagonal().mean().clamp_min(torch.finfo(covariance.dtype).tiny ** 0.5)
    result = covariance / (1 + damping)
    result.diagonal().add_(mean * damping / (1 + damping))
    return result


@dataclass
class Problem:
    site: Site
    target: Tensor
    output_cov: Tensor
    input_cov: Tensor
    mean_input: Tensor
    mean_output: Tensor  # without the bias

    @classmethod
    def of(cls, site: Site, inputs: Summary, gradients: Tensor, damping: float) -> Problem:
        """The target is the weight, plus a ridge regression of what its output lacks."""
        weight = widened(site.matrix)
        target, mean_output = weight, weight @ inputs.mean
        if inputs.cross_covariance is not None and inputs.mean_shortfall is not None:
            # The fewer the rows for each input, the more of the regression would be noise.
            ridge = _INPUT_DAMPING + _RIDGE_FOR_FEW_ROWS * site.shape[1] / max(
                inputs.effective_rows, 1
            )
            triangle = torch.linalg.cholesky(damped(inputs.covariance, ridge) * (1 + ridge))
            target = weight + torch.cholesky_solve(inputs.cross_covariance.T, triangle).T
            mean_output = mean_output + inputs.mean_shortfall
        covariances = damped(gradients, damping), damped(inputs.covariance, _INPUT_DAMPING)
        return cls(site, target, *covariances, inputs.mean, mean_output)

    def spectrum(self) -> Tensor:
        """The squared singular values in this norm, largest first."""
        left, right = (torch.linalg.cholesky(c) for c in (self.output_cov, self.input_cov))
        whitened = left.T @ self.target @ right
        whitened = whitened.T if len(whitened) > whitened.shape[1] else whitened
        ascending: Tensor = torch.linalg.eigvalsh(whitened @ whitened.T)
        return ascending.flip(0).clamp_min(0)

    def _squared_norm(self, matrix: Tensor) -> float:
        return float((self.output_cov @ matrix * (matrix @ self.input_cov)).sum())

    @functools.cached_property
    def _squared_size(self) -> float:
        return self._squared_norm(self.target)

    def solve(self, architecture: Architecture, sweeps: int) -> Fit:
        matrix = factorize(
            self.target,
            architecture,
            input_cov=self.input_cov,
            output_cov=self.output_cov,
            refine=sweeps,
        )
        dense, bias = matrix.to_dense(), self.site.bias
        if bias is not None:
            bias = bias + self.mean_output - dense @ self.mean_input
        error, size = self._squared_norm(self.target - dense), self._squared_size
        return Fit(matrix, bias, math.sqrt(max(error, 0) / size) if size > 0 else 0.0)
