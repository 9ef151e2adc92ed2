"""A module's work as the kernel's steps. csrc/fuse/operator.cpp lists what each step takes."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor

from torchbutterfly._matrices import ops


class Uncovered(Exception):
    """The kernel's steps cannot do what a module does. The message says why."""


class Kind(IntEnum):
    INPUT = 0
    LINEAR = 1
    NORM = 2
    AFFINE = 3
    GELU = 4
    RELU = 5
    LOGISTIC = 6
    ADD = 7
    MULTIPLY = 8
    ATTENTION = 9


class Operand(NamedTuple):
    """Some features of an earlier step's value."""

    step: int
    first: int = 0
    head_stride: int = 0


@dataclass(frozen=True)
class Slot:
    """A tensor that differs between calls: an argument, or the result of a `Preparation`."""

    index: int


def _filled(value: Any, slots: list[Any]) -> Any:
    if type(value) is Slot:
        return slots[value.index]
    if type(value) in (tuple, list):
        return type(value)(_filled(part, slots) for part in value)
    return value


class Preparation(NamedTuple):
    """An operation of PyTorch that each call repeats before the kernel, such as on a mask."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    shape: tuple[int, ...] | None = None  # of its result, if the trace saw that

    def run(self, slots: list[Any]) -> Any:
        kwargs = self.kwargs and {name: _filled(x, slots) for name, x in self.kwargs.items()}
        result = self.function(*[_filled(value, slots) for value in self.args], **kwargs)
        if self.shape is not None and result.shape != self.shape:
            raise Uncovered("a shape in it depends on the numbers in a tensor")
        return result


@dataclass
class Program:
    """It holds the model's own tensors and no copies, so it sees every write to them."""

    kinds: list[Kind] = field(default_factory=list)
    widths: list[int] = field(default_factory=list)
    preparations: list[Preparation] = field(default_factory=list)
    _integers: array[int] = field(default_factory=lambda: array("q"))
    _numbers: array[float] = field(default_factory=lambda: array("d"))
    tensors: list[Tensor | None] = field(default_factory=list)
    _holes: list[tuple[int, Slot]] = field(default_factory=list)

    def add(
        self,
        kind: Kind,
        width: int,
        operands: Sequence[Operand] = (),
        *,
        integers: Sequence[int] = (),
        numbers: Sequence[float] = (),
        tensors: Sequence[Tensor | Slot | None] = (),
    ) -> int:
        """Returns the new step's place."""
        self.kinds.append(kind)
        self.widths.append(width)
        self._integers.extend([kind, width, *(x for part in operands for x in part), *integers])
        self._numbers.extend(numbers)
        for entry in tensors:
            if isinstance(entry, Slot):
                self._holes.append((len(self.tensors), entry))
            self.tensors.append(None if isinstance(entry, Slot) else entry)
        return len(self.kinds) - 1

    def run(self, arguments: list[Tensor]) -> Tensor:
        """The last step's value, as (sequences, length, features)."""
        slots, tensors = arguments.copy(), self.tensors.copy()
        for preparation in self.preparations:
            slots.append(preparation.run(slots))
        for place, slot in self._holes:
            tensors[place] = slots[slot.index]
        return ops.run_block(tensors, self._integers, self._numbers, self.widths[-1])
