"""Gradient steps on one fitted MLP, so that the neurons which stay move to cover the others.

Least squares cannot do that, since it fits each layer without seeing the activation between them.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._compress.allocate.plan import Plan
from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.groups.activation import Activation
from torchbutterfly._compress.measurements import Measurements
from torchbutterfly._compress.settings import Effort
from torchbutterfly._compress.targets import Examples, Statistics
from torchbutterfly._compress.workspace import ROWS_IN_A_TENSOR, Workspace
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.optimizer import NotFinite, Optimizer
from torchbutterfly._model.target_layers import TargetLayer

_ROWS_IN_A_STEP, _CHECKED_ROWS = 512, 4096
# Adam's rate, relative to the size of a factor's entries. A chain's factors share it.
RATE = 0.03


def _frozen(layer: TargetLayer) -> Callable[[Tensor], Tensor]:
    bias = None if layer.bias is None else upcast(layer.bias)
    return functools.partial(functional.linear, weight=upcast(layer.matrix), bias=bias)


class _Mlp:
    """With copies of the fitted layers, in at least float32."""

    def __init__(
        self, activation: Activation, fits: Mapping[TargetLayer, Fit], output_cov: Tensor
    ) -> None:
        self._activation = activation
        self.layers = {
            layer: ButterflyLinear.from_matrix(fit.matrix.to(output_cov.dtype), fit.bias)
            for layer, fit in fits.items()
        }
        self._first = [self.layers.get(layer) or _frozen(layer) for layer in activation.producers]
        if output_cov.ndim == 1:
            self._whitened = functools.partial(torch.mul, other=output_cov.sqrt())
        else:
            identity = torch.eye(len(output_cov), dtype=output_cov.dtype, device=output_cov.device)
            root = ops.whiten_rows(identity, output_cov).T
            self._whitened = functools.partial(torch.matmul, other=root)

    def loss(self, examples: Examples) -> Tensor:
        neurons = self._activation([layer(examples.inputs) for layer in self._first])
        errors: Tensor = self.layers[self._activation.consumer](neurons) - examples.targets
        return self._whitened(errors * examples.roots).square().sum()

    def loss_at(self, examples: Examples, places: Tensor) -> float:
        parts = places.split(ROWS_IN_A_TENSOR)
        return sum(float(self.loss(examples.at(part))) for part in parts)

    def train(self, examples: Examples, epochs: int, scale: float) -> None:
        """`scale` brings a step's loss near 1."""
        generator, count = torch.Generator().manual_seed(0), len(examples.inputs)
        orders = (torch.randperm(count, generator=generator, device="cpu") for _ in range(epochs))
        steps = torch.cat(list(orders)).split(_ROWS_IN_A_STEP)
        rates = {
            values: RATE / len(layer.architecture)
            for layer in self.layers.values()
            for values in layer.parameters()
        }
        optimizer = Optimizer(rates, len(steps))
        with torch.enable_grad():
            for places in steps:
                optimizer.step(self.loss(examples.at(places)) * scale)


def _finetuned(
    activation: Activation,
    fits: Mapping[TargetLayer, Fit],
    examples: Examples,
    output_cov: Tensor,
    epochs: int,
) -> dict[TargetLayer, Fit]:
    """New fits for the MLP's layers, or none if the steps have raised the loss.

    No rows are held back to judge by. The first fit has seen them all, so it would win unfairly.
    """
    mlp, total = _Mlp(activation, fits, output_cov), len(examples.inputs)
    checked = torch.arange(0, total, math.ceil(total / _CHECKED_ROWS), device="cpu")
    before = mlp.loss_at(examples, checked)
    if epochs == 0 or not before > 0:
        return {}
    try:
        mlp.train(examples, epochs, 1 / before)
    except NotFinite:
        return {}
    if not mlp.loss_at(examples, checked) < before:
        return {}
    return {
        layer: dataclasses.replace(fits[layer], matrix=module.matrix, bias=module.bias)
        for layer, module in mlp.layers.items()
    }


def finetune(
    work: Workspace,
    measured: Measurements,
    plan: Plan,
    stage: Mapping[TargetLayer, Statistics],
    fits: Mapping[TargetLayer, Fit],
    effort: Effort,
) -> dict[TargetLayer, Fit]:
    """Better fits for the MLPs that end in this stage."""

    def solve(last: TargetLayer) -> dict[str, Fit]:
        activation, examples = measured.activations[last], stage[last].examples
        assert examples is not None
        own = {layer: fits[layer] for layer in (*activation.producers, last) if layer in fits}
        epochs = effort.epochs_for(len(examples.inputs), plan[last].pruned.shape[1])
        better = _finetuned(activation, own, examples, measured.fisher[last].output_cov, epochs)
        return {layer.name: fit for layer, fit in better.items()}  # names pass between processes

    found = work.processes.map(solve, [layer for layer in stage if stage[layer].examples])
    return {layer: part[layer.name] for part in found for layer in fits if layer.name in part}
