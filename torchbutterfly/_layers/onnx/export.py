"""What a layer runs while it is exported.

Its weights are cut and arranged from their real values, out of the exporter's sight. The file then
holds each block as a plain weight, which is all that runtimes and quantizers look for.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.weak import WeakTensorKeyDictionary

from torchbutterfly._layers.onnx.chain import Program, program_of
from torchbutterfly._layers.onnx.operators import reshaped
from torchbutterfly._layers.onnx.ranges import Range, with_gains_folded
from torchbutterfly._layers.storage import in_float32
from torchbutterfly._matrices import ops

# So that a layer which runs twice is stored once. They are kept by the exporter's stand-in for a
# first factor, and then by all of a layer's tensors, as layers may share some.
_PROGRAMS = WeakTensorKeyDictionary()


@contextmanager
def _unseen() -> Iterator[None]:
    tracing, set_tracing = torch._C._get_tracing_state(), vars(torch._C)["_set_tracing_state"]
    set_tracing(None)
    try:
        with _disable_current_modes(), torch._C.DisableTorchFunction(), torch.no_grad():
            yield
    finally:
        set_tracing(tracing)


def _real(tensor: Tensor) -> Tensor:
    """The parameter or buffer for which torch.export has put this in the model."""
    if isinstance(tensor, FakeTensor):
        converter: Any = tensor.fake_mode.fake_tensor_converter.meta_converter
        numbers = {number for number, fake in converter.tensor_memo.items() if fake is tensor}
        known = converter.describer.lookup_tensor.items()
        tensor = next((real for real, number in known if number in numbers), tensor)
    if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.is_meta:
        raise LookupError
    return tensor.detach()


def _program(
    factors: Sequence[Tensor],
    scales: Sequence[Tensor],
    ranges: Sequence[Range | None],
    *others: Tensor | None,
) -> Program | None:
    """None if the values cannot be had, as when the graph computes them."""
    if torch.compiler.is_dynamo_compiling():
        return None
    key = (*map(id, (*factors, *scales, *others)), *ranges)
    with _unseen():
        try:
            values, real_scales = ([_real(x).cpu() for x in part] for part in (factors, scales))
            bias, rows, cols, gains = (None if x is None else _real(x).cpu() for x in others)
        except LookupError:
            return None
        if scales:
            values = [x if x.dtype == torch.int8 else x.float() for x in values]
            bias = None if bias is None else bias.float()
        if gains is not None:
            values, real_scales = with_gains_folded(values, real_scales, gains, cols)
        parts = values, real_scales, bias, rows, cols, ranges
        if not isinstance(factors[0], FakeTensor):
            return program_of(*parts, factors[0])
        known: dict[object, Program] = _PROGRAMS.setdefault(factors[0], {})
        if key not in known:  # it must not hold the stand-in, which would then never go
            known[key] = program_of(*parts, _real(factors[0]))
        return known[key]


def multiply(
    input: Tensor,
    factors: Sequence[Tensor],
    scales: Sequence[Tensor],
    bias: Tensor | None,
    rows: Tensor | None,
    cols: Tensor | None,
    ranges: Sequence[Range | None] = (),
    gains: Tensor | None = None,
) -> Tensor:
    """The bias must not depend on the model's inputs. With scales, the input must be float32.

    `gains` are those that the input has yet to be multiplied by.
    """
    if (program := _program(factors, scales, ranges, bias, rows, cols, gains)) is None:
        input = input if gains is None else input * gains
        floats = in_float32(factors, scales) if scales else factors
        shift = None if bias is None else bias.to(input.dtype)
        return ops.multiply_plain(input, floats, shift, rows, cols)
    output: Tensor = input
    for step in program.steps:
        output = step(output)
    # The rows may have become one axis. A last transposition can cancel the next layer's first.
    if program.gives_features_first:
        output = reshaped(output, (output.shape[0], *input.shape[:-1]))
        output = output.permute(*range(1, output.ndim), 0)
    elif not program.keeps_axes:
        output = reshaped(output, (*input.shape[:-1], output.shape[-1]))
    return output if bias is None or program.adds_bias else output + bias
