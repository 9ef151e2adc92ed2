"""Makes each candidate from a copy of the model, and scores and times it as it will run."""

from __future__ import annotations

import copy
import math
import numbers
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._calibration import data
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._compress.fitted import Fits
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.quality import Quality, Reference
from torchbutterfly._evaluate.report import Report
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._layers.onnx.emulation import rounding_as_exported
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.batches import map_tensors
from torchbutterfly._model.padding import padding_mask, shortened
from torchbutterfly._model.selection import Filter
from torchbutterfly._model.target_layers import TargetLayer
from torchbutterfly._optimize.loss import Loss, loss_of
from torchbutterfly._optimize.runtimes import PyTorch, Running
from torchbutterfly._quantize.api import quantize_unjudged
from torchbutterfly._quantize.ranges import fix_ranges

Metric = Callable[[nn.Module], float]

# The dense model's outputs are kept. This many logits are ten thousand tokens of a language model.
_MOST_OUTPUTS = 1 << 29
_REQUESTS = 5
# Models take turns on the requests until there were so many rounds, and they took so long.
_LEAST_ROUNDS, _LEAST_SECONDS, _MOST_ROUNDS = 3, 2.0, 100


@dataclass(eq=False)
class Candidate:
    """With no fits and no rounding, it is the float model."""

    fits: Fits
    is_rounded: bool
    has_fixed_ranges: bool
    keep: float
    running: Running
    quality: Quality  # on the samples that choose
    score: float | None  # by the user's metric
    loss: Loss
    seconds: float = math.nan


def on_cpu(batches: Sequence[Any]) -> list[Any]:
    return [map_tensors(Tensor.cpu, batch) for batch in batches]


def _twin(model: nn.Module, device: str | None = None) -> nn.Module:
    """It shares the model's memory, unless it is on another device."""
    shared: dict[int, Any] = {id(x): x.to(device) for x in model.buffers()}
    shared |= {id(x): nn.Parameter(x.to(device), x.requires_grad) for x in model.parameters()}
    try:
        return copy.deepcopy(model, shared)
    except (TypeError, RuntimeError) as error:
        raise TypeError(
            f"optimize tries each size on a copy, and this model cannot be copied ({error}): "
            "remove what is in the way, or call compress, quantize and fuse yourself"
        ) from None


