"""Finished steps of a long job, kept in a folder so that another job can go on from them.

The steps form a chain of digests. A step's file is named by the digest of all that came before it,
and holds the digest of that and its own content. So a file from another model, other samples or
other earlier steps is never looked for, and one that is damaged or renamed does not match.
"""

from __future__ import annotations

import contextlib
import copy
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import safetensors.torch
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchbutterfly._calibration.distributed import ProcessGroup

_Value = TypeVar("_Value")
# Tensors, and what JSON holds. Tuples come back as lists.
Record = Any


class Unusable(Exception):
    """An entry is missing, damaged, or not for this job."""


def bytes_of(values: Tensor) -> Any:
    flat = values.detach().resolve_conj().resolve_neg().cpu().reshape(-1)
    return flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy()


def _digest(earlier: bytes, tensors: dict[str, Tensor]) -> bytes:
    found = hashlib.sha256(earlier)
    for name, values in sorted(tensors.items()):
        found.update(f"{name} {values.dtype} {tuple(values.shape)}".encode())
        found.update(bytes_of(values))
    return found.digest()


def _as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def _packed(record: Record) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = {}

    def place(values: Tensor) -> dict[str, str]:
        name = str(len(tensors))
        tensors[name] = values.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"tensor": name}

    text = json.dumps(tree_map_only(Tensor, place, record))
    return tensors | {"record": _as_tensor(text.encode())}


def _unpacked(tensors: dict[str, Tensor]) -> Record:
    def fetch(fields: dict[str, Any]) -> Any:
        # A copy is aligned like any new tensor, and alignment may decide a product's last bits.
        return tensors[fields["tensor"]].clone() if set(fields) == {"tensor"} else fields

    return json.loads(bytes(bytes_of(tensors["record"])), object_hook=fetch)


def checked_folder(cache: object) -> Path | None:
    """Makes it, and finds out at once whether it can be written to."""
    if cache is None:
        return None
    if not isinstance(cache, str | os.PathLike) or not os.fspath(cache):
        raise TypeError(f"cache must be the path of a folder, got {cache!r}")
    folder = Path(cache).expanduser()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the cache {folder} is a file: name a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"cannot make the cache {folder} ({error}): name another folder") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write to the cache {folder}: name another folder")
    return folder


class Journal:
    """With no folder, it keeps nothing."""

    def __init__(self, folder: Path | None, processes: ProcessGroup) -> None:
        self._folder, self._processes = folder, processes
        self._digest, self._label = b"", ""

    @property
    def keeps(self) -> bool:
        return self._folder is not None

    def depend_on(self, facts: object) -> None:
        """All later steps do. The facts are known by their repr."""
        self._digest = hashlib.sha256(self._digest + repr(facts).encode()).digest()

    def parts_ways_at(self, facts: object) -> bool:
        """Depends on them. True if the folder has work that agrees up to here, and none past it.

        Files' names hold the digests before and after, so a later job can find that out.
        """
        assert self._folder is not None
        before = f"{self._label}-{self._digest.hex()[:6]}"
        self.depend_on(facts)
        self._label = f"{before}-{self._digest.hex()[:6]}"
        others, own = (any(self._folder.glob(f"*{label}-*")) for label in (before, self._label))
        return others and not own

    def branch(self, options: object) -> Journal:
        """For steps that depend on those so far, and on these options."""
        (other := copy.copy(self)).depend_on(options)
        return other

    def step(
        self,
        name: str,
        compute: Callable[[], _Value],
        records_of: Callable[[_Value], Iterable[Record]],
        restore: Callable[[Iterator[Record]], _Value],
    ) -> tuple[_Value, bool]:
        """The step's result, and whether it was found. Each record is a file, read in its turn.

        A new result too is restored from its records, even with no folder. Its tensors then have
        the layout of those that are read, and layout decides the last bits of a product.
        """
        start, found = self._digest, []
        with self._processes.together(), contextlib.suppress(Unusable):
            found += [restore(self._read(name))] if self.keeps else []
        if all(self._processes.gather(bool(found))):
            return found[0], True
        found.clear()
        self._digest, records = start, records_of(compute())
        with self._processes.together():
            return restore(self._passed(name, records)), False

    def _passed(self, name: str, records: Iterable[Record]) -> Iterator[Record]:
        for tensors in map(_packed, records):
            if self.keeps:
                self._write(name, tensors)
            yield _unpacked(tensors)

    def _path(self, name: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{name}{self._label}-{self._digest.hex()[:32]}.safetensors"

    def _read(self, name: str) -> Iterator[Record]:
        while True:
            try:
                if not (path := self._path(name)).is_file():
                    raise Unusable
                tensors = safetensors.torch.load(path.read_bytes())
                claimed = bytes(bytes_of(tensors.pop("digest")))
            except (OSError, KeyError, ValueError, RuntimeError, safetensors.SafetensorError):
                raise Unusable from None
            if claimed != _digest(self._digest, tensors):
                raise Unusable
            self._digest = claimed
            yield _unpacked(tensors)

    def _write(self, name: str, tensors: dict[str, Tensor]) -> None:
        """Under its own name at once: a half-written file is harmless, and gets replaced."""
        path = self._path(name)
        self._digest = _digest(self._digest, tensors)
        content = safetensors.torch.save(tensors | {"digest": _as_tensor(self._digest)})
        try:
            path.unlink(missing_ok=True)  # it may be a link to something else
            path.write_bytes(content)
        except OSError as error:
            with contextlib.suppress(OSError):
                path.unlink()
            raise OSError(
                f"cannot write to the cache {self._folder} ({error.strerror}): free some space or "
                "name another folder, and run again. The steps that it holds will be reused"
            ) from None
