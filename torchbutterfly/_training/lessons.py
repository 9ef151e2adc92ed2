"""The batches of a distillation: those to train on, and those that are held back to judge it."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._compress.calibration import dataset, settings
from torchbutterfly._models.batches import map_tensors, tensors_in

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
    samples = list(largest) if dataset.sample_count(batch) else [largest]
    mask = batch.get("attention_mask") if isinstance(batch, Mapping) else None
    if isinstance(mask, Tensor) and mask.shape == largest.shape and len(samples) == len(mask):
        samples = [
            tokens[is_real != 0] for tokens, is_real in zip(samples, mask.cpu(), strict=True)
        ]
    contents = (x.flatten().contiguous().view(torch.uint8).numpy().tobytes() for x in samples)
    return [hashlib.sha256(content).digest() for content in contents]


class Lessons:
    """A long loader is read again for each epoch. Anything else is held in memory."""

    def __init__(self, batches: Iterable[Any], run: Callable[[Any], Tensor]) -> None:
        count = _length(batches)
        self._loader, self._known = None, set()
        if count is None or count < settings.ROUND_OF_BATCHES or isinstance(batches, Sequence):
            whole = batches if isinstance(batches, Sequence) else map(_copy, batches)
            if not (kept := list(whole)):
                raise ValueError("batches is empty: pass some, or a generator that is not used up")
            may_cut = len(kept) < settings.ROUND_OF_BATCHES and dataset.can_be_cut(kept[0], run)
            splits = dataset.Splits.of(kept, may_cut, False)
            self._training = splits.fitting + splits.verdict[_MOST_HELD_BACK:]
            self.held_back = splits.verdict[:_MOST_HELD_BACK] or kept
            self.count = len(self._training)
        else:
            held = min(_MOST_HELD_BACK, math.ceil(count / settings.ROUND_OF_BATCHES))
            self._loader, self.count = batches, count - held
            self.held_back = list(map(_copy, itertools.islice(batches, held)))
            self._known = {mark for batch in self.held_back for mark in _fingerprints(batch)}

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        if self._loader is None:
            yield from self._training
            return
        # A loader may shuffle, so the samples that are held back are known by their content.
        for batch in self._loader:
            is_new = torch.tensor(
                [mark not in self._known for mark in _fingerprints(batch)], device="cpu"
            )
            if is_new.any():
                yield batch if is_new.all() else _selected(batch, is_new)


def _copy(batch: Any) -> Any:
    return map_tensors(torch.clone, batch)


def _selected(batch: Any, samples: Tensor) -> Any:
    return map_tensors(lambda x: x[samples] if x.shape[:1] == samples.shape else x, batch)
