"""What a layer with fixed ranges computes in an ONNX file, worked out in PyTorch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn

from torchbutterfly._layers.onnx.ranges import FixedRanges, with_gains_folded
from torchbutterfly._layers.quantized import Quantized
from torchbutterfly._layers.storage import in_float32
from torchbutterfly._matrices import ops


def passing_through(layer: Quantized, x: Tensor, fixed: FixedRanges) -> Iterator[Tensor]:
    """What each factor gets, in the order that they run, and then what the last gives."""
    (ranges, keeps_gains), (values, scales, gains) = fixed, layer._rounded()
    if keeps_gains:
        x = x * gains.float()
    else:
        values, scales = with_gains_folded(values, scales, gains, layer.cols)
    cols = layer.cols
    for index, factor in reversed(list(enumerate(in_float32(values, scales)))):
        yield x
        if (known := ranges[index]) is not None:
            step, zero = known
            x = (x / step).round().clamp(-zero, 255 - zero) * step
        x, cols = ops.multiply(x, [factor], None, None if index else layer.rows, cols), None
    yield x


@contextmanager
def rounding_as_exported(model: nn.Module) -> Iterator[None]:
    """Layers with fixed ranges round as they will in a file, slowly."""

    def replace(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor) -> Any:
        (input,) = (*args, *kwargs.values())
        *_, found = passing_through(layer, input.float(), layer._ranges)
        return (found if layer.bias is None else found + layer.bias).to(output.dtype)

    with ExitStack() as hooks:
        for layer in model.modules():
            if isinstance(layer, Quantized) and layer._ranges is not None:
                hooks.enter_context(layer.register_forward_hook(replace, with_kwargs=True))
        yield
