"""Tells PyTorch's FlopCounterMode what our operators cost: two operations for a multiply-add."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.flop_counter import register_flop_formula

import torchbutterfly._matrices.binary  # noqa: F401  (registers the operators)

_Shape = Sequence[int]


def _of_factors(input: _Shape, blocks: Sequence[_Shape]) -> int:
    return 2 * math.prod(input[:-1]) * sum(map(math.prod, blocks))


def _forward(input: _Shape, blocks: Sequence[_Shape], *_: Any, **__: Any) -> int:
    return _of_factors(input, blocks)


def _backward(
    _gradient: _Shape,
    input: _Shape,
    blocks: Sequence[_Shape],
    _rows: Any,
    _cols: Any,
    wanted: Sequence[int],
    saved: _Shape | None = None,
    **_: Any,
) -> int:
    """As for attention, what the kernel recomputes is counted too."""
    trained = [index for index in range(len(blocks)) if wanted[index + 1]]
    passed = blocks if wanted[0] else blocks[: max(trained, default=0)]
    recomputed = blocks[min(trained, default=len(blocks)) + 1 :] if saved is None else []
    return _of_factors(input, [*(blocks[index] for index in trained), *passed, *recomputed])


for _name in ("multiply", "multiply_saving", "multiply_rounded"):
    register_flop_formula(getattr(torch.ops.torchbutterfly, _name))(_forward)
register_flop_formula(torch.ops.torchbutterfly.multiply_backward)(_backward)
