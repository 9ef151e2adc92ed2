"""From what a model returns to the one tensor that is to be preserved, and to its task."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._evaluate import axes as positions
from torchbutterfly._evaluate.axes import Channels, channels_of, watching_layers
from torchbutterfly._evaluate.tasks import detection
from torchbutterfly._evaluate.tasks.choice import (
    TASKS,
    asked_for,
    fitted,
    labels_stated,
    task_of,
    watching_logits,
)
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._matrices.tensors import precise
from torchbutterfly._model.batches import map_tensors
from torchbutterfly._model.forward import Feeder, Forward
from torchbutterfly._model.padding import at_length, padding_mask, shortened
from torchbutterfly._model.results import results_in, with_marks_unused, zeroed

# Question answering: two choices among a text's tokens.
_SPAN = [".start_logits", ".end_logits"]


class Preserved:
    """A `forward`, with its default. Its first call must be on the model that is the reference."""

    def __init__(self, forward: Forward | None, logits: object = None, task: object = None) -> None:
        self.feed = Feeder(forward)
        self._task, self._logits = asked_for(task, logits)
        self._names: list[str] = []
        self._scales: dict[str, float] = {}
        self._axes: dict[str, positions.Axes] = {}
        self._class_axes: dict[str, int] = {}
        self.own_tasks: dict[str, Task] = {}  # of each result, if several are preserved as one

    def __call__(self, model: nn.Module, batch: Any) -> Tensor:
        """Values that do not count are minus infinity, and classes are on the last axis."""
        return self.whole(self.parts(self.run(model, batch), model, batch))

    def timed(self, model: nn.Module, batch: Any) -> tuple[Any, float]:
        """All that the model returns, and the seconds that it took."""
        fresh, start = map_tensors(torch.clone, batch), time.perf_counter()
        output = self.feed(model, fresh)
        for values in results_in(output).values():
            values[(slice(1),) * values.ndim].cpu()  # waits for the device
        return output, time.perf_counter() - start

    def parts(self, output: Any, model: nn.Module, batch: Any) -> dict[str, Tensor]:
        """Each of the output's results, by its name."""
        results, mask = self._results(output), padding_mask(model, batch)
        if len(results) == len(self._names) and results.keys() != set(self._names):
            results = dict(zip(self._names, results.values(), strict=True))  # as an export has it
        for name, values in results.items():
            values = with_marks_unused(values)
            if mask is not None and mask.ndim != 3:
                axes = self._axes.get(name, positions.axes_by_shape(values, mask))
                values = positions.unpadded(values, mask, axes)
            elif mask is not None and (values.ndim > 3 or ".pred_boxes" not in results):
                values = positions.unpadded_maps(values, mask)
            results[name] = values.movedim(self._class_axes.get(name, -1), -1)
        return results

    @property
    def class_axis(self) -> int:
        """Where the model itself has the classes of its first result."""
        return next(iter(self._class_axes.values()), -1)

    def whole(self, results: dict[str, Tensor]) -> Tensor:
        if self._is_span(results):
            return torch.stack(list(results.values()), 1)
        return next(iter(results.values())) if len(results) == 1 else self._joined(results)

    @torch.no_grad()
    def settle(self, model: nn.Module, batch: Any) -> Task:
        """Finds out from one batch where the results hold padding and classes, and their task."""
        with watching_logits(model) as logits, watching_layers(model) as layers:
            output = self.run(model, batch)
        self._class_axes, self.own_tasks, results = {}, {}, self._results(output)
        self._names = list(results)
        channels = {
            name: channels_of(values, layers, functools.partial(self._result, name, model, batch))
            for name, values in results.items()
        }
        self._find_axes(results, channels, model, batch)
        results = self.parts(output, model, batch)
        if self._is_span(results):
            span = self.whole(results)
            return self._task or task_of(model, batch, span, Channels(-1), logits, True)
        tasks, is_alone = {}, len(results) == 1
        for name, values in results.items():
            seen = [values] if name.endswith("logits") else logits
            task = self._task or task_of(model, batch, values, channels[name], seen, self._logits)
            tasks[name] = fitted(task, batch, values, channels[name]) if is_alone else task
        self._class_axes = {name: channels[name].axis for name in tasks if tasks[name].has_logits}
        if is_alone:
            return next(iter(tasks.values()))
        self.whole(results)  # which sets the scales
        if self._task is None and (found := self._detection(results, model)):
            self._class_axes = {}
            return found
        self.own_tasks = tasks
        return self._task or TASKS["embedding"]

    def run(self, model: nn.Module, batch: Any) -> Any:
        """On a copy of the batch, since a model may write to its input."""
        return self.feed(model, map_tensors(torch.clone, batch))

    def _result(self, name: str, model: nn.Module, batch: Any) -> Tensor:
        return self._results(self.run(model, batch))[name]

    def _detection(self, results: dict[str, Tensor], model: nn.Module) -> Task | None:
        """Only a config can say whether the last logit stands for no object."""
        if list(results) != detection.RESULTS or (labels := labels_stated(model)) is None:
            return None
        (logits, boxes), (first, second) = results.values(), map(self._scales.__getitem__, results)
        if boxes.shape != (*logits.shape[:2], 4) or logits.shape[2:] not in [
            (labels,),
            (labels + 1,),
        ]:
            return None
        return detection.Detection(logits.shape[2], logits.shape[2] > labels, (first, second))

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

    def _find_axes(
        self,
        results: dict[str, Tensor],
        channels: dict[str, Channels],
        model: nn.Module,
        batch: Any,
    ) -> None:
        mask = padding_mask(model, batch)
        if mask is None or mask.ndim != 2 or mask.shape[1] < 2:
            return
        if all(positions.is_evident(results[n], mask) and channels[n].axis == -1 for n in results):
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
