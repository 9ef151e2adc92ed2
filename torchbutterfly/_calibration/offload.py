"""Tensors that wait for later: on their device while there is room, then in RAM, then on disk."""

from __future__ import annotations

import functools
import tempfile
import threading
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from io import FileIO
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._calibration.heap import Heap

# The room in RAM. An accelerator has as much for every 8 GiB of its memory.
MEMORY_BYTES = 1 << 30
# While the model is on another device, RAM holds little else, and has this many times the room.
_ROOM_OF_THE_HOST = 4
_HOST = torch.device("cpu")


@functools.cache
def _total_memory(device: torch.device) -> int:
    try:
        return torch.accelerator.get_memory_info(device)[1] if device != _HOST else 0
    except (RuntimeError, ValueError):  # not every backend tells
        return 0


def room_on(device: torch.device) -> int:
    """The bytes that may wait there. Free memory would differ from run to run, and so the bits."""
    return MEMORY_BYTES * max(1, _total_memory(device) // (8 << 30))


@dataclass(frozen=True, eq=False)
class Offloaded:
    """Its place is freed when nothing refers to it any longer.

    Attributes:
        get: gives the tensor. Write to it only if it is to be put in the cache again.
        is_resident: whether it has stayed where it was, so that getting it costs nothing.
    """

    get: Callable[[], Tensor]
    is_resident: bool


class _Releases:
    """What to do for each tensor once it is gone.

    It is put off until `run`, as Python drops a Ctrl-C that it notices inside a finalizer.
    """

    def __init__(self) -> None:
        self._actions: dict[weakref.ref[Offloaded], Callable[[], object]] = {}
        self._gone: list[weakref.ref[Offloaded]] = []

    def add(self, waiting: Offloaded, action: Callable[[Any], object], value: object) -> None:
        self._actions[weakref.ref(waiting, self._gone.append)] = functools.partial(action, value)

    def run(self) -> None:
        with suppress(IndexError):  # another thread may take the last
            while self._gone:
                self._actions.pop(self._gone.pop())()


class _SpillFile:
    """It has no name, so the system removes it however the process ends."""

    def __init__(self) -> None:
        self._file: FileIO | None = None
        self._size, self._lock = 0, threading.Lock()  # autograd has a thread for each GPU
        self._free: dict[int, list[int]] = defaultdict(list)  # offsets, by their length
        self._releases = _Releases()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _transfer(self, values: Tensor, offset: int, writes: bool) -> None:
        assert self._file is not None
        # A lone value counts as contiguous at any stride, but a view of its bytes needs 1.
        data: Any = values.as_strided([values.numel()], [1]).view(torch.uint8).numpy()
        with self._lock:
            self._file.seek(offset)
            while len(data) > 0:
                if not (count := (self._file.write if writes else self._file.readinto)(data)):
                    raise OSError("the temporary file ends early")
                data = data[count:]

    def put(self, tensor: Tensor) -> Offloaded:
        self._releases.run()
        # Eight lengths to each doubling, so that freed places fit later tensors.
        step = 1 << max(tensor.nbytes.bit_length() - 4, 0)
        length = -(-tensor.nbytes // step) * step
        offset = self._free[length].pop() if self._free[length] else self._size
        self._size = max(self._size, offset + length)
        # In the order that the values lie in, which spares a copy each way.
        axes = sorted(range(tensor.ndim), key=tensor.stride().__getitem__, reverse=True)
        shape, dtype, device = [tensor.shape[axis] for axis in axes], tensor.dtype, tensor.device
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            values = tensor.permute(axes).resolve_conj().resolve_neg().contiguous().cpu()
            self._transfer(values, offset, writes=True)
        except OSError as error:
            raise OSError(
                f"calibration cannot write its temporary file in {tempfile.gettempdir()} "
                f"({error}): free some space, set TMPDIR to a larger disk, or use fewer samples"
            ) from None

        def get() -> Tensor:
            values = torch.empty(shape, dtype=dtype, device=_HOST)
            self._transfer(values, offset, writes=False)
            return values.to(device).movedim(list(range(len(axes))), axes)

        waiting = Offloaded(get, is_resident=False)
        self._releases.add(waiting, self._free[length].append, offset)
        return waiting


def _laid_out(values: Tensor, shape: torch.Size, strides: tuple[int, ...]) -> Tensor:
    """Strides decide the last bits of a product, and some kernels demand those that they saved."""
    pairs = zip(values.shape, values.stride(), strides, strict=True)
    if any(size > 1 and now != wanted for size, now, wanted in pairs):
        values = values.new_empty_strided(values.shape, strides).copy_(values)
    return values.as_strided(shape, strides)


class OffloadCache:
    def __init__(self, file: _SpillFile) -> None:
        self._file, self.heap, self._releases = file, Heap(), _Releases()
        self._used: Counter[torch.device] = Counter()

    def put(self, tensor: Tensor) -> Offloaded:
        """Takes the tensor itself, so nothing may write to it afterwards."""
        self._releases.run()
        tensor, shape, strides = tensor.detach(), tensor.shape, tensor.stride()
        # What is expanded is held once.
        own = tensor[tuple(slice(None if stride else 1) for stride in strides)]
        home, size = tensor.device, own.nbytes
        rooms = {_HOST: _ROOM_OF_THE_HOST * MEMORY_BYTES, home: room_on(home)}
        place = next((x for x in (home, _HOST) if size <= max(rooms[x] - self._used[x], 0)), None)
        if place is None:
            stored = self._file.put(own)
            return Offloaded(lambda: _laid_out(stored.get(), shape, strides), False)
        if place == home:
            waiting = Offloaded(lambda: tensor, True)
        else:
            held = own.to(place)
            waiting = Offloaded(lambda: _laid_out(held.to(home), shape, strides), False)
        self._used[place] += size
        self._releases.add(waiting, self._used.subtract, {place: size})
        return waiting


@contextmanager
def offload_cache() -> Iterator[OffloadCache]:
    with closing(_SpillFile()) as file:
        yield OffloadCache(file)
