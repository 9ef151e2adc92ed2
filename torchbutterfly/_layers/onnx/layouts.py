"""How the values between two factors lie in a tensor, and the moves from one way to another.

A feature's number is written in mixed digits. The digit (high, low) of feature f is
f % high // low. Each axis of a tensor runs over some digits, or over the rows of the batch.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Step = Callable[[Any], Any]  # on a tensor, or on a list with one for each block
Digit = tuple[int, int]
Layout = tuple[tuple[Digit, ...], ...]

_ROWS: Digit = (0, 0)


def flat(features: int) -> Layout:
    """(rows, features)"""
    return (_ROWS,), ((features, 1),)


def by_block(a: int, size: int, d: int, axes: str) -> Layout:
    """For features in the order (a, size, d).

    `axes` puts three letters in order: b for the a·d blocks, f for their features, r for the rows.
    """
    digits = {"b": ((a * size * d, size * d), (d, 1)), "f": ((size * d, d),), "r": (_ROWS,)}
    return tuple(digits[axis] for axis in axes)


def _size(digit: Digit) -> int:
    return -1 if digit == _ROWS else digit[0] // digit[1]


def _shape(layout: Layout) -> list[int]:
    return [math.prod(map(_size, axis)) for axis in layout]


def _in_common_digits(*layouts: Layout) -> list[Layout] | None:
    """None if there are no such digits."""
    ends = {end for layout in layouts for axis in layout for digit in axis for end in digit}
    digits = list(itertools.pairwise(sorted(ends - {0}, reverse=True)))
    if any(high % low for high, low in digits):
        return None

    def parts(digit: Digit) -> list[Digit]:
        return [x for x in (*digits, _ROWS) if digit[0] >= x[0] and x[1] >= digit[1]]

    return [
        tuple(
            tuple(x for digit in axis for x in parts(digit) if (x == _ROWS) == (digit == _ROWS))
            for axis in layout
        )
        for layout in layouts
    ]


def with_last_axis_ordered(source: Layout, target: Layout) -> tuple[Layout, Tensor]:
    """Gives the last axis's digits the order that `target` has, so that longer runs are copied.

    Returns the new layout, and for each place on that axis the old one.
    """
    places = torch.arange(_shape(source)[-1], device="cpu")
    if (common := _in_common_digits(source, target)) is None:
        return source, places
    *others, last = common[0]
    ordered = tuple(digit for axis in common[1] for digit in axis if digit in last)
    places = places.view([*map(_size, last)]).permute([*map(last.index, ordered)])
    return (*others, ordered), places.flatten()


def moves(source: Layout, target: Layout) -> list[Step]:
    """The tensor that they take may have any shape, if its values lie as `source` says."""
    if (common := _in_common_digits(source, target)) is None:
        between = flat(-math.prod(_shape(source)))
        return moves(source, between) + moves(between, target)
    before, after = ([digit for axis in layout for digit in axis] for layout in common)
    shape, order = [*map(_size, before)], [*map(before.index, after)]
    if before == after:
        return [lambda x: x.reshape(_shape(target))]
    if [*map(_size, after)] == _shape(target):  # a runtime fuses this into the next product
        return [lambda x: x.reshape(shape).permute(order)]
    return [lambda x: x.reshape(shape).permute(order).reshape(_shape(target))]
