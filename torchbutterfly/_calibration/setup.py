"""Reads a user's batches, splits them, and checks that the model runs on them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torchbutterfly._calibration import data
from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._calibration.offload import OffloadCache, offload_cache
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._matrices.tensors import is_finite
from torchbutterfly._model.batches import checked_batches, tensors_in


@dataclass(frozen=True)
class Calibration:
    """A model and its samples.

    Attributes:
        can_split: whether the model gives the same for a batch that is run in parts.
        probe: two samples, for quick questions about the model.
        task: what the runner's output was taken for. Only the tools read it.
    """

    runner: Runner
    splits: data.Splits
    can_split: bool
    probe: Any
    task: Any
    processes: ProcessGroup
    offload: OffloadCache
    progress: bool | None


def check_arguments(calibration: object, forward: object, logits: object, task: object) -> None:
    if calibration is not None:
        checked_batches(calibration, "calibration")
    elif any(given is not None for given in (forward, logits, task)):
        raise ValueError(
            "task, forward and logits describe calibration's output: pass calibration too"
        )


@contextmanager
def calibrating(
    runner: Runner,
    batches: Iterable[Any],
    processes: ProcessGroup,
    progress: bool | None,
    *,
    validates: bool = False,
) -> Iterator[Calibration]:
    """Every tool keeps the same samples for its test. One that `validates` sets aside more."""
    batches = data.read_batches(batches, processes.rank)
    can_split = data.can_be_split(batches[0], runner.run)
    splits = data.Splits.of(batches, can_split, validates)
    (probe,) = data.first_samples(batches[:1], 2, can_split)
    task = runner.forward.settle(runner.model, probe)
    # Those that are kept for the end would otherwise show their faults only then.
    suspects = [batch for batch in splits.test if not all(map(is_finite, tensors_in(batch)))]
    for batch in (probe, *suspects):
        data.check_finite(runner.run(batch))
    task = processes.gather(task)[0]
    with offload_cache() as offload:
        yield Calibration(runner, splits, can_split, probe, task, processes, offload, progress)
