"""From what a model returns to the one tensor that is to be preserved, and to its task."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._models.batches import map_tensors
from torchbutterfly._models.forward import Feeder, Forward
from torchbutterfly._models.padding import at_length, padding_mask, shortened
from torchbutterfly._support.tensors import precise
from torchbutterfly._tasks import positions
from torchbutterfly._tasks.choice import asked_for, task_of, watching_logits
from torchbutterfly._tasks.results import results_in, with_marks_unused, zeroed
from torchbutterfly._tasks.task import Task

# Question answering: two choices among a text's tokens.
_SPAN = [".start_logits", ".end_logits"]


class Preserved:
    """A `forward`, with its default. Its first call must be on the model that is the reference."""

    def __init__(self, forward: Forward | None, logits: object = None, task: object = None) -> None:
        self.feed = Feeder(forward)
        self._task, self._logits = asked_for(task, logits)
        self._scales: dict[str, float] = {}
        self._axes: dict[str, positions.Axes] = {}

    def __call__(self, model: nn.Module, batch: Any) -> Tensor:
        """Values that do not count are minus infinity."""
        return self.read(self.feed(model, map_tensors(torch.clone, batch)), model, batch)

    def read(self, output: Any, model: nn.Module, batch: Any) -> Tensor:
        results, mask = self._results(output), padding_mask(model, batch)
        for name, values in results.items():
            results[name] = values = with_marks_unused(values)
            if mask is not None and mask.ndim == 3:
                results[name] = positions.unpadded_maps(values, mask)
            elif mask is not None:
                axes = self._axes.get(name, positions.axes_by_shape(values, mask))
                results[name] = positions.unpadded(values, mask, axes)
        if self._is_span(results):
            return torch.stack(list(results.values()), 1)
        return next(iter(results.values())) if len(results) == 1 else self._joined(results)

    def settle(self, model: nn.Module, batch: Any) -> Task:
        """Finds out from one batch where the results hold padding, and what they mean."""
        with torch.no_grad():
            with watching_logits(model) as logits:
                output = self.feed(model, map_tensors(torch.clone, batch))
            self._find_axes(self._results(output), model, batch)
            preserved = self.read(output, model, batch)
        says_logits = self._is_span(self._results(output)) or self._logits
        return self._task or task_of(model, batch, preserved, logits, says_logits)

    def real_tokens(self, mask: Tensor | None, layout: tuple[int, int]) -> Tensor | None:
        """Which of a layer's rows are not padding, by the batch's mask. None if unknown."""
        if mask is None or mask.ndim != 2:
            return None
        if layout in (mask.shape, mask.shape[::-1]):
            return mask if layout == mask.shape else mask.T
        known = [axes[1] for axes in self._axes.values() if 1 in axes]
        is_alike = known and layout[0] == len(mask) and layout[1] > 1
        return at_length(mask, layout[1], known[0]) if is_alike else None

    def _results(self, output: Any) -> dict[str, Tensor]:
        if not (results := results_in(output)):
            found = output.dtype if isinstance(output, Tensor) else type(output).__name__
            raise TypeError(
                f"the output to preserve must be a real floating-point tensor, got {found}: pass "
                "forward=lambda model, batch: <the tensor to preserve>"
            )
        is_first_alone = self._logits and not self._is_span(results)
        return dict(list(results.items())[:1]) if is_first_alone else results

    def _is_span(self, results: dict[str, Tensor]) -> bool:
        return list(results) == _SPAN and self._logits is not False

    def _find_axes(self, results: dict[str, Tensor], model: nn.Module, batch: Any) -> None:
        mask = padding_mask(model, batch)
        if mask is None or mask.ndim != 2 or mask.shape[1] < 2:
            return
        if all(positions.is_evident(values, mask) for values in results.values()):
            return
        cut = max(1, mask.shape[1] // 4)
        with contextlib.suppress(Exception):  # a model that takes one length may fail in any way
            shorter = self._results(self.feed(model, shortened(batch, mask, mask.shape[1] - cut)))
            self._axes = {
                name: positions.axes_by_trial(values, shorter[name], cut)
                for name, values in results.items()
            }

    def _joined(self, results: dict[str, Tensor]) -> Tensor:
        """Side by side, each scaled to count as much as the others.

        Sequences go last, so that a place means the same in batches of any length.
        """
        counts = {len(values) if values.ndim else 1 for values in results.values()}
        samples = max(counts.pop(), 1) if len(counts) == 1 else 1
        parts = []
        for name, values in sorted(results.items(), key=lambda entry: entry[1].ndim):
            rows = precise(zeroed(values).reshape(samples, -1))
            if name not in self._scales:
                size = float(rows.detach().norm()) / math.sqrt(samples)
                self._scales[name] = 1 / size if 0 < size < math.inf else 1.0
            parts.append(rows * self._scales[name])
        return torch.cat([part.to(parts[0].device) for part in parts], 1)
