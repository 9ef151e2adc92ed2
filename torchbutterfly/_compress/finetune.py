"""Gradient steps on one fitted MLP, so that the neurons which stay move to cover the others.

Least squares cannot do that, since it fits each layer without seeing the activation between them.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._compress.fitted import Fit, Fits
from torchbutterfly._compress.groups.activation import Activation
from torchbutterfly._compress.measurements import Measurements
from torchbutterfly._compress.targets import Examples
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.optimizer import scheduled_adam
from torchbutterfly._model.target_layers import TargetLayer

_ROWS_IN_A_STEP, _CHECKED_ROWS = 512, 4096
# Adam's rate, relative to the size of a factor's entries. A chain's factors share it.
RATE = 0.03


def _frozen(layer: TargetLayer) -> Callable[[Tensor], Tensor]:
    bias = None if layer.bias is None else upcast(layer.bias)
    return functools.partial(functional.linear, weight=upcast(layer.matrix), bias=bias)


def _whitening(covariance: Tensor) -> Callable[[Tensor], Tensor]:
    if covariance.ndim == 1:
        return functools.partial(torch.mul, other=covariance.sqrt())
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    return functools.partial(torch.matmul, other=ops.whiten_rows(identity, covariance).T)


def _trained(
    activation: Activation, fits: Fits, examples: Examples, output_cov: Tensor, epochs: int
) -> list[Fit]:
    """One for each of the MLP's `fits`, or none if the steps have raised the loss.

    No rows are held back to judge by. The first fit has seen them all, so it would win unfairly.
    """
    copies = {  # in at least float32
        layer: ButterflyLinear.from_matrix(fit.matrix.to(output_cov.dtype), fit.bias)
        for layer, fit in fits.items()
    }
    firsts = [copies.get(layer) or _frozen(layer) for layer in activation.producers]
    whitened, count, device = _whitening(output_cov), len(examples.inputs), output_cov.device

    def loss(places: Tensor) -> Tensor:
        inputs, targets, roots = (values.index_select(0, places) for values in examples)
        outputs = copies[activation.consumer](activation([layer(inputs) for layer in firsts]))
        return whitened((outputs - targets) * roots).square().sum()

    checked = torch.arange(0, count, math.ceil(count / _CHECKED_ROWS), device=device)
    before = sum(float(loss(part)) for part in checked.split(3200))
    if epochs == 0 or not before > 0:
        return []
    generator = torch.Generator().manual_seed(0)
    orders = [torch.randperm(count, generator=generator, device="cpu") for _ in range(epochs)]
    steps = torch.cat(orders).to(device).split(_ROWS_IN_A_STEP)
    rates = {
        p: RATE / len(layer.architecture) for layer in copies.values() for p in layer.parameters()
    }
    adam, schedule = scheduled_adam(rates, len(steps))
    with torch.enable_grad():
        for places in steps:
            adam.zero_grad()
            torch.autograd.backward(loss(places) * (1 / before), inputs=list(rates))
            adam.step()
            schedule.step()
    if not float(loss(checked)) < before:  # nor if it is NaN
        return []
    return [
        dataclasses.replace(fits[x], matrix=new.matrix, bias=new.bias) for x, new in copies.items()
    ]


def finetuned(
    work: Workspace,
    measured: Measurements,
    last: TargetLayer,
    fits: Fits,
    examples: Examples,
    epochs: int,
) -> Fits:
    """Better fits for the MLP that ends in that layer, if any are found."""
    activation, output_cov = measured.activations[last], measured.fisher[last].output_cov
    own = {layer: fits[layer] for layer in (*activation.producers, last) if layer in fits}
    (better,) = work.processes.map(
        lambda mlp: _trained(activation, mlp, examples, output_cov, epochs), [own]
    )
    return dict(zip(own, better, strict=False))
