"""Finished steps of a long job, kept in a folder so that another job can go on from them.

The steps form a chain of digests. A step's file is named by the digest of all that came before it,
and holds the digest of that and its own content. So a file from another model, other samples or
other earlier steps is never looked for, and one that is damaged or renamed does not match.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import safetensors.torch
import torch
from torch import Tensor, nn

from torchbutterfly._calibration.offload import Offloaded
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._model.batches import tensors_in
from torchbutterfly._model.target_layers import TargetLayer

_Value = TypeVar("_Value")
_Entry = dict[str, Tensor]  # a value's tensors, and its structure as JSON


def _bytes_of(values: Tensor) -> Any:
    flat = values.detach().resolve_conj().resolve_neg().cpu().reshape(-1)
    return flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy()


def _as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def _digest(facts: Iterable[object]) -> bytes:
    """Tensors are known by their values, where those can be read, and the rest by their repr."""
    found = hashlib.sha256()
    for fact in facts:
        if not isinstance(fact, Tensor):
            found.update(fact if isinstance(fact, bytes) else repr(fact).encode())
            continue
        found.update(f"{fact.dtype} {tuple(fact.shape)} {fact.device}".encode())
        is_plain = type(fact) in (Tensor, nn.Parameter) and fact.layout == torch.strided
        if is_plain and not fact.is_meta and not fact.is_quantized:
            found.update(_bytes_of(fact))
    return found.digest()


def _method() -> list[object]:
    """Our own sources and binaries, so that no other release's entries are taken for this one's."""
    package = Path(__file__).parents[1]
    paths = sorted([*package.rglob("*.py"), *package.glob("*.so")])
    return [torch.__version__, *(path.read_bytes() for path in paths)]


def _encoded(value: Any, entry: _Entry) -> Any:
    """A number, a text, None, or a list of a type's name and its parts. Tensors go in `entry`."""
    if isinstance(value, Tensor):
        entry[name := str(len(entry))] = value.detach().clone(memory_format=torch.contiguous_format)
        return ["Tensor", name, str(value.device)]
    if isinstance(value, Offloaded):
        parts: Iterable[Any] = [value.get()]
    elif isinstance(value, TargetLayer):
        parts = [value.name]
    elif isinstance(value, ButterflyMatrix):
        parts = value._blocks, value.rows, value.cols
    elif dataclasses.is_dataclass(value):
        parts = vars(value).values()
    elif isinstance(value, dict | list | tuple):
        parts = value.items() if isinstance(value, dict) else value
    else:
        return value
    return [type(value).__name__, *(_encoded(part, entry) for part in parts)]


def _decoded(node: Any, builders: dict[str, Callable[..., Any]]) -> Any:
    if not isinstance(node, list):
        return node
    return builders[node[0]](*(_decoded(part, builders) for part in node[1:]))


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


class Cache:
    """For one model and its samples. With no folder, it keeps nothing."""

    def __init__(
        self, folder: Path | None, calibration: Calibration, layers: Sequence[TargetLayer]
    ) -> None:
        self._folder, self._calibration, self._key = folder, calibration, b""
        self._layers = {layer.name: layer for layer in layers}
        if folder is None:
            return
        runner, rank = calibration.runner, calibration.processes.rank
        weights = _digest([rank, *tensors_in(runner.model.state_dict())])
        self._key = _digest([weights, list(self._layers), calibration.task.name, *_method()])
        # These are the same in every job on the same batches, whatever it is asked for.
        samples = _digest([*tensors_in(calibration.splits.test), runner.marked(calibration.probe)])
        self._label = f"{weights.hex()[:6]}-{samples.hex()[:6]}"
        if any(folder.glob(f"*-{weights.hex()[:6]}-*")) and not any(
            folder.glob(f"*{self._label}*")
        ):
            warnings.warn(
                "the cache holds work on these weights with other samples or other outputs, so it "
                "starts again. To go on from it, pass the same samples in the same order, with no "
                "random changes, and use the same config, forward, device and number of threads",
                stacklevel=5,
            )

    def depending_on(self, facts: Iterable[object]) -> Cache:
        """For steps that follow from those so far, and from these facts of every rank."""
        other = copy.copy(self)
        if self._folder is not None:
            shared = self._calibration.processes.gather(_digest(facts))
            other._key = _digest([self._key, *shared])
        return other

    def step(self, name: str, compute: Callable[[], _Value], *classes: type) -> _Value:
        """Finds its result or computes it. That may hold instances of these dataclasses.

        A new result too passes through its stored form, even with no folder. Its tensors then have
        the layout of those that are read, and layout decides the last bits of a product.
        """
        entry = self._read(name)
        if not all(self._calibration.processes.gather(bool(entry))):
            entry = {}
            entry["structure"] = _as_tensor(json.dumps(_encoded(compute(), entry)).encode())
            self._write(name, entry)
        if self._folder is not None:
            self._key = bytes(_bytes_of(entry["digest"]))
        builders: dict[str, Callable[..., Any]] = {
            "Tensor": lambda key, device: entry[key].to(device, copy=True),  # aligned, as if new
            "Offloaded": self._calibration.offload.put,
            "TargetLayer": self._layers.__getitem__,
            "ButterflyMatrix": ButterflyMatrix._from_blocks,
            "dict": lambda *pairs: dict(pairs),
            "list": lambda *parts: list(parts),
            "tuple": lambda *parts: parts,
            **{kind.__name__: kind for kind in classes},
        }
        value: _Value = _decoded(json.loads(bytes(_bytes_of(entry["structure"]))), builders)
        return value

    def _path(self, name: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{name}-{self._label}-{self._key.hex()[:32]}.safetensors"

    def _digest_of(self, entry: _Entry) -> Tensor:
        names = sorted(entry.keys() - {"digest"})
        return _as_tensor(_digest([self._key, names, *(entry[name].cpu() for name in names)]))

    def _read(self, name: str) -> _Entry:
        """Empty if it is missing, damaged, or not for this job."""
        errors = OSError, KeyError, ValueError, RuntimeError, safetensors.SafetensorError
        with contextlib.suppress(*errors):
            if self._folder is not None and self._path(name).is_file():
                entry = safetensors.torch.load(self._path(name).read_bytes())
                if entry["digest"].equal(self._digest_of(entry)):
                    return entry
        return {}

    def _write(self, name: str, entry: _Entry) -> None:
        """Under its own name at once: a half-written file is harmless, and gets replaced."""
        if self._folder is None:
            return
        path, entry["digest"] = self._path(name), self._digest_of(entry)
        try:
            path.unlink(missing_ok=True)  # it may be a link to something else
            path.write_bytes(safetensors.torch.save({key: x.cpu() for key, x in entry.items()}))
        except OSError as error:
            with contextlib.suppress(OSError):
                path.unlink()
            raise OSError(
                f"cannot write to the cache {self._folder} ({error.strerror}): free some space or "
                "name another folder, and run again. The steps that it holds will be reused"
            ) from None
