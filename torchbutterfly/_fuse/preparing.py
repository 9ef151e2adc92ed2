"""Follows the tensors that do not come from a module's input: masks, weights and what they give."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor

from torchbutterfly._fuse.program import Preparation, Program, Slot, Uncovered


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class Preparer:
    """Runs operations on such tensors, and notes them for the program to repeat."""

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
        if id(tensor) not in self._known and tensor._base is None and not self._shares(tensor):
            self._writable.add(_memory(tensor))
        self._known[id(tensor)] = tensor, slot

    def _shares(self, tensor: Tensor) -> bool:
        return any(_memory(tensor) == _memory(other) for other, _ in self._known.values())
