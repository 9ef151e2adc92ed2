"""Tests many changes to a model in one run, against a record of a run without them.

What the last layer of each change takes is checked, and what it gives is put back from the record.
So a small error shows where it arises, and a wrong change spoils nothing after it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from torch import Tensor

from torchbutterfly._calibration.hooks import Interceptor
from torchbutterfly._calibration.offload import OffloadCache, Offloaded
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._matrices.tensors import relative_error
from torchbutterfly._model.forward import MISFITS
from torchbutterfly._model.target_layers import TargetLayer

T = TypeVar("T")


class TrueRun(Interceptor):
    """The model's output, and the input and output of each call of the `recorded` layers."""

    def __init__(
        self,
        runner: Runner,
        batch: Any,
        layers: Sequence[TargetLayer],
        recorded: Iterable[TargetLayer],
        offload: OffloadCache,
    ) -> None:
        super().__init__(layers)
        self.runner, self.layers, self._batch, self._offload = runner, layers, batch, offload
        self._calls: dict[TargetLayer, list[list[Offloaded]]] = {layer: [] for layer in recorded}
        self.output = self.run(runner, batch)

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        output = super().on_layer(layer, input)
        if layer in self._calls:
            self._calls[layer].append([self._offload.put(x.clone()) for x in (input, output)])
        return output

    def calls_of(self, layer: TargetLayer) -> Iterator[tuple[Tensor, Tensor]]:
        return ((input.get(), output.get().clone()) for input, output in self._calls[layer])

    def is_repeated_by(self, other: Interceptor) -> bool:
        """If not, the changes break the model, or reach its output by a way that is not checked."""
        try:
            return relative_error(other.run(self.runner, self._batch), self.output) <= 1e-5
        except (*MISFITS, AssertionError, StopIteration):
            return False


def by_halves(
    errors_of: Callable[[Sequence[T]], dict[T, float] | None], changes: Sequence[T]
) -> dict[T, float]:
    """`errors_of` gives None for a run that fails. The changes that cause that get infinity."""
    if (errors := errors_of(changes) if changes else {}) is not None:
        return errors
    if (half := len(changes) // 2) == 0:
        return {changes[0]: math.inf}
    return by_halves(errors_of, changes[:half]) | by_halves(errors_of, changes[half:])
