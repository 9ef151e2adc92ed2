"""What a layer runs while it is exported.

Its weights are cut and arranged from their real values, out of the exporter's sight. The file then
holds each block as a plain weight, which is all that runtimes and quantizers look for.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.weak import WeakTensorKeyDictionary

from torchbutterfly._layers.onnx.chain import Program, program_of
from torchbutterfly._layers.onnx.maps import features_last
from torchbutterfly._layers.onnx.operators import reshaped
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
    factors: Sequence[Tensor], scales: Sequence[Tensor], rows: Tensor | None, cols: Tensor | None
) -> Program | None:
    """None if the values cannot be had, as when the graph computes them."""
    if torch.compiler.is_dynamo_compiling():
        return None
    key = tuple(map(id, (*factors, *scales, rows, cols)))
    with _unseen():
        try:
            values, real_scales = [*map(_real, factors)], [*map(_real, scales)]
            rows, cols = (None if indices is None else _real(indices) for indices in (rows, cols))
        except LookupError:
            return None
        if scales:
            values = [x if x.dtype == torch.int8 else x.float() for x in values]
        if not isinstance(factors[0], FakeTensor):
            return program_of(values, real_scales, rows, cols, factors[0])
        known: dict[tuple[int, ...], Program] = _PROGRAMS.setdefault(factors[0], {})
        if key not in known:  # it must not hold the stand-in, which would then never go
            known[key] = program_of(values, real_scales, rows, cols, values[0])
        return known[key]


def _joined(outputs: list[Tensor], widths: Sequence[int], bias: Tensor | None) -> Tensor:
    """Each block adds its own part of the bias, which a runtime can fuse into its product."""
    if bias is not None:
        ends = itertools.pairwise(itertools.accumulate(widths, initial=0))
        outputs = [x + bias[first:last] for x, (first, last) in zip(outputs, ends, strict=True)]
    return torch.cat(outputs, -1)


def multiply(
    input: Tensor,
    factors: Sequence[Tensor],
    scales: Sequence[Tensor],
    bias: Tensor | None,
    rows: Tensor | None,
    cols: Tensor | None,
) -> Tensor:
    """If there are scales, the input must be float32."""
    if (program := _program(factors, scales, rows, cols)) is None:
        floats = in_float32(factors, scales) if scales else factors
        return ops.multiply_portable(input, floats, bias, rows, cols)
    output: Any = input
    for step in program.steps:
        output = step(output)
    if len(program.widths) == 1:
        (output,) = output
    elif program.widths:
        output, bias = _joined(output, program.widths, bias), None
    # The rows may have become one axis. A last transposition can cancel the next layer's first.
    if program.gives_features_first:
        output = features_last(reshaped(output, (output.shape[0], *input.shape[:-1])))
    elif scales or cols is not None or any(factor.shape[:2] != (1, 1) for factor in factors):
        output = reshaped(output, (*input.shape[:-1], output.shape[-1]))
    return output if bias is None else output + bias  # type: ignore[no-any-return]
