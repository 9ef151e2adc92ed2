"""Attention as one step, from any of the three ways in which models write it."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._fuse import curves
from torchbutterfly._fuse.program import Kind, Operand, Program, Slot, Uncovered
from torchbutterfly._fuse.values import Features, Scores, unwritten

OTHER_ATTENTION = "its attention is of another kind than the kernel's"


class OtherOrder(Uncovered):
    """A sequence's tokens are not neighbours. They may be if the first two axes change places."""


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


def attend(
    program: Program,
    parts: tuple[Features, Features, Features],
    scale: float,
    mask: Tensor | Slot | None,
    is_causal: bool,
) -> Features:
    """Of queries, keys and values."""
    queries, keys, values = parts
    slopes = [curves.slope(part.curve) for part in (queries, keys)]
    if slopes[0] is None or slopes[1] is None or values.curve is not None:
        raise Uncovered(OTHER_ATTENTION)
    if any(part.view.ndim != 4 for part in parts) or queries.view.shape != keys.view.shape:
        raise Uncovered(OTHER_ATTENTION)
    if Kind.ATTENTION in program.kinds:
        raise Uncovered("it has more than one attention")
    sequences, heads, length, key_width = shape = queries.view.shape
    width = heads * values.view.shape[3]
    step = program.add(
        Kind.ATTENTION,
        width,
        [_heads(part, shape) for part in parts],
        integers=[heads, key_width, int(is_causal)],
        numbers=[scale * slopes[0] * slopes[1]],
        tensors=[mask],
    )
    return Features(
        step, width, unwritten(sequences, length, heads, width // heads).transpose(1, 2)
    )


def scores_of(queries: Features, transposed_keys: Features) -> Scores:
    keys = dataclasses.replace(transposed_keys, view=transposed_keys.view.mT)
    # One row stands for all, since those of long sequences would take gigabytes of addresses.
    row = unwritten(keys.view.shape[-2])
    return Scores(queries, keys, row.expand(*queries.view.shape[:-1], -1))


def additive(mask: Tensor, hidden: float = -torch.inf) -> Tensor:
    """Of a mask that is true where it hides."""
    if mask.is_floating_point():
        return mask
    return torch.zeros_like(mask, dtype=torch.float32).masked_fill(mask, hidden)


def multi_head_attention(*args: Any, **options: Any) -> tuple[Tensor, Tensor | None]:
    """PyTorch's function of that name, in operations that a trace can follow."""
    x, key, value, _, heads, weight, bias, bias_k, _, add_zero, dropout, *projection = args
    padding, mask = options["key_padding_mask"], options["attn_mask"]
    extras = (bias_k, options["static_k"], options["static_v"])
    if x.ndim != 3 or add_zero or weight is None or any(extra is not None for extra in extras):
        raise Uncovered(OTHER_ATTENTION)
    if key is not x or value is not x or (options["is_causal"] and mask is None):
        raise Uncovered(OTHER_ATTENTION)
    length, sequences, _ = x.shape
    parts = functional.linear(x, weight, bias).unflatten(2, (3, heads, -1)).permute(2, 1, 3, 0, 4)
    is_causal = options["is_causal"] and padding is None and not options["need_weights"]
    mask = None if is_causal or mask is None else additive(mask)
    if mask is not None:
        mask = mask.view(*[(), (sequences, heads)][mask.ndim - 2], length, length)
    if padding is not None:
        padding = additive(padding).view(sequences, 1, 1, length)
        mask = padding if mask is None else mask + padding
    rate = dropout if options["training"] else 0.0
    q, k, v = parts.unbind()
    mixed = functional.scaled_dot_product_attention(q, k, v, mask, rate, is_causal)
    # The trace knows nothing of these weights, so it ends if they are used.
    with torch._C.DisableTorchFunction():
        weights = unwritten() if options["need_weights"] else None
    return functional.linear(mixed.permute(2, 0, 1, 3).flatten(2), *projection), weights
