"""Takes batches through a model a block at a time, without tracing it or cutting it apart."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

from torch import Tensor

from torchbutterfly._calibration.capture import Call, Capture, Request
from torchbutterfly._calibration.ending import must_finish
from torchbutterfly._calibration.hooks import Interceptor, Replacements
from torchbutterfly._calibration.replay import (
    ActivationCache,
    CachePolicy,
    outer_blocks,
    skippable_blocks,
)
from torchbutterfly._calibration.rows import Rows
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._models.target_layers import TargetLayer
from torchbutterfly._tasks.results import zeroed


class Stream:
    """Batches on their way through the model.

    At first all its layers are pending: they may yet be replaced, so each run computes them anew.
    Once the stream has advanced past a block's layers, that block's output is kept and reused.
    """

    def __init__(
        self,
        calibration: Calibration,
        layers: Collection[TargetLayer],
        batches: Sequence[Any],
        policy: CachePolicy | None,
        revisits: bool = False,
    ) -> None:
        """One that `revisits` each block, for layer after layer, keeps its finished parts too."""
        self._calibration, self._layers, self.batches = calibration, layers, batches
        blocks = (skippable_blocks if revisits else outer_blocks)(calibration.runner.model)
        self._caches = [ActivationCache(blocks, policy, calibration.offload) for _ in batches]
        self._pending, self._hooked = set(layers), must_finish(calibration.runner.model)

    def advance(self, layers: Iterable[TargetLayer]) -> None:
        """These layers will not change again. The next run takes each batch past them for good."""
        self._pending.difference_update(layers)

    def _run(
        self, batch: int, request: Request, replacements: Replacements, runs_on: bool
    ) -> tuple[list[Call], Any]:
        cache, output = self._caches[batch], None
        self._calibration.offload.heap.tidy()

        def on_reaching(layer: TargetLayer) -> bool:
            if layer in self._pending or not self._pending:  # with none left, no run will follow
                cache.stop_recording()
            return layer in self._pending

        capture = Capture(self._layers, replacements, request, on_reaching, runs_on)
        with cache.running(), capture.attached(), capture.ending.allowed(self._hooked):
            output = self._calibration.runner.marked(self.batches[batch])
        return capture.calls, output

    def observe(
        self, request_of: Callable[[int], Request], replacements: Replacements, *, runs_on: bool
    ) -> Iterator[tuple[int, list[Call]]]:
        """Runs each batch as far as its request needs, and yields its number and its calls."""
        for batch in self._calibration.progress.each(range(len(self.batches))):
            if any((request := request_of(batch)).samplers.values()):
                yield batch, self._run(batch, request, replacements, runs_on)[0]

    def outputs(self, replacements: Replacements) -> Iterator[Tensor]:
        """Runs each batch to the end. Values that do not count are minus infinity."""
        for batch in range(len(self.batches)):
            yield self._run(batch, Request({}), replacements, True)[1]


class _AllRows:
    def fits(self, count: int) -> bool:
        return True

    def of(self, rows: Tensor) -> Rows:
        return rows.clone(), rows[:0]


def cheapest_policy(
    calibration: Calibration, blocks: Sequence[Sequence[TargetLayer]]
) -> CachePolicy | None:
    """The one that keeps least, and still gives the true output. None if neither does."""
    layers = [layer for block in blocks for layer in block]
    expected = Interceptor(layers).run(calibration.runner, calibration.probe)

    def holds(policy: CachePolicy) -> bool:
        stream = Stream(calibration, layers, [calibration.probe], policy, revisits=True)
        for index, block in enumerate(blocks):
            for layer in block:
                for call in stream._run(0, Request({layer: [_AllRows()]}), {}, False)[0]:
                    if any(rows and rows[0].isnan().any() for rows in (call.input, call.residual)):
                        return False
                stream.advance([layer])
            # Each run to the end costs half a pass, so only a few are made.
            if index % max(1, len(blocks) // 4) == 0 or index == len(blocks) - 1:
                (output,) = map(zeroed, stream.outputs({}))
                if output.shape != expected.shape or not output.allclose(expected, 1e-4, 1e-6):
                    return False
        return True

    for policy in CachePolicy:
        with contextlib.suppress(Exception):  # a model that cannot be replayed may fail in any way
            if holds(policy):
                return policy
    return None
