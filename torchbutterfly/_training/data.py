"""The batches of a distillation: those to train on, and those that are held back to judge it."""

from __future__ import annotations

import copy
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchbutterfly._calibration import data
from torchbutterfly._model.batches import map_tensors, tensors_in

_MOST_HELD_BACK = 32


def _length(batches: Iterable[Any]) -> int | None:
    try:
        return (
            len(batches)
            if isinstance(batches, Sized) and not isinstance(batches, Iterator)
            else None
        )
    except TypeError:  # a DataLoader of an iterable data set
        return None


def _fingerprints(batch: Any) -> list[bytes]:
    """One for each sample, of its largest tensor without padding; or one for the whole batch."""
    tensors = tensors_in(batch)
    if not tensors:
        return [repr(batch).encode()]
    largest = max(tensors, key=Tensor.numel).cpu()
    samples = list(largest) if data.sample_count(batch) else [largest]
    mask = batch.get("attention_mask") if isinstance(batch, Mapping) else None
    if isinstance(mask, Tensor) and mask.shape == largest.shape and len(samples) == len(mask):
        samples = [
            tokens[is_real != 0] for tokens, is_real in zip(samples, mask.cpu(), strict=True)
        ]
    contents = (x.flatten().contiguous().view(torch.uint8).numpy().tobytes() for x in samples)
    return [hashlib.sha256(content).digest() for content in contents]


@dataclass(frozen=True)
class _Without:
    """A batch sampler, less some of its indices."""

    sampler: Iterable[list[Any]]
    left_out: set[str]

    def __iter__(self) -> Iterator[list[Any]]:
        return filter(None, ([i for i in x if str(i) not in self.left_out] for x in self.sampler))


def _parts(batches: Iterable[Any], held: int) -> tuple[Iterable[Any], Iterable[Any]]:
    """The first batches, and the whole. A DataLoader leaves them out even if it augments them."""
    is_indexed = type(batches) is DataLoader and not isinstance(batches.dataset, IterableDataset)
    if not is_indexed or (sampler := vars(batches)["batch_sampler"]) is None:
        return itertools.islice(batches, held), batches
    indices = list(itertools.islice(sampler, held))
    left_out = {str(index) for batch in indices for index in batch}  # some are tensors
    first, others = copy.copy(batches), copy.copy(batches)
    vars(first).update(batch_sampler=indices, _iterator=None)
    vars(others).update(batch_sampler=_Without(sampler, left_out), _iterator=None)
    return first, others


@dataclass(frozen=True)
class TrainingData:
    """A long loader is read again for each epoch. Anything else is held in memory."""

    held_back: list[Any]
    _training: Iterable[Any]
    _count: int
    # Of the samples that are held back, if a loader will give them again.
    _known: set[bytes] | None = None

    @classmethod
    def split(cls, batches: Iterable[Any], run: Callable[[Any], Tensor]) -> TrainingData:
        count = _length(batches)
        if count is None or count < data.ROUND_OF_BATCHES or isinstance(batches, Sequence):
            whole = batches if isinstance(batches, Sequence) else map(_copy, batches)
            if not (kept := list(whole)):
                raise ValueError("batches is empty: pass some, or a generator that is not used up")
            can_split = len(kept) < data.ROUND_OF_BATCHES and data.can_be_split(kept[0], run)
            splits = data.Splits.of(kept, can_split, False)
            training = splits.train + splits.test[_MOST_HELD_BACK:]
            return cls(splits.test[:_MOST_HELD_BACK] or kept, training, len(training))
        held = min(_MOST_HELD_BACK, math.ceil(count / data.ROUND_OF_BATCHES))
        first, batches = _parts(batches, held)
        held_back = list(map(_copy, first))
        known = {mark for batch in held_back for mark in _fingerprints(batch)}
        return cls(held_back, batches, count - held, known)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        if self._known is None:
            yield from self._training
            return
        # A loader may shuffle, so the samples that are held back are known by their content.
        for batch in self._training:
            is_new = torch.tensor(
                [mark not in self._known for mark in _fingerprints(batch)], device="cpu"
            )
            if is_new.any():
                yield batch if is_new.all() else _selected(batch, is_new)


def _copy(batch: Any) -> Any:
    return map_tensors(torch.clone, batch)


def _selected(batch: Any, samples: Tensor) -> Any:
    return map_tensors(lambda x: x[samples] if x.shape[:1] == samples.shape else x, batch)
