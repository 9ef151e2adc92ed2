"""Gradient steps on one fitted MLP, so that the neurons which stay move to cover the others.

Least squares cannot do that, since it fits each layer without seeing the activation between them.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly import _ops
from torchbutterfly._compress.calibration import settings
from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.units.activation import Activation
from torchbutterfly._compress.units.channels import widened
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._models.optimizer import NotFinite, Optimizer
from torchbutterfly._models.sites import Site


class Examples(NamedTuple):
    """Rows that go into an MLP, what should come out, and the roots of their weights."""

    inputs: Tensor
    aims: Tensor
    roots: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Examples]) -> Examples:
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def at(self, places: Tensor) -> Examples:
        return Examples(*(values.index_select(0, places.to(values.device)) for values in self))


def epochs_for(rows: int, neurons: int) -> int:
    needs = settings.TUNING_ROWS_FOR_A_NEURON
    return sum(rows >= max(need * neurons, settings.LEAST_TUNING_ROWS) for need in needs)


def _frozen(site: Site) -> Callable[[Tensor], Tensor]:
    bias = None if site.bias is None else widened(site.bias)
    return functools.partial(functional.linear, weight=widened(site.matrix), bias=bias)


class _Mlp:
    """With copies of the fitted layers, in at least float32."""

    def __init__(
        self, activation: Activation, fits: Mapping[Site, Fit], output_cov: Tensor
    ) -> None:
        self._activation = activation
        self.layers = {
            site: ButterflyLinear.from_matrix(fit.matrix.to(output_cov.dtype), fit.bias)
            for site, fit in fits.items()
        }
        self._first = [self.layers.get(site) or _frozen(site) for site in activation.producers]
        identity = torch.eye(len(output_cov), dtype=output_cov.dtype, device=output_cov.device)
        self._whitening = _ops.whiten_rows(identity, output_cov).T

    def loss(self, examples: Examples) -> Tensor:
        neurons = self._activation([layer(examples.inputs) for layer in self._first])
        errors: Tensor = self.layers[self._activation.consumer](neurons) - examples.aims
        return ((errors * examples.roots) @ self._whitening).square().sum()

    def loss_at(self, examples: Examples, places: Tensor) -> float:
        parts = places.split(settings.ROWS_IN_A_TENSOR)
        return sum(float(self.loss(examples.at(part))) for part in parts)

    def train(self, examples: Examples, count: int, epochs: int, scale: float) -> None:
        """On that many of the first examples. `scale` brings a step's loss near 1."""
        generator = torch.Generator().manual_seed(0)
        orders = (torch.randperm(count, generator=generator, device="cpu") for _ in range(epochs))
        steps = torch.cat(list(orders)).split(settings.TUNING_ROWS_IN_A_STEP)
        rates = {
            values: settings.TUNING_RATE / len(layer.architecture)
            for layer in self.layers.values()
            for values in layer.parameters()
        }
        optimizer = Optimizer(rates, len(steps))
        with torch.enable_grad():
            for places in steps:
                optimizer.step(self.loss(examples.at(places)) * scale)


def tuned(
    activation: Activation,
    fits: Mapping[Site, Fit],
    examples: Examples,
    output_cov: Tensor,
    epochs: int,
) -> dict[Site, Fit]:
    """New fits for the MLP's layers, or none if those do no better on rows that are held back."""
    mlp, total = _Mlp(activation, fits, output_cov), len(examples.inputs)
    held_back = torch.arange(total - total // settings.ROUND_OF_BATCHES, total, device="cpu")
    before = mlp.loss_at(examples, held_back)
    if epochs == 0 or not before > 0:
        return {}
    try:
        mlp.train(examples, total - len(held_back), epochs, 1 / before)
    except NotFinite:
        return {}
    if not mlp.loss_at(examples, held_back) < before:
        return {}
    return {
        site: dataclasses.replace(fits[site], matrix=layer.matrix, bias=layer.bias)
        for site, layer in mlp.layers.items()
    }
