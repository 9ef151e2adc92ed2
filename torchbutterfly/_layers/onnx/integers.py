"""A product with 8-bit weights, in the five operators that ONNX Runtime fuses into one."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

# Without VNNI, x86 adds two neighbours' products in 16 bits, and an input goes up to 255.
_LARGEST_PAIR = (2**15 - 1) // 255


def may_saturate(weights: Tensor) -> bool:
    """For int8 of shape (..., inputs)."""
    pairs = functional.pad(weights.int(), (0, weights.shape[-1] % 2)).unflatten(-1, (-1, 2))
    return bool((pairs.sum(-1).abs() > _LARGEST_PAIR).any())


class _TracedProduct(torch.autograd.Function):
    """For the exporter that traces."""

    @staticmethod
    def forward(context: Any, input: Tensor, weights: Tensor, scales: Tensor) -> Tensor:
        return input @ weights.float() * scales

    @staticmethod
    def symbolic(graph: Any, input: Any, weights: Any, scales: Any) -> Any:
        rounded, step, zero = graph.op("DynamicQuantizeLinear", input, outputs=3)
        sums = graph.op("MatMulInteger", rounded, weights, zero)
        floats = graph.op("Cast", sums, to_i=torch.onnx.TensorProtoDataType.FLOAT)
        return graph.op("Mul", floats, graph.op("Mul", step, scales))


def integer_product(input: Tensor, weights: Tensor, scales: Tensor) -> Tensor:
    """input @ weights · scales, for a float32 input, which is rounded on one scale."""
    if torch._C._is_tracing():
        return _TracedProduct.apply(input, weights, scales)  # type: ignore[no-any-return, no-untyped-call]
    rounded, step, zero = torch.onnx.ops.symbolic_multi_out(
        "DynamicQuantizeLinear",
        [input],
        dtypes=(torch.uint8, torch.float, torch.uint8),
        shapes=(input.shape, (), ()),
    )
    shape = (*input.shape[:-1], weights.shape[-1])
    sums = torch.onnx.ops.symbolic(
        "MatMulInteger", [rounded, weights, zero], dtype=torch.int, shape=shape
    )
    return sums.float() * (step * scales)
