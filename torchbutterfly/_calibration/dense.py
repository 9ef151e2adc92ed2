"""Runs a dense layer for calibration, on our own kernel where that is faster than PyTorch's."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._matrices import ops
from torchbutterfly._model.target_layers import TargetLayer, transposed_linear

_LEAST_ROWS = 64


def _linear(input: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
    return ops.multiply(input, [matrix[None, None]], bias, None, None)


class _Frozen(torch.autograd.Function):
    """Only the input gets a gradient, so nothing is saved for it."""

    @staticmethod
    def forward(context: Any, input: Tensor, layer: TargetLayer) -> Tensor:
        context.layer = layer
        return _linear(input, layer.matrix, layer.bias)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _linear(gradient, context.layer.matrix.T, None), None


def _suits_kernel(layer: TargetLayer, input: Tensor) -> bool:
    if not ops.kernel_outruns_blas() or type(layer.module) not in (nn.Linear, transposed_linear()):
        return False
    is_plain = all(
        type(x) in (Tensor, nn.Parameter)
        and (x.dtype, x.layout, x.is_cpu, x.is_nested) == (torch.float, torch.strided, True, False)
        for x in (input, layer.module.weight)
    )
    is_large = input.numel() >= _LEAST_ROWS * layer.shape[1]
    return is_plain and is_large and not torch.is_autocast_enabled("cpu")


def dense_output(layer: TargetLayer, input: Tensor) -> Tensor:
    if _suits_kernel(layer, input):
        return _Frozen.apply(input, layer)  # type: ignore[no-any-return, no-untyped-call]
    output: Tensor = type(layer.module).forward(layer.module, input)
    return output
