"""The digest by which a cache knows a job: of the model, the samples and the method."""

from __future__ import annotations

import hashlib
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import CodeType
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._compress.cache import Journal, bytes_of
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._model.batches import as_plain
from torchbutterfly._model.forward import Forward


def _contents(value: Any) -> Iterator[Any]:
    """What cannot be read here, such as a picture or a table, is known by the model's outputs."""
    yield type(value).__name__.encode()
    if isinstance(value, Tensor):
        yield f"{value.dtype} {tuple(value.shape)}".encode()
        is_plain = type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided
        if is_plain and not value.is_meta and not value.is_quantized:
            yield bytes_of(value)
    elif isinstance(value, dict | list | tuple):
        yield str(len(value)).encode()
        for entry in value.items() if isinstance(value, dict) else value:
            yield from _contents(entry)
    elif isinstance(value, bytes):
        yield value
    elif isinstance(value, str | int | float | None):
        yield repr(value).encode()


def _digest(facts: Iterable[Any]) -> str:
    found = hashlib.sha256()
    for content in itertools.chain.from_iterable(map(_contents, facts)):
        found.update(hashlib.sha256(content).digest())
    return found.hexdigest()


def _code(code: CodeType) -> list[Any]:
    constants = [_code(x) if isinstance(x, CodeType) else x for x in code.co_consts]
    texts = [repr(sorted(map(repr, x)) if isinstance(x, frozenset) else x) for x in constants]
    return [code.co_code, code.co_names, texts]


def _method() -> list[Any]:
    """Our own sources and binaries, so that no other release's entries are taken for this one's."""
    package = Path(__file__).parents[1]
    paths = sorted([*package.rglob("*.py"), *package.glob("*.so")])
    return [torch.__version__, *(path.read_bytes() for path in paths)]


def _depend_on(
    work: Workspace, journal: Journal, facts: Iterable[Any], difference: str, remedy: str
) -> None:
    """For what may change without the user's knowledge, so a fresh start is pointed out."""
    with work.processes.together():
        own = _digest(facts)
    digests = work.processes.gather(own)
    with work.processes.together():
        if journal.parts_ways_at(digests):
            warnings.warn(
                f"the cache holds work on these weights {difference}, so it starts again. To go on "
                f"from it, {remedy}",
                stacklevel=4,
            )


def depend_on_outputs(work: Workspace, journal: Journal, batches: Sequence[Any]) -> None:
    """Those on every sample show what weights do not: a config, buffers, hooks and code."""
    outputs = map(work.runner.marked, work.progress.each(batches))
    remedy = "use the same config, forward, samples, device and number of threads"
    _depend_on(work, journal, outputs, "that gave other outputs", remedy)


def journal_for(work: Workspace, folder: Path | None, forward: Forward | None) -> Journal:
    journal, processes = Journal(folder, work.processes), work.processes
    if folder is None:
        return journal
    model, code = work.runner.model, getattr(forward, "__code__", None)
    with processes.together():
        weights = _digest([dict(model.state_dict())])
        facts = [
            _method(),
            [(name, type(module).__name__) for name, module in model.named_modules()],
            [layer.name for layer in work.layers],
            [[layer.name for layer in group.layers] for group in work.groups],
            code and _code(code),
            work.task.name,
            as_plain(work.in_pieces(work.splits.train)),
        ]
        own = _digest(facts)
    journal.depend_on([processes.gather(weights), processes.rank])
    # Every job on the same batches sets the same samples aside for its test.
    remedy = "pass the same samples in the same order, with no random changes"
    _depend_on(work, journal, map(as_plain, work.splits.test), "with other samples", remedy)
    journal.depend_on(processes.gather(own))
    return journal