def _requests(work: Workspace, batches: list[Any], size: int) -> list[Any]:
    """Batches of that size from all over these, with no more padding than they need."""
    if not work.can_split:
        return batches[:_REQUESTS]
    requests = []
    for number in range(_REQUESTS):
        batch = batches[(2 * number + 1) * len(batches) // (2 * _REQUESTS)]
        count = data.sample_count(batch) or 1
        picks = torch.arange(number, number + size, device="cpu") % count
        batch = map_tensors(lambda x: x[picks] if x.shape[:1] == (count,) else x, batch)  # noqa: B023
        mask = padding_mask(work.runner.model, batch)
        if mask is not None and mask.ndim == 2 and mask.any():
            batch = shortened(batch, mask, int(mask.any(0).nonzero().max()) + 1)
        requests.append(batch)
    return requests


class Workshop:
    """The model itself must stay dense while this is in use. Candidates run on the CPU."""

    def __init__(
        self,
        work: Workspace,
        forward: Preserved,
        runtime: PyTorch,
        batch_size: int,
        metric: Metric | None,
        filters: tuple[Filter, Filter],
        stake: float,
    ) -> None:
        """`stake` is as for `loss_of`."""
        self.work, self.runtime, self._metric, self._filters = work, runtime, metric, filters
        self._forward, self._stake, (self._example,) = forward, stake, on_cpu([work.probe])
        self.requests = on_cpu(_requests(work, work.splits.validation, batch_size))
        self.batch_size = data.total(self.requests[:1])
        self.dense = _twin(work.runner.model, "cpu")
        with transforming(self.dense):  # which closes what the frame around the model has opened
            pass
        self.score = self._score(self.dense)
        self._reference = self.reference(work.splits.validation)
        points = self._reference.points
        # On labels that the model does not know, even a ruined one would lose nothing.
        self.uses_labels = points is not None and points.beat_chance

    def reference(self, batches: list[Any]) -> Reference:
        work, pieces = self.work, on_cpu(self.work.in_pieces(batches))
        for_an_input = self._forward(self.dense, self._example).numel() / data.input_size(
            work.probe
        )
        outputs = for_an_input * sum(map(data.input_size, pieces))
        pieces = pieces[:: math.ceil(outputs / _MOST_OUTPUTS)]
        shown = tracked(pieces, "running the dense model", work.progress)
        return Reference(self.dense, self._forward, work.task, shown, work.offload)

    def _score(self, model: nn.Module) -> float | None:
        if self._metric is None:
            return None
        with rounding_as_exported(model):
            score: object = self._metric(model)
        score = score.item() if isinstance(score, Tensor) and score.numel() == 1 else score
        if not isinstance(score, numbers.Real):
            raise TypeError(f"metric must return one number, in points, got {type(score).__name__}")
        if model is self.dense and not math.isfinite(score):
            raise ValueError(f"metric gives the dense model a score of {score}: it must be finite")
        return float(score) if math.isfinite(score) else -math.inf

    def change(self, model: nn.Module, fits: Fits, is_rounded: bool) -> Report | None:
        """In place, on the model or a copy of it. Gives the report on the rounding."""
        with transforming(model) as transform:
            transform.swap({model.get_submodule(x.name): fits[x].replacement(x) for x in fits})
        return quantize_unjudged(model, self.work, *self._filters) if is_rounded else None

    def finish(self, model: nn.Module) -> str | None:
        return self.runtime.finish(model, self._example, self._forward)

    def fix_ranges(self, model: nn.Module, fits: Fits) -> int:
        """Of a finished model. Gives the number of layers that got them."""
        samples = self.work.in_pieces(self.work.splits.train)
        errors = {layer.name: fit.weighted_error or 0.0 for layer, fit in fits.items()}
        return fix_ranges(Runner(model, self._forward), samples, self.work.can_split, errors)

    def make(self, fits: Fits, is_rounded: bool, fixes_ranges: bool = False) -> Candidate:
        self.change(model := _twin(self.work.runner.model), fits, is_rounded)
        self.finish(model := _twin(model, "cpu"))
        is_fixed = fixes_ranges and self.fix_ranges(model, fits) > 0
        running = self.runtime.start(model, self._example, self._forward)
        quality, score = self._reference.judge(running), self._score(model)
        if score is None or self.score is None:
            loss = loss_of(quality, self.uses_labels, self._stake)
        else:
            loss = Loss(self.score - score)
        saved = sum(x.size - fit.matrix.architecture.num_params for x, fit in fits.items())
        keep = 1 - saved / sum(layer.size for layer in self.work.selection.layers)
        return Candidate(fits, is_rounded, is_fixed, keep, running, quality, score, loss)

    def tokens(self) -> dict[TargetLayer, float]:
        """The rows that one sample of a request gives each layer."""
        layers = {layer.module: layer for layer in self.work.selection.layers}
        values = dict.fromkeys(layers.values(), 0)

        def count(module: nn.Module, _inputs: Any, output: Tensor) -> None:
            values[layers[module]] += output.numel()

        device = next(iter(values)).matrix.device
        with ExitStack() as hooks:
            for module in layers:
                hooks.enter_context(module.register_forward_hook(count))
            for request in self.requests:
                self.work.runner.run(map_tensors(lambda x: x.to(device), request))
        samples = data.total(self.requests)
        return {layer: total / layer.shape[0] / samples for layer, total in values.items()}

    def seconds(self, contenders: Sequence[Running]) -> list[float]:
        """For a request. They take turns, so that a busy machine slows them alike."""

        def timed(running: Running, request: Any) -> float:
            if isinstance(running, nn.Module):
                return self._forward.timed(running, request)[1]
            start = time.perf_counter()
            running(request)
            return time.perf_counter() - start

        times, deadline = defaultdict(list), time.monotonic() + _LEAST_SECONDS
        for done in range(_MOST_ROUNDS):
            if done >= _LEAST_ROUNDS and time.monotonic() > deadline:
                break
            for place, running in enumerate(contenders):
                timed(running, self.requests[-1])  # a model that serves has its weights in cache
                for number, request in enumerate(self.requests):
                    times[place, number].append(timed(running, request))
        each = range(len(self.requests))
        return [
            statistics.fmean(statistics.median(times[place, number]) for number in each)
            for place in range(len(contenders))
        ]
