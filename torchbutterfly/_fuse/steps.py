"""Turns each operation of PyTorch on a module's activations into steps, or refuses it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._fuse.program import Kind, Operand, Preparer, Program, Slot, Uncovered
from torchbutterfly._fuse.values import (
    GRID,
    MIXES_TOKENS,
    Features,
    Scores,
    Value,
    slope_of,
    unwritten,
)

OTHER_ATTENTION = "its attention is of another kind than the kernel's"
# To add a number below this to a score is to replace it.
_HIDING = -1e9


class OtherOrder(Uncovered):
    """A sequence's tokens are not neighbours. They may be if the first two axes change places."""


class Steps:
    """A method that starts with `on_` takes the arguments of the operation that it names.

    Activations come as values, and all else as it is.
    """

    def __init__(self, program: Program, preparer: Preparer, tokens: int) -> None:
        self._program, self._preparer = program, preparer
        # Their number and their length. Until an attention tells, all tokens are one sequence.
        self._sequences = [1, tokens]

    def _after(self, x: Features, kind: Kind, width: int, *others: Any, **rest: Any) -> Features:
        if not isinstance(x, Features):
            raise Uncovered(OTHER_ATTENTION)
        operands = [x.operand(self._program), *others]
        return x.followed_by(self._program.add(kind, width, operands, **rest), width)

    def _own(self, *tensors: Any) -> list[Tensor | Slot | None]:
        for tensor in tensors:
            if isinstance(tensor, Value):
                raise Uncovered("its weights or masks depend on its input")
            if tensor is not None and type(tensor) not in (Tensor, nn.Parameter):
                raise Uncovered(f"it has weights that are a {type(tensor).__name__}")
        return [self._preparer.for_step(tensor) for tensor in tensors]

    def on_linear(self, input: Features, weight: Tensor, bias: Tensor | None = None) -> Features:
        if not isinstance(weight, Tensor) or weight.ndim != 2 or not weight.is_contiguous():
            raise Uncovered("it has weights that are not a contiguous matrix")
        return self.on_butterfly(input, [weight], bias, None, None)

    def on_butterfly(self, x: Features, factors: list[Tensor], *rest: Any) -> Features:
        return self.on_rounded_butterfly(x, factors, [], None, *rest)

    def on_rounded_butterfly(
        self, x: Features, factors: list[Tensor], scales: list[Tensor], *rest: Any
    ) -> Features:
        _, _, rows, cols = rest
        # A dense weight is a factor with one block.
        height = factors[0].shape[:-1].numel() if rows is None else len(rows)
        width = factors[-1].shape[:-2].numel() * factors[-1].shape[-1]
        if x.view.shape[-1] != (width if cols is None else len(cols)):
            raise Uncovered("a layer's input has the wrong size")
        integers, tensors = (len(factors), len(scales)), self._own(*factors, *scales, *rest)
        return self._after(x, Kind.LINEAR, height, integers=integers, tensors=tensors)

    def on_layer_norm(
        self,
        input: Features,
        normalized_shape: Sequence[int],
        weight: Tensor | None = None,
        bias: Tensor | None = None,
        eps: float = 1e-5,
        *,
        subtracts_mean: bool = True,
    ) -> Features:
        if tuple(normalized_shape) != input.view.shape[-1:]:
            raise Uncovered(MIXES_TOKENS)
        rest = {"integers": [int(subtracts_mean)], "numbers": [eps]}
        width = input.view.shape[-1]
        return self._after(input, Kind.NORM, width, tensors=self._own(weight, bias), **rest)

    def on_rms_norm(
        self,
        input: Features,
        normalized_shape: Sequence[int],
        weight: Tensor | None = None,
        eps: float | None = None,
    ) -> Features:
        eps = torch.finfo(torch.float32).eps if eps is None else eps
        return self.on_layer_norm(input, normalized_shape, weight, None, eps, subtracts_mean=False)

    def arithmetic(self, name: str, function: Any, *args: Any, **kwargs: Any) -> Value:
        """For the operations that make curves."""
        tensors = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor | Value)]
        first = tensors[0]
        if any(isinstance(x, Scores) for x in tensors):
            return self._on_scores(name, *args, **kwargs)
        if isinstance(first, Features) and all(
            isinstance(x, Features) and x.is_view_like(first) for x in tensors
        ):
            curve = function(*map(_curve, args), **{key: _curve(x) for key, x in kwargs.items()})
            return dataclasses.replace(first, curve=curve)
        if name not in ("add", "mul") or kwargs:
            raise Uncovered(f"the kernel has no step for {name} of two tensors")
        x, y = args if isinstance(args[0], Features) else args[::-1]
        return self._pair(Kind.ADD if name == "add" else Kind.MULTIPLY, x, y)

    def _pair(self, kind: Kind, x: Features, y: Features | Tensor) -> Features:
        width, strides = x.view.shape[-1], x.token_strides()
        if isinstance(y, Features):
            if x.view.shape != y.view.shape or strides != y.token_strides():
                raise Uncovered(MIXES_TOKENS)
            return self._after(x, kind, width, y.operand(self._program))
        shape = torch.broadcast_shapes(x.view.shape, y.shape)
        if y.dtype != torch.float32 or shape != x.view.shape:
            raise Uncovered("it changes the shape or the precision of its activations")
        if y.shape[:-1].numel() == 1:
            if y.shape != (width,):
                y = self._preparer.run(lambda y: y.reshape(-1).expand(width), y)
            tensors = self._own(*((None, y) if kind is Kind.ADD else (y, None)))
            return self._after(x, Kind.AFFINE, width, tensors=tensors)
        return self._after(x, kind, width, Operand(self.input(y, x)))

    def input(self, tensor: Tensor, like: Features) -> int:
        """A step that gives the tensor's tokens in the same order as those."""
        strides, shape = like.token_strides(), like.view.shape
        axes = range(len(strides))
        is_in_order = like.followed_by(0, 1).view.is_contiguous()
        order = (*(axes if is_in_order else sorted(axes, key=lambda x: -strides[x])), len(axes))
        (source,) = self._own(tensor)
        slot = self._preparer.note(partial(_as_input, shape, order, self._sequences), source)
        return self._program.add(Kind.INPUT, shape[-1], tensors=[slot])

    def on_scaled_dot_product_attention(
        self,
        query: Features,
        key: Features,
        value: Features,
        attn_mask: Tensor | None = None,
        dropout_p: float = 0.0,
        is_causal: bool = False,
        scale: float | None = None,
        enable_gqa: bool = False,
    ) -> Features:
        parts = query, key, value
        if dropout_p or not all(isinstance(part, Features) for part in parts):
            raise Uncovered(OTHER_ATTENTION)
        scale = query.view.shape[-1] ** -0.5 if scale is None else scale
        return self._attend(parts, scale, self._own(attn_mask)[0], is_causal)

    def _attend(self, parts: Any, scale: float, mask: Any, is_causal: bool) -> Features:
        """Of queries, keys and values."""
        queries, keys, values = parts
        of_queries, of_keys = slope_of(queries.curve), slope_of(keys.curve)
        if of_queries is None or of_keys is None or values.curve is not None:
            raise Uncovered(OTHER_ATTENTION)
        if any(part.view.ndim != 4 for part in parts) or queries.view.shape != keys.view.shape:
            raise Uncovered(OTHER_ATTENTION)
        if Kind.ATTENTION in self._program.kinds:
            raise Uncovered("it has more than one attention")
        sequences, heads, length, key_width = shape = queries.view.shape
        self._sequences[:] = sequences, length
        view = unwritten(sequences, length, heads, values.view.shape[3]).transpose(1, 2)
        step = self._program.add(
            Kind.ATTENTION,
            width := heads * view.shape[3],
            [_heads(part, shape) for part in parts],
            integers=[heads, key_width, int(is_causal)],
            numbers=[scale * of_queries * of_keys],
            tensors=[mask],
        )
        return Features(step, width, view)

    def on_matmul(self, x: Any, y: Any) -> Value:
        if isinstance(x, Features) and isinstance(y, Features):
            # One row stands for all: those of long sequences would take gigabytes of addresses.
            view = unwritten(y.view.shape[-1]).expand(*x.view.shape[:-1], -1)
            return Scores(x, dataclasses.replace(y, view=y.view.mT), view)
        if isinstance(x, Features) and isinstance(y, Tensor) and y.ndim == 2:
            return self.on_linear(x, self._preparer.run(torch.t, y))
        if not (isinstance(x, Scores) and x.are_weights and isinstance(y, Features)):
            raise Uncovered(OTHER_ATTENTION)
        return self._attend((x.queries, x.keys, y), x.scale, x.mask, False)

    def _on_scores(self, name: str, x: Any, y: Any) -> Scores:
        x, y = (x, y) if isinstance(x, Scores) or name == "div" else (y, x)
        if not isinstance(x, Scores) or x.are_weights:
            raise Uncovered(OTHER_ATTENTION)
        if name in ("mul", "div") and isinstance(y, int | float) and x.mask is None:
            return dataclasses.replace(x, scale=x.scale * y if name == "mul" else x.scale / y)
        if name != "add" or not isinstance(y, Tensor) or y.dtype != torch.float32:
            raise Uncovered(OTHER_ATTENTION)
        (mask,) = self._own(y)
        total = mask if x.mask is None else self._preparer.note(torch.add, x.mask, mask)
        return dataclasses.replace(x, mask=total)

    def on_masked_fill(self, input: Any, mask: Tensor, value: Any) -> Scores:
        if not isinstance(value, int | float) or value > _HIDING:
            raise Uncovered(OTHER_ATTENTION)
        if not isinstance(input, Scores) or input.mask is None or input.are_weights:
            added = self._preparer.run(torch.where, mask, float(value), 0.0)
            return self._on_scores("add", input, added)
        filled = self._preparer.note(torch.where, *self._own(mask), value, input.mask)
        return dataclasses.replace(input, mask=filled)

    def on_softmax(self, input: Any, dim: int, dtype: Any = None, _stacklevel: int = 0) -> Scores:
        is_plain = dim in (-1, 3) and dtype in (None, torch.float32)
        if not isinstance(input, Scores) or input.are_weights or not is_plain:
            raise Uncovered(OTHER_ATTENTION)
        return dataclasses.replace(input, are_weights=True)

    def finish(self, result: Value) -> Features:
        """Makes it the whole value of the last step."""
        if not isinstance(result, Features):
            raise Uncovered("it returns its attention's weights")
        result = result.applied(self._program)
        if result.step + 1 < len(self._program.kinds):
            return self._after(result, Kind.AFFINE, result.view.shape[-1], tensors=[None, None])
        return result

    def shape_of_result(self) -> tuple[int, ...]:
        return *self._sequences, self._program.widths[-1]


def _heads(value: Features, shape: torch.Size) -> Operand:
    """For a view of (sequences, heads, length, a head's features)."""
    view, (sequences, heads, length, _) = value.view, shape
    if view.shape[:3] != shape[:3] or sequences * length != value.tokens:
        raise Uncovered(OTHER_ATTENTION)
    wanted = {0: length * value.width, 2: value.width, 3: 1}
    if any(view.shape[axis] > 1 and view.stride(axis) != wanted[axis] for axis in wanted):
        raise OtherOrder(OTHER_ATTENTION)
    first, stride = int(view.storage_offset()), view.stride(1) if heads > 1 else 0
    if first + (heads - 1) * stride + view.shape[3] > value.width:
        raise Uncovered(OTHER_ATTENTION)
    return Operand(value.step, first, stride)


def _curve(value: Any) -> Any:
    if not isinstance(value, Features):
        return value
    return (GRID if value.curve is None else value.curve).clone()


def _as_input(shape: torch.Size, order: tuple[int, ...], sequences: list[int], x: Tensor) -> Tensor:
    wanted = (*sequences, shape[-1])
    if x.shape == shape == wanted and order == (0, 1, 2):
        return x
    return x.expand(shape).permute(order).reshape(wanted)
