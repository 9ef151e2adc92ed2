"""Butterfly layers with 8-bit factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn

from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.conv import ButterflyConv2d
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._layers.onnx import export
from torchbutterfly._layers.onnx.ranges import FixedRanges
from torchbutterfly._layers.storage import in_float32, times_gains
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.matrix import ButterflyMatrix

FOR_INFERENCE = (
    "8-bit factors are for inference, and cannot be trained or drawn anew: call "
    "torchbutterfly.decompress(model) first"
)


class Rounded(NamedTuple):
    """The matrix product[rows][:, cols]·diag(gains). docs/files.md describes its parts."""

    values: list[Tensor]
    scales: list[Tensor]  # for each of the values that are int8
    gains: Tensor

    @property
    def bits(self) -> tuple[int, ...]:
        return tuple(8 * values.element_size() for values in self.values)

    def to(self, device: torch.device) -> Rounded:
        values, scales = ([x.to(device) for x in part] for part in (self.values, self.scales))
        return Rounded(values, scales, self.gains.to(device))

    def factors(self) -> list[Tensor]:
        """In float32, and without the gains."""
        return in_float32(self.values, self.scales)

    def matrix(self, rows: Tensor | None, cols: Tensor | None) -> ButterflyMatrix:
        *others, last = self.factors()
        last = times_gains(last, self.gains, cols)
        return ButterflyMatrix._from_blocks([*others, last], rows, cols)


class Quantized(ButterflyLayer):
    """Its factors and their scales are buffers, whose dtypes never change.

    The parameter `gains` has the layer's dtype, and stands for the factors before autograd.
    """

    gains: nn.Parameter
    # For its form in ONNX alone. They are no part of its state.
    _ranges: FixedRanges | None = None

    def _rounded(self) -> Rounded:
        held: dict[str, Any] = self._buffers
        values = [held[name] for name in self._factor_names]
        return Rounded(values, [held[name] for name in self._scale_names], self.gains)

    def _hold(self, rounded: Rounded) -> None:
        names = (*self._factor_names, *self._scale_names)
        for name, values in zip(names, (*rounded.values, *rounded.scales), strict=True):
            self.register_buffer(name, values)
        self.gains = nn.Parameter(rounded.gains, self.gains.requires_grad)

    def _share(self, other: Quantized) -> None:
        """Ties it to that layer, whose very tensors it takes now and whenever they are replaced."""
        theirs = other._tied if other in other._tied else [other]
        for layer in self._tied if self in self._tied else ():
            layer._tied = [former for former in layer._tied if former is not self]
        tied = list(dict.fromkeys([*theirs, self]))
        for layer in tied:
            layer._tied = tied
        other._hand_on()

    def _hand_on(self) -> None:
        for layer in self._tied if self in self._tied else ():  # a shallow copy is not
            names = (*self._factor_names, *self._scale_names)
            layer._buffers.update({name: self._buffers[name] for name in names})
            layer._parameters["gains"] = self.gains

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        self._hand_on()

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._hand_on()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        values, scales, _ = self._rounded()

        def convert(tensor: Tensor) -> Tensor:
            result, is_fixed = fn(tensor), any(tensor is x for x in (*values, *scales))
            return tensor.to(result.device) if is_fixed and result.dtype != tensor.dtype else result

        super()._apply(convert, recurse)
        self._hand_on()
        return self

    def _factors(self) -> list[Tensor]:
        return [self.gains]

    def _by_operator(self, input: Tensor, bias: Tensor | None) -> Tensor:
        maps = self._buffers
        return ops.multiply_rounded(input, *self._rounded(), bias, maps["rows"], maps["cols"])

    def _in_onnx(self, input: Tensor, bias: Tensor | None) -> Tensor:
        values, scales, gains = self._rounded()
        ranges, keeps_gains = self._ranges or ((), True)
        parts = values, scales, bias, self.rows, self.cols, ranges
        if not keeps_gains:
            return export.multiply(input.float(), *parts, gains).to(input.dtype)
        if self.cols is not None:  # or a dropped input would widen its row's range
            gains = gains.masked_fill(self.cols < 0, 0)
        return export.multiply(input.float() * gains.float(), *parts).to(input.dtype)

    @property
    def matrix(self) -> ButterflyMatrix:
        """The (out, in) matrix that the 8-bit factors stand for, as a copy in floats."""
        return self._precise_matrix().to(self.gains.dtype)

    def _precise_matrix(self) -> ButterflyMatrix:
        return self._rounded().matrix(self.rows, self.cols)

    def _refuse_training(self) -> NoReturn:
        raise RuntimeError(FOR_INFERENCE)

    def reset_parameters(self) -> None:
        self._refuse_training()

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(
            "torch.jit.script cannot take 8-bit factors: use torch.export or torch.jit.trace"
        )

    def _checked_buffers(self) -> dict[str, Tensor]:
        self._check_stored(self._buffers, "")
        return super()._checked_buffers()

    def _check_stored(self, state: dict[str, Any], prefix: str) -> None:
        """The kernel's 16-bit sums rest on this."""
        for name, (_, dtype) in self._storage.slots(self._patterns, self._shape[1]).items():
            if dtype is None or not isinstance(values := state.get(prefix + name), Tensor):
                continue
            if values.dtype != dtype:
                raise TypeError(f"{prefix}{name} must be {dtype}, got {values.dtype}")
            if dtype == torch.int8 and not values.is_meta and not ops.keeps_quartet_limit(values):
                raise ValueError(f"{prefix}{name} holds larger values than quantize gives")

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        self._check_stored(state_dict, prefix)  # copying would cast floats to whole numbers
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        vars(self).pop("_ranges", None)  # they were measured with other weights

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, bits={list(self._storage.bits)}"


class QuantizedButterflyLinear(Quantized, ButterflyLinear):  # type: ignore[override]
    pass


class QuantizedButterflyConv2d(Quantized, ButterflyConv2d):  # type: ignore[override]
    pass


def make_quantized(layer: Any, bits: Sequence[int]) -> Quantized:
    """Changes a new layer on the meta device into one with room for factors of these bits."""
    like, *_ = [layer._parameters.pop(name) for name in layer._factor_names]
    is_conv = isinstance(layer, ButterflyConv2d)
    if not isinstance(layer, Quantized):
        layer.__class__ = QuantizedButterflyConv2d if is_conv else QuantizedButterflyLinear
    layer._bits = tuple(bits)
    slots = layer._storage.slots(layer._patterns, layer._shape[1])
    layer._scale_names = tuple(name for name in slots if name.startswith("scale"))
    layer.gains = nn.Parameter(like.new_empty(slots.pop("gains").shape), like.requires_grad)
    for name, (shape, dtype) in slots.items():
        layer.register_buffer(name, like.new_empty(shape, dtype=dtype))
    return layer  # type: ignore[no-any-return]
