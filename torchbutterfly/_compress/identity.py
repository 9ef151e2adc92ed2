"""The digest by which a cache knows a job: of the model, the samples and the method."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._calibration.journal import Journal, bytes_of
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._models.batches import as_plain
from torchbutterfly._models.forward import Forward


def _contents(value: Any) -> Iterator[Any]:
    yield type(value).__name__.encode()
    if isinstance(value, Tensor):
        yield f"{value.dtype} {tuple(value.shape)}".encode()
        # Any other kind is known by the model's output, which the first entry holds.
        is_plain = type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided
        if is_plain and not value.is_meta and not value.is_quantized:
            yield bytes_of(value)
    elif isinstance(value, dict | list | tuple):
        yield str(len(value)).encode()
        for entry in value.items() if isinstance(value, dict) else value:
            yield from _contents(entry)
    elif isinstance(value, str | bytes | int | float | complex | Path | None):
        yield repr(value).encode()
    elif hasattr(value, "tobytes"):  # an array or a picture
        yield repr([getattr(value, x, None) for x in ("shape", "size", "dtype", "mode")]).encode()
        yield value.tobytes()
    else:
        raise TypeError(
            f"a cache cannot tell one {type(value).__name__} in a batch from another: pass batches "
            "of tensors, arrays, numbers and text, or no cache"
        )


def _code(code: CodeType) -> list[Any]:
    constants = [_code(x) if isinstance(x, CodeType) else x for x in code.co_consts]
    texts = [repr(sorted(map(repr, x)) if isinstance(x, frozenset) else x) for x in constants]
    return [code.co_code, code.co_names, texts]


def _method() -> list[bytes]:
    """Our own sources, so that no other release's entries are taken for this one's."""
    return [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]


def journal_for(work: Workspace, folder: Path | None, forward: Forward | None) -> Journal:
    if folder is None:
        return Journal(None, b"", work.processes)
    model, own = work.runner.model, hashlib.sha256()
    code = getattr(forward, "__code__", None)
    with work.processes.together():
        facts = [
            _method(),
            [(name, type(module).__name__) for name, module in model.named_modules()],
            {name: x for name, x in model.state_dict().items() if isinstance(x, Tensor)},
            [layer.name for layer in work.layers],
            [[layer.name for layer in group.layers] for group in work.groups],
            code and _code(code),
            work.task.name,
            as_plain(work.in_pieces(work.splits.train)),
        ]
        for content in _contents(facts):
            own.update(hashlib.sha256(content).digest())
    digests = b"".join(work.processes.gather(own.digest()))
    return Journal(folder, digests, work.processes).branch(work.processes.rank)
