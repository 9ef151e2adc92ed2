"""A module's work as the kernel's steps. csrc/fuse/operator.cpp lists what each step takes."""

from __future__ import annotations

import operator
from array import array
from collections.abc import Callable, Iterable, Sequence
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

    def run(self, arguments: list[Tensor], first_tokens: bool = False) -> Tensor:
        """The last step's value, as (sequences, length, features), or with a length of one."""
        slots, tensors = arguments.copy(), self.tensors.copy()
        for preparation in self.preparations:
            slots.append(preparation.run(slots))
        for place, slot in self._holes:
            tensors[place] = slots[slot.index]
        return ops.run_block(tensors, self._integers, self._numbers, self.widths[-1], first_tokens)


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class Preparer:
    """Follows the tensors that do not come from the input: masks, weights and what they give.

    It runs the operations on them, and notes those for the program to repeat.
    """

    def __init__(
        self, program: Program, arguments: Sequence[Tensor], own: Iterable[Tensor]
    ) -> None:
        self._program, self._arguments = program, len(arguments)
        self._known: dict[int, tuple[Tensor, Tensor | Slot]] = {id(x): (x, x) for x in own}
        self._known |= {id(x): (x, Slot(index)) for index, x in enumerate(arguments)}
        # What the trace itself has made, and no step reads, may be written to.
        self._writable: set[int] = set()

    def _reference(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(self._reference, value))
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self._known:
            raise Uncovered("it uses a tensor that is neither an argument nor its own")
        return self._known[id(value)][1]

    def for_step(self, tensor: Tensor | None) -> Tensor | Slot | None:
        found: Tensor | Slot | None = self._reference(tensor)
        if tensor is not None:
            self._writable.discard(_memory(tensor))
        return found

    def note(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Slot:
        """For arguments that are references already. It does not run the function."""
        slot = Slot(self._arguments + len(self._program.preparations))
        self._program.preparations.append(Preparation(function, args, kwargs))
        return slot

    def check_writable(self, tensor: Tensor) -> None:
        if _memory(tensor) not in self._writable:
            raise Uncovered("it writes to an argument or to a tensor of its own")

    def run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        named = {name: self._reference(value) for name, value in kwargs.items()}
        slot = self.note(function, *self._reference(args), **named)
        result = function(*args, **kwargs)
        if isinstance(result, Tensor):
            self._keep(result, slot)
        elif isinstance(result, tuple | list) and all(isinstance(x, Tensor) for x in result):
            for index, part in enumerate(result):
                self._keep(part, self.note(operator.getitem, slot, index))
        elif function is not Tensor.__setitem__:
            raise Uncovered("what it does depends on the numbers in a tensor")
        return result

    def _keep(self, tensor: Tensor, slot: Slot) -> None:
        """For the result of the last preparation."""
        preparations = self._program.preparations
        preparations[-1] = preparations[-1]._replace(shape=tensor.shape)
        if all(_memory(tensor) != _memory(other) for other, _ in self._known.values()):
            self._writable.add(_memory(tensor))
        self._known[id(tensor)] = tensor, slot
