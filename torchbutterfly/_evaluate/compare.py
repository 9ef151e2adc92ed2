"""Runs two models on the same batches, in turns."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.labels import labels_in
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.quality import Quality
from torchbutterfly._evaluate.quality import check_alike as check_alike
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._layers.quantized import Quantized
from torchbutterfly._matrices.ops import rounding_as_on_cpu
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.batches import checked_batches, map_tensors
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.modes import in_eval_mode
from torchbutterfly._model.surgery import checked_model

# Turns go on, over the first few batches again, until there are so many and they took so long.
_LEAST_TURNS, _LEAST_SECONDS, _MOST_TURNS, _BATCHES_KEPT = 5, 0.2, 100, 4
# A smaller loss of time, as a share or in seconds for a batch, may well be noise.
# A whole batch may take less on an accelerator than the noise does on a CPU.
_SLOWER, _SECONDS_LOST_ON_A_CPU, _SECONDS_LOST = 0.95, 5e-3, 1e-4

# Gives a model for the length of a call. So one module can be both, with its layers swapped.
Contender = Callable[[], AbstractContextManager[nn.Module]]


class Size(NamedTuple):
    params: int
    bytes: int

    @classmethod
    def of(cls, model: nn.Module) -> Size:
        """Of the parameters. 8-bit factors count among them, and their scales only as bytes."""
        held: dict[int, Tensor] = {
            id(p): p for p in model.parameters() if not nn.parameter.is_lazy(p)
        }
        tied = {id(m.gains): m for m in model.modules() if isinstance(m, Quantized)}
        rounded = [layer._rounded() for layer in tied.values()]
        held |= {id(values): values for part in rounded for values in part.values}
        extras = [scale for part in rounded for scale in part.scales]
        count = sum(x.numel() for x in held.values()) - sum(len(part.gains) for part in rounded)
        return cls(count, sum(x.numel() * x.element_size() for x in (*held.values(), *extras)))

    def change_to(self, after: Size) -> dict[str, Any]:
        return {
            "model_params_before": self.params,
            "model_params_after": after.params,
            "model_bytes_before": self.bytes,
            "model_bytes_after": after.bytes,
        }


@dataclass
class Evaluation:
    quality: Quality
    turns: list[tuple[float, float]]  # the reference's seconds, and the model's
    is_on_cpu: bool

    @property
    def speedup(self) -> float:
        return statistics.median(before / after for before, after in self.turns)

    @property
    def is_slower(self) -> bool:
        lost = statistics.median(after - before for before, after in self.turns)
        noise = _SECONDS_LOST_ON_A_CPU if self.is_on_cpu else _SECONDS_LOST
        return self.speedup < _SLOWER and lost > noise

    def comparison(self, before: Size, after: Size) -> Comparison:
        return Comparison(speedup=self.speedup, **self.quality.figures(), **before.change_to(after))


def evaluate(
    model: Contender,
    reference: Contender,
    forward: Any,
    batches: Iterable[Any],
    task: Task,
    batches_to_time: Sequence[Any] = (),
) -> Evaluation:
    """The speed comes from `batches_to_time`, or else from the same batches as the scores."""

    def seconds(contender: Contender, batch: Any) -> float:
        with contender() as module:
            return float(forward.timed(module, batch)[1])

    quality, kept, turns = Quality(forward, task), list(batches_to_time), []
    with rounding_as_on_cpu():
        for batch in batches:
            with reference() as module:
                output, before = forward.timed(module, batch)
                theirs, labels = forward.parts(output, module, batch), labels_in(module, batch)
            with model() as own:
                output, after = forward.timed(own, batch)
            # An export has no config, so the reference tells where its padding is too.
            quality.add(forward, forward.parts(output, module, batch), theirs, labels)
            turns.append((before, after))
            if not batches_to_time and len(kept) < _BATCHES_KEPT:
                kept.append(map_tensors(torch.clone, batch))
    with model() as own:
        is_on_cpu = all(values.is_cpu for values in own.parameters())
    # The first calls pay for warming up, and on another device all of these pay for the rounding.
    turns = turns[1:] if is_on_cpu and not batches_to_time else []
    for batch in itertools.cycle(kept):
        if len(turns) >= (_LEAST_TURNS if sum(map(sum, turns)) > _LEAST_SECONDS else _MOST_TURNS):
            break
        turns.append((seconds(reference, batch), seconds(model, batch)))
    return Evaluation(quality, turns, is_on_cpu)


def evaluate_models(
    model: nn.Module, reference: nn.Module, forward: Preserved, batches: Iterable[Any]
) -> Evaluation:
    stream, inner = iter(batches), checked_model(reference)
    forward.feed.may_compile = True
    with torch.no_grad(), in_eval_mode(model, reference):
        first = list(itertools.islice(stream, 1))
        if not first:
            raise ValueError("batches is empty: pass some, or a generator that is not used up")
        task, batches = forward.settle(inner, first[0]), itertools.chain(first, stream)
        return evaluate(
            lambda: nullcontext(model), lambda: nullcontext(reference), forward, batches, task
        )


def compare(
    model: nn.Module,
    reference: nn.Module,
    batches: Iterable[Any],
    *,
    forward: Forward | None = None,
    logits: bool | None = None,
    task: str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Measures a model's agreement with a reference, its speed and its size. Neither is changed.

    Args:
        model: usually the compressed one.
        reference: usually the dense one.
        batches: as for `compress`. For a fair result, use samples that did not shape the model.
            If they have labels, both models are scored on those too.
        forward: as for `compress`.
        logits: as for `compress`.
        task: as for `compress`.
        progress: whether to show a progress bar. By default, long work does.
    """
    inner, inner_reference = checked_model(model), checked_model(reference, "reference")
    run = Preserved(forward, logits, task)
    stream = tracked(checked_batches(batches, "batches"), "comparing", progress)
    evaluation = evaluate_models(model, reference, run, stream)
    return evaluation.comparison(Size.of(inner_reference), Size.of(inner))
