"""Operators of ONNX that PyTorch's exporters would not write by themselves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

# The first operator sets in which QuantizeLinear has `axis`, and Reshape has `allowzero`.
_HAS_AXIS, _HAS_ALLOWZERO = 13, 14


class _Traced(torch.autograd.Function):
    """For the exporter that traces, which runs `compute`, and puts `write`'s node in the file."""

    @staticmethod
    def forward(context: Any, compute: Callable[..., Tensor], _: Any, *inputs: Tensor) -> Tensor:
        return compute(*inputs)

    @staticmethod
    def symbolic(graph: Any, _: Any, write: Callable[..., Any], *inputs: Any) -> Any:
        return write(graph, *inputs)


_traced: Callable[..., Tensor] = _Traced.apply


def rounded_rows(rows: Tensor, steps: Tensor) -> Tensor:
    """Each row over its step, as unsigned bytes."""

    def write(graph: Any, *inputs: Any) -> Any:
        if graph.opset < _HAS_AXIS:
            raise ValueError(f"8-bit factors need opset_version={_HAS_AXIS} or later")
        return graph.op("QuantizeLinear", *inputs, axis_i=0)

    if torch._C._is_tracing():
        return _traced(lambda x, y: (x / y[:, None]).round().byte(), write, rows, steps)
    return torch.onnx.ops.symbolic(
        "QuantizeLinear", [rows, steps], {"axis": 0}, dtype=torch.uint8, shape=rows.shape
    )


def product_of_bytes(left: Tensor, right: Tensor) -> Tensor:
    def write(graph: Any, *inputs: Any) -> Any:
        return graph.op("MatMulInteger", *inputs)

    if torch._C._is_tracing():
        return _traced(lambda x, y: (x.float() @ y.float()).int(), write, left, right)
    shape = (*left.shape[:-1], right.shape[-1])
    return torch.onnx.ops.symbolic("MatMulInteger", [left, right], dtype=torch.int, shape=shape)


def reshaped(x: Tensor, shape: Sequence[Any]) -> Tensor:
    """To other tensors' lengths, which may be 0. The tracer would take that for "as before"."""

    def write(graph: Any, *inputs: Any) -> Any:
        options = {"allowzero_i": 1} if graph.opset >= _HAS_ALLOWZERO else {}
        return graph.op("Reshape", *inputs, **options)

    if torch._C._is_tracing():  # there a length is a tensor
        return _traced(lambda x, y: x.reshape(y.unbind()), write, x, torch.stack([*shape]))
    return x.reshape(shape)
