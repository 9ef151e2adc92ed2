"""Gradient steps on one fitted MLP, so that the neurons which stay move to cover the others.

Least squares cannot do that, since it fits each layer without seeing the activation between them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._compress.allocate.plan import Plan
from torchbutterfly._compress.fitted import Fit, Fits
from torchbutterfly._compress.groups.activation import Activation
from torchbutterfly._compress.groups.prune import PrunedLayer
from torchbutterfly._compress.problem import spread
from torchbutterfly._compress.targets import Examples
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.optimizer import scheduled_adam
from torchbutterfly._model.target_layers import TargetLayer

_ROWS_IN_A_STEP, _CHECKED_ROWS = 512, 4096
# Adam's rate, relative to the size of a factor's entries. A chain's factors share it.
RATE = 0.03


def _frozen(layer: TargetLayer) -> Callable[[Tensor], Tensor]:
    bias = None if layer.bias is None else upcast(layer.bias)
    return functools.partial(functional.linear, weight=upcast(layer.matrix), bias=bias)


def _is_by_neuron(activation: Activation, pruned: Mapping[TargetLayer, PrunedLayer]) -> bool:
    """Whether it can run on the kept neurons alone, which one with a weight for each cannot."""
    consumer, generator = pruned[activation.consumer], torch.Generator().manual_seed(0)
    outputs = [
        torch.randn(2, layer.shape[0], generator=generator, device="cpu").to(layer.matrix.device)
        for layer in activation.producers
    ]
    try:
        kept = [
            pruned[x].outputs.select(y) for x, y in zip(activation.producers, outputs, strict=True)
        ]
        return activation(kept).allclose(consumer.inputs.select(activation(outputs)), 1e-4, 1e-6)
    except (RuntimeError, ValueError, IndexError):
        return False


def _narrowed(fit: Fit, pruned: PrunedLayer, dtype: torch.dtype) -> ButterflyLinear:
    """A copy on the kept features."""
    matrix, outputs, inputs = fit.matrix.to(dtype), pruned.outputs, pruned.inputs
    rows, cols, bias = (
        None if values is None else side.select(values)
        for values, side in ((matrix.rows, outputs), (matrix.cols, inputs), (fit.bias, outputs))
    )
    return ButterflyLinear.from_matrix(
        ButterflyMatrix._from_blocks(matrix._blocks, rows, cols), bias
    )


def finetuned(
    activation: Activation,
    fits: Fits,
    plan: Plan,
    examples: Examples,
    output_cov: Tensor,
    epochs: int,
) -> list[Fit]:
    """A new one for each of the MLP's `fits`, or none if the steps have raised the loss.

    No rows are held back to judge by. The first fit has seen them all, so it would win unfairly.
    """
    pruned = {layer: plan[layer].pruned for layer in fits}
    if pruned[activation.consumer].inputs.kept is None or not _is_by_neuron(activation, pruned):
        pruned = {layer: PrunedLayer.whole(layer) for layer in fits}
    copies = {layer: _narrowed(fits[layer], pruned[layer], output_cov.dtype) for layer in fits}
    firsts = [copies.get(layer) or _frozen(layer) for layer in activation.producers]
    weighed = torch.mul if output_cov.ndim == 1 else ops.dense_product
    count, device = len(examples.inputs), output_cov.device

    def loss(places: Tensor) -> Tensor:
        """Its gradient is half the true one, which spares a product and is all one to Adam."""
        inputs, targets, roots = (values.index_select(0, places) for values in examples)
        outputs = copies[activation.consumer](activation([layer(inputs) for layer in firsts]))
        errors: Tensor = (outputs - targets) * roots
        return (errors * weighed(errors.detach(), output_cov)).sum()

    checked = torch.arange(0, count, math.ceil(count / _CHECKED_ROWS), device=device)
    if epochs == 0 or not (before := float(loss(checked))) > 0:
        return []
    generator = torch.Generator().manual_seed(0)
    orders = [torch.randperm(count, generator=generator, device="cpu") for _ in range(epochs)]
    steps = torch.cat(orders).to(device).split(_ROWS_IN_A_STEP)
    rates = {p: RATE / len(new.architecture) for new in copies.values() for p in new.parameters()}
    adam, schedule = scheduled_adam(rates, len(steps))
    with torch.enable_grad():
        for places in steps:
            adam.zero_grad()
            torch.autograd.backward(loss(places) / before, inputs=list(rates))
            adam.step()
            schedule.step()
    if not float(loss(checked)) < before:  # nor if it is NaN
        return []
    return [
        spread(pruned[x], copies[x].matrix, copies[x].bias, fits[x].weighted_error) for x in fits
    ]
