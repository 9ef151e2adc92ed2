"""Checks of argument types that the compiled code cannot word for itself."""

import operator
from collections.abc import Iterable
from numbers import Real
from typing import Any

from torch import Tensor


def integer(value: Any, name: str) -> int:
    """Returns a whole number of any type as an int that fits 64 bits."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if abs(number) >= 2**63:
        raise ValueError(f"{name} is too large: it must fit 64 bits")
    return number


def integers(values: Any, name: str, count: int | None = None) -> list[int]:
    """Returns a sequence of whole numbers as a list, of length `count` if that is given."""
    wanted = f"{name} must be a sequence of {'' if count is None else f'{count} '}integers"
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{wanted}, got {values!r}")
    numbers = [integer(value, f"each entry of {name}") for value in values]
    if count is not None and len(numbers) != count:
        raise ValueError(f"{wanted}, got {tuple(numbers)}")
    return numbers


def real(value: object, name: str, example: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number such as {example}, got {value!r}")
    return float(value)


def tensor(value: object, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a tensor, got {type(value).__name__}: convert it with torch.as_tensor"
        )
    return value
