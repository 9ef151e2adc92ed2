"""From what a model returns to the one tensor that is to be preserved, and to its task."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._evaluate.tasks import choice
from torchbutterfly._evaluate.tasks.classification import Detection
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._matrices.tensors import precise
from torchbutterfly._model.batches import map_tensors
from torchbutterfly._model.forward import Feeder, Forward
from torchbutterfly._model.padding import at_length, padding_mask, shortened
from torchbutterfly._model.results import results_in, with_marks_unused, zeroed

# Question answering: two choices among a text's tokens.
_SPAN = [".start_logits", ".end_logits"]

Results = dict[str, Tensor]
# For each axis that follows the tokens, whether it is shifted by a few, and not at another rate.
Axes = dict[int, bool]


def _axes_by_shape(values: Tensor, mask: Tensor) -> Axes:
    """For a model that takes only one length."""
    if values.ndim in (2, 3) and values.shape[:2] == mask.shape:
        return {1: True}
    if values.ndim == 3 and values.shape[:2] == mask.shape[::-1]:
        return {0: True}
    is_strided = values.ndim == 3 and values.shape[1] > 1 and mask.shape[1] % values.shape[1] == 0
    return {1: False} if is_strided else {}


def _unpadded(values: Tensor, mask: Tensor, axes: Axes) -> Tensor:
    """With the samples first, and with padding unused."""
    samples = len(mask)
    if axes.get(0) and values.shape[1:2] == (samples,):
        values, axes = values.transpose(0, 1), {1: True}
    elif 0 in axes and len(values) == mask.numel():
        values, axes = values.unflatten(0, mask.shape), {1: True}
    if 0 in axes or values.shape[:1] != (samples,) or not axes or mask.all():
        return values
    for axis, is_shifted in axes.items():
        shape = [samples] + [1] * (values.ndim - 1)
        shape[axis] = values.shape[axis]
        is_real = at_length(mask, shape[axis], is_shifted).to(values.device)
        values = values.masked_fill(~is_real.view(shape), -math.inf)
    return values


def _unpadded_maps(values: Tensor, mask: Tensor) -> Tensor:
    """For a mask of pixels, and a result that is a map of them at any scale."""
    if values.ndim < 3 or len(values) != len(mask) or mask.all():
        return values
    (height, width), size = mask.shape[1:], values.shape[-2:]
    if abs(size[0] * width - size[1] * height) > max(height, width) or size[0] > height:
        return values
    is_padding = nn.functional.adaptive_max_pool2d((~mask).float().cpu(), (size[0], size[1])) > 0
    shape = len(mask), *[1] * (values.ndim - 3), *size
    return values.masked_fill(is_padding.to(values.device).view(shape), -math.inf)


class Preserved:
    """A `forward`, with its default. Its first call must be on the model that is the reference."""

    def __init__(self, forward: Forward | None, logits: object = None, task: object = None) -> None:
        self.feed = Feeder(forward)
        self._task, self._logits = choice.asked_for(task, logits)
        self._names: list[str] = []
        self._scales: dict[str, float] = {}
        self._axes: dict[str, Axes] = {}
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

    def parts(self, output: Any, model: nn.Module, batch: Any) -> Results:
        """Each of the output's results, by its name."""
        results, mask = self._results(output), padding_mask(model, batch)
        if len(results) == len(self._names) and results.keys() != set(self._names):
            results = dict(zip(self._names, results.values(), strict=True))  # as an export has it
        for name, values in results.items():
            values = with_marks_unused(values)
            if mask is not None and mask.ndim != 3:
                axes = self._axes.get(name, _axes_by_shape(values, mask))
                values = _unpadded(values, mask, axes)
            elif mask is not None and (values.ndim > 3 or ".pred_boxes" not in results):
                values = _unpadded_maps(values, mask)
            results[name] = values.movedim(self._class_axes.get(name, -1), -1)
        return results

    @property
    def class_axis(self) -> int:
        """Where the model itself has the classes of its first result."""
        return next(iter(self._class_axes.values()), -1)

    def whole(self, results: Results) -> Tensor:
        if self._is_span(results):
            return torch.stack(list(results.values()), 1)
        return next(iter(results.values())) if len(results) == 1 else self._joined(results)

    @torch.no_grad()
    def settle(self, model: nn.Module, batch: Any) -> Task:
        """Finds out from one batch where the results hold padding and classes, and their task."""
        with choice.watching(model) as (layers, logits):
            output = self.run(model, batch)
        self._class_axes, self.own_tasks, results = {}, {}, self._results(output)
        self._names = list(results)
        channels = {}
        for name, values in results.items():
            again = functools.partial(self._result, name, model, batch)
            channels[name] = choice.channels_of(values, layers, again)
        self._find_axes(results, channels.values(), model, batch)
        results = self.parts(output, model, batch)
        choose = functools.partial(choice.task_of, model, batch)
        if self._is_span(results):
            return self._task or choose(self.whole(results), choice.Channels(-1), logits, True)
        tasks, is_alone = {}, len(results) == 1
        for name, values in results.items():
            seen = [values] if name.endswith("logits") else logits
            task = self._task or choose(values, channels[name], seen, self._logits)
            tasks[name] = choice.fitted(task, batch, values, channels[name]) if is_alone else task
        self._class_axes = {name: channels[name].axis for name in tasks if tasks[name].has_logits}
        if is_alone:
            return next(iter(tasks.values()))
        self.whole(results)  # which sets the scales
        if self._task is None and (found := self._detection(results, model)):
            self._class_axes = {}
            return found
        self.own_tasks = tasks
        return self._task or choice.TASKS["embedding"]

    def run(self, model: nn.Module, batch: Any) -> Any:
        """On a copy of the batch, since a model may write to its input."""
        return self.feed(model, map_tensors(torch.clone, batch))

    def _result(self, name: str, model: nn.Module, batch: Any) -> Tensor:
        return self._results(self.run(model, batch))[name]

    def _detection(self, results: Results, model: nn.Module) -> Task | None:
        """Only a config can say whether the last logit stands for no object."""
        labels = choice.stated(model, "num_labels")
        if list(results) != [".logits", ".pred_boxes"] or labels is None:
            return None
        (logits, boxes), scales = results.values(), tuple(self._scales[name] for name in results)
        if logits.ndim != 3 or boxes.shape != (*logits.shape[:2], 4):
            return None
        classes = logits.shape[2]
        return Detection(classes, classes > labels, scales) if classes - labels in (0, 1) else None

    def real_tokens(self, mask: Tensor | None, layout: tuple[int, int]) -> Tensor | None:
        """Which of a layer's rows are not padding, by the batch's mask. None if unknown."""
        if mask is None or mask.ndim != 2:
            return None
        if layout in (mask.shape, mask.shape[::-1]):
            return mask if layout == mask.shape else mask.T
        known = [axes[1] for axes in self._axes.values() if 1 in axes]
        is_alike = known and layout[0] == len(mask) and layout[1] > 1
        return at_length(mask, layout[1], known[0]) if is_alike else None

    def _results(self, output: Any) -> Results:
        if not (results := results_in(output)):
            found = output.dtype if isinstance(output, Tensor) else type(output).__name__
            raise TypeError(
                f"the output to preserve must be a real floating-point tensor, got {found}: pass "
                "forward=lambda model, batch: <the tensor to preserve>"
            )
        is_first_alone = self._logits and not self._is_span(results)
        return dict(list(results.items())[:1]) if is_first_alone else results

    def _is_span(self, results: Results) -> bool:
        return list(results) == _SPAN and self._logits is not False

    def _find_axes(
        self, results: Results, channels: Iterable[choice.Channels], model: nn.Module, batch: Any
    ) -> None:
        """Those that follow the tokens get shorter with the batch."""
        mask = padding_mask(model, batch)
        if mask is None or mask.ndim != 2 or mask.shape[1] < 2:
            return
        (samples, tokens), cut = mask.shape, max(1, mask.shape[1] // 4)
        shapes = {values.shape[:-1] for values in results.values()}
        if shapes == {mask.shape} and samples != tokens and {c.axis for c in channels} == {-1}:
            return  # the shapes leave no doubt
        with contextlib.suppress(Exception):  # a model that takes one length may fail in any way
            shorter = self._results(self.feed(model, shortened(batch, mask, tokens - cut)))
            for name, values in results.items():
                cuts = [a - b for a, b in zip(values.shape, shorter[name].shape, strict=True)]
                self._axes[name] = {axis: n == cut for axis, n in enumerate(cuts) if n > 0}

    def _joined(self, results: Results) -> Tensor:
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
