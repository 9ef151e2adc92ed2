"""The calibration batches, and which of them serve what."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._model.batches import leaves_of, map_tensors, tensors_in
from torchbutterfly._model.results import is_usable

# Of every ten batches, one is kept for the test. A search for a size takes two more.
ROUND_OF_BATCHES = 10


def sample_count(batch: Any) -> int | None:
    """The first size of the batch's tensors. None if they disagree, or it holds text as well."""
    leaves = leaves_of(batch)
    if not all(isinstance(leaf, Tensor | int | float | None) for leaf in leaves):
        return None
    lengths = {len(leaf) for leaf in leaves if isinstance(leaf, Tensor) and leaf.ndim > 1}
    return lengths.pop() if len(lengths) == 1 else None


def samples_of(batch: Any, first: int, last: int) -> Any:
    count = sample_count(batch)
    if last - first == (count or 1):
        return batch

    def is_by_sample(x: Any) -> bool:
        is_numbers = isinstance(x, list) and all(isinstance(entry, int | float) for entry in x)
        return (is_numbers or (isinstance(x, Tensor) and x.ndim > 0)) and len(x) == count

    return map_tensors(lambda x: x[first:last], batch, is_by_sample)


def _spans(batch: Any, parts: int) -> list[tuple[int, int]]:
    count = sample_count(batch) or 1
    parts = min(parts, count)
    return [(i * count // parts, (i + 1) * count // parts) for i in range(parts)]


def _cut(batch: Any, parts: int) -> list[Any]:
    return [samples_of(batch, *span) for span in _spans(batch, parts)]


def can_be_split(batch: Any, run: Callable[[Any], Tensor]) -> bool:
    """Whether the model gives the same for a batch in two parts: its samples may be on any axis."""
    count = min(sample_count(batch) or 1, 4)
    if count < 2:
        return False
    few = samples_of(batch, 0, count)
    try:
        whole, parts = run(few), torch.cat([run(part) for part in _cut(few, 2)])
    except (RuntimeError, ValueError, IndexError, AssertionError):
        return False
    return parts.shape == whole.shape and bool((parts - whole).norm() <= 1e-2 * whole.norm())


@contextmanager
def _shuffled_alike(batches: Iterable[Any], seed: int) -> Iterator[None]:
    """A loader that shuffles gives the same order in every run, which a cache needs."""
    batcher = getattr(batches, "batch_sampler", None)
    sampler: Any = getattr(batches if batcher is None else batcher, "sampler", None)
    with ExitStack() as undo:
        if getattr(sampler, "generator", True) is None:
            undo.callback(setattr, sampler, "generator", None)
            sampler.generator = torch.Generator().manual_seed(seed)
        yield


def read_batches(batches: Iterable[Any], seed: int = 0) -> list[Any]:
    def own(values: Tensor) -> Tensor:
        """A loader may fill the same tensor again, and autograd refuses one made for inference."""
        is_safe = isinstance(batches, list | tuple) and not values.is_inference()
        return values.detach() if is_safe else values.detach().clone()

    with _shuffled_alike(batches, seed):
        kept = [map_tensors(own, batch) for batch in batches]
    if not kept:
        raise ValueError(
            "calibration holds no batches: pass some, or a generator that is not used up"
        )
    return kept


@dataclass
class Splits:
    """No sample is in two of these."""

    train: list[Any]
    validation: list[Any]  # chooses between sizes, for `min_agreement`
    test: list[Any]  # gives the verdict

    @classmethod
    def of(cls, batches: list[Any], can_split: bool, validates: bool) -> Splits:
        period = ROUND_OF_BATCHES
        # Batches of different shapes may be sorted by length, so each gives a share to every split.
        are_mixed = len({tuple(shape[1:] for shape in shapes_of(b)) for b in batches}) > 1
        parts = 1 if not can_split else period if are_mixed else math.ceil(period / len(batches))
        spans = [(i, *span) for i, batch in enumerate(batches) for span in _spans(batch, parts)]

        def role(index: int) -> str:
            """Spread through the batches, which may be sorted. The very first is for training."""
            place = (len(spans) - 1 - index) % period if index > 0 else None
            is_spare = place in (1, period // 2)
            return "test" if place == 0 else "validation" if validates and is_spare else "train"

        splits = cls([], [], [])
        runs = itertools.groupby(range(len(spans)), lambda index: (spans[index][0], role(index)))
        for (number, name), run in runs:
            own = [spans[index] for index in run]
            getattr(splits, name).append(samples_of(batches[number], own[0][1], own[-1][2]))
        return splits


def in_pieces(batches: list[Any], largest: float) -> list[Any]:
    """Cut to an `input_size` of that much, or to single samples."""
    return [p for batch in batches for p in _cut(batch, math.ceil(input_size(batch) / largest))]


def input_size(batch: Any) -> int:
    return max([1, *map(Tensor.numel, tensors_in(batch))])


def total(batches: Iterable[Any]) -> int:
    """Of their samples. A batch whose samples cannot be told apart counts as one."""
    return sum(sample_count(batch) or 1 for batch in batches)


def shapes_of(batch: Any) -> tuple[torch.Size, ...]:
    return tuple(x.shape for x in tensors_in(batch))


def first_samples(batches: Iterable[Any], count: int, can_split: bool) -> list[Any]:
    """Batches that hold about that many samples."""
    taken = []
    for batch in batches:
        if count <= 0:
            break
        size = sample_count(batch) or 1
        taken.append(samples_of(batch, 0, count) if can_split and size > count else batch)
        count -= size
    return taken


def spread_samples(batches: list[Any], count: int, can_split: bool) -> list[Any]:
    """The same from all over the batches, which may be sorted."""
    return first_samples(batches[:: max(1, total(batches) // count)], count, can_split)


def check_finite(output: Tensor) -> None:
    if not is_usable(output):
        raise ValueError(
            "the model's output on a calibration batch is NaN or infinite: remove such batches, "
            "or compress the model in float32"
        )
