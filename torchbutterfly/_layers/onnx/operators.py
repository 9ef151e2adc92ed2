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
        if operator == "QuantizeLinear":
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


def _bytes_of(values: Tensor, steps: Tensor, zero: Tensor | None = None) -> Tensor:
    levels = values / steps[:, None] if zero is None else values / steps + zero
    return levels.round().clamp(0, 255).byte()


def _sums_of(left: Tensor, right: Tensor, zero: Tensor | None = None) -> Tensor:
    return ((left.float() if zero is None else left.float() - zero) @ right.float()).int()


def _rounded(values: Tensor, steps: Tensor, *zero: Tensor) -> Tensor:
    """As unsigned bytes. There is a step for each row, or one step and one zero for all."""
    inputs = [values, steps, *zero]
    if _is_tracing():
        return _traced("QuantizeLinear", _bytes_of, *inputs)
    return torch.onnx.ops.symbolic(
        "QuantizeLinear", inputs, {"axis": 0}, dtype=torch.uint8, shape=values.shape
    )


def _product_of_bytes(left: Tensor, right: Tensor, *zero: Tensor) -> Tensor:
    inputs, shape = [left, right, *zero], (*left.shape[:-1], right.shape[-1])
    if _is_tracing():
        return _traced("MatMulInteger", _sums_of, *inputs)
    return torch.onnx.ops.symbolic("MatMulInteger", inputs, dtype=torch.int, shape=shape)


def _unfoldable_one(byte: Tensor, step: Tensor) -> Tensor:
    """Both are 1. ONNX Runtime folds no DequantizeLinear, but copies it for each of its readers."""
    if _is_tracing():
        return _traced("DequantizeLinear", torch.mul, byte, step).abs()
    return torch.onnx.ops.symbolic(
        "DequantizeLinear", [byte, step], dtype=torch.float, shape=()
    ).abs()


def product_within(
    input: Tensor, weights: Tensor, scales: Tensor, step: Tensor, zero: Tensor, *ones: Tensor
) -> Tensor:
    """input @ weights · scales / step, with the input rounded to step·(bytes - zero).

    ONNX Runtime fuses the product, its scales and a bias only if the scales are a product too.
    The usual form, with DequantizeLinear before a Gemm, takes it up to half as long again.
    """
    products = _product_of_bytes(_rounded(input, step, zero), weights, zero)
    return products.float() * (_unfoldable_one(*ones) * scales)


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
