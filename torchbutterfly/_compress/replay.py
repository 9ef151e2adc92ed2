"""Skips the blocks of a model that an earlier run on the same batch has finished.

Fitting in order runs each batch up to one layer after another. Without this, that would cost a
forward pass for every layer.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._compress.tap import forwards_replaced
from torchbutterfly._models.batches import map_tensors


class Keeping(enum.Enum):
    """Which finished blocks keep their outputs."""

    LAST = enum.auto()  # enough where each block feeds only the next
    ALL = enum.auto()
    NONE = enum.auto()  # for blocks that pass on state by other means


@dataclass
class _Call:
    block: nn.Module
    inner: list[_Call] = field(default_factory=list)
    is_layer: bool = False
    is_finished: bool = False
    output: Any = None


def _hollow(tensor: Tensor) -> Tensor:
    """Takes no memory, and spoils any result that turns out to need it."""
    if not tensor.is_floating_point():
        return tensor
    return tensor.new_full((), torch.nan).expand(tensor.shape)


def _copy(tensor: Tensor) -> Tensor:
    return tensor if tensor.ndim > 0 and not any(tensor.stride()) else tensor.clone()


def blocks_of(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """Each member of a list or sequence that has layers inside it, and its container."""
    return {
        block: container
        for container in model.modules()
        if isinstance(container, nn.ModuleList | nn.Sequential)
        for block in container.children()
        if block._modules and not isinstance(block, nn.ModuleList | nn.ModuleDict)
    }


class Replay:
    """The finished calls of one batch, as a tree."""

    def __init__(self, blocks: dict[nn.Module, nn.Module], keeping: Keeping, room: int) -> None:
        """Within an unfinished block, single layers keep their outputs too, up to `room` bytes."""
        self._room = room
        self._blocks = {} if keeping is Keeping.NONE else blocks
        self._keeping = keeping
        self._root = self._current = _Call(nn.Module())
        self._position = 0
        self._is_recording = True

    @contextmanager
    def running(self) -> Iterator[None]:
        self._current, self._position, self._is_recording = self._root, 0, True
        forwards = {b: functools.partial(self._call, b, b.forward) for b in self._blocks}
        with forwards_replaced(forwards):
            yield

    def stop_recording(self) -> None:
        """From here on, this run's values may be different in the next."""
        self._is_recording = False

    def layer(self, module: nn.Module, forward: Callable[[], Tensor]) -> Tensor:
        """forward(), or what it gave in an earlier run."""
        if not self._is_recording or self._keeping is Keeping.NONE:
            return forward()
        calls = self._current.inner
        call = self._next(module)
        if call.is_finished:
            output: Tensor = call.output.clone()
            return output
        output = forward()
        held = sum(other.output.nbytes for other in calls if other.is_layer)
        if held + output.nbytes <= self._room:
            call.is_layer, call.is_finished, call.output = True, True, output.clone()
        return output

    def _next(self, module: nn.Module) -> _Call:
        calls, position = self._current.inner, self._position
        if position == len(calls) or calls[position].block is not module:
            calls[position:] = [_Call(module)]
        self._position += 1
        return calls[position]

    def _call(self, block: nn.Module, forward: Callable[..., Any], /, *args: Any, **kw: Any) -> Any:
        if not self._is_recording:
            return forward(*args, **kw)
        outer, position = self._current, self._position
        call = self._next(block)
        self._current, self._position = call, 0
        output = map_tensors(_copy, call.output) if call.is_finished else forward(*args, **kw)
        self._current, self._position = outer, position + 1
        if self._is_recording and not call.is_finished:
            call.inner, call.is_finished, call.output = [], True, map_tensors(_copy, output)
            before = outer.inner[position - 1]
            follows = position > 0 and self._blocks.get(before.block) is self._blocks[block]
            if follows and self._keeping is Keeping.LAST:
                before.output = map_tensors(_hollow, before.output)
        return output
