"""Operators of ONNX that PyTorch's exporters would not write by themselves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import _is_tracing
from torch.nn import functional

# The first operator sets in which QuantizeLinear has `axis`, and Reshape has `allowzero`.
_HAS_AXIS, _HAS_ALLOWZERO = 13, 14
_LEAST_STEP = torch.finfo(torch.float).tiny


class _Traced(torch.autograd.Function):
    """For the exporter that traces, which runs `compute`, and puts that operator in the file."""

    @staticmethod
    def forward(context: Any, _: str, compute: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        return compute(*inputs)

    @staticmethod
    def symbolic(graph: Any, operator: str, _: Any, *inputs: Any) -> Any:
        if operator in ("QuantizeLinear", "DequantizeLinear"):
            if graph.opset < _HAS_AXIS:
                raise ValueError(f"8-bit factors need opset_version={_HAS_AXIS} or later")
            return graph.op(operator, *inputs, axis_i=0)
        if operator == "Reshape" and graph.opset >= _HAS_ALLOWZERO:
            return graph.op(operator, *inputs, allowzero_i=1)
        return graph.op(operator, *inputs)


_traced: Callable[..., Tensor] = _Traced.apply


def reshaped(x: Tensor, shape: Sequence[Any]) -> Tensor:
    """To other tensors' lengths, which may be 0. The tracer would take that for "as before"."""
    if _is_tracing():  # there a length is a tensor
        return _traced("Reshape", lambda x, y: x.reshape(y.unbind()), x, torch.stack([*shape]))
    return x.reshape(shape)


def _product_of_bytes(left: Tensor, right: Tensor) -> Tensor:
    if _is_tracing():
        return _traced("MatMulInteger", lambda x, y: (x.float() @ y.float()).int(), left, right)
    shape = (*left.shape[:-1], right.shape[-1])
    return torch.onnx.ops.symbolic("MatMulInteger", [left, right], dtype=torch.int, shape=shape)


def _by_rows(operator: str, dtype: torch.dtype, values: Tensor, *grid: Tensor) -> Tensor:
    """QuantizeLinear or its inverse, with a step and a zero for each row, or one for all."""

    def compute(x: Tensor, *grid: Tensor) -> Tensor:
        step, *given = (y.reshape(-1, *[1] * (x.ndim - 1)).float() for y in grid)
        zero = given[0] if given else torch.zeros_like(step)
        return (x - zero) * step if dtype == torch.float else (x / step + zero).round().byte()

    if _is_tracing():
        return _traced(operator, compute, values, *grid)
    inputs, shape = [values, *grid], values.shape
    return torch.onnx.ops.symbolic(operator, inputs, {"axis": 0}, dtype=dtype, shape=shape)


def _rounded(values: Tensor, *grid: Tensor) -> Tensor:
    return _by_rows("QuantizeLinear", torch.uint8, values, *grid)


def dequantized(values: Tensor, *grid: Tensor) -> Tensor:
    return _by_rows("DequantizeLinear", torch.float, values, *grid)


def within(input: Tensor, step: Tensor, zero: Tensor) -> Tensor:
    """Rounded to bytes and back. Runtimes fuse that with the product that follows."""
    return dequantized(_rounded(input, step, zero), step, zero)


def integer_product(
    input: Tensor, weights: Tensor, scales: Tensor, totals: Tensor, has_bias: bool
) -> Tensor:
    """input @ weights · scales, for a float32 input with as many axes as the weights.

    As in our kernel, each row is low + step·bytes, with a low and a step of its own, so that no
    other row changes its result. `totals` is what a row of ones gives, and then any bias.
    """
    low = input.amin(-1, keepdim=True)
    above = input - low
    step = (above.amax(-1, keepdim=True) / 255).clamp_min(_LEAST_STEP)
    if input.ndim == 2:
        rounded = _rounded(above, step.squeeze(1))
    else:
        rounded = reshaped(_rounded(above.flatten(0, 1), step.flatten()), input.shape)
    # ONNX Runtime fuses this into one operator. A bias must not come next, since that would be
    # fused too, and wrongly multiplied by the step.
    products = _product_of_bytes(rounded, weights).float() * (step * scales)
    if has_bias:  # so that one pass over the outputs adds both
        low = functional.pad(low, (0, 1), value=1)
    return torch.addmm(products, low, totals) if input.ndim == 2 else products + low * totals
