"""Tensors that wait for later: in memory while there is room, and then in temporary files."""

from __future__ import annotations

import itertools
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from torchbutterfly._models.heap import Heap


class Shelved:
    """Its place on the shelf is freed when nothing refers to it any longer."""

    def __init__(self, content: Tensor | Path, device: torch.device) -> None:
        self._content, self._device = content, device

    def get(self) -> Tensor:
        """Clone the result before writing to it, unless it is to be shelved again."""
        if isinstance(self._content, Tensor):
            return self._content
        return load_file(self._content)["values"].to(self._device)


class Shelf:
    def __init__(self, folder: Path, room: int) -> None:
        self._folder, self._room, self._numbers = folder, room, itertools.count()
        self.heap = Heap()

    def put(self, tensor: Tensor) -> Shelved:
        """Takes the tensor itself, so nothing may write to it afterwards."""
        tensor = tensor.detach()
        if tensor.nbytes <= max(self._room, 0):
            shelved = Shelved(tensor, tensor.device)
            self._room -= tensor.nbytes
            weakref.finalize(shelved, self._release, tensor.nbytes)
            return shelved
        path = self._folder / f"{next(self._numbers)}.safetensors"
        try:
            save_file({"values": tensor.cpu().contiguous()}, path)
        except SafetensorError as error:
            raise OSError(
                f"calibration cannot write its temporary files in {self._folder.parent} ({error}): "
                "free some space, set TMPDIR to a larger disk, or use fewer samples"
            ) from None
        shelved = Shelved(path, tensor.device)
        weakref.finalize(shelved, path.unlink, missing_ok=True)
        return shelved

    def _release(self, size: int) -> None:
        self._room += size


@contextmanager
def temporary_shelf(room: int) -> Iterator[Shelf]:
    with tempfile.TemporaryDirectory(prefix="torchbutterfly-") as folder:
        yield Shelf(Path(folder), room)
