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

from torchbutterfly._evaluate.caveats import doubts
from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.tasks.scores import Scores
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._layers.quantized import Quantized
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.batches import checked_batches, map_tensors
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.modes import in_eval_mode
from torchbutterfly._model.results import is_usable
from torchbutterfly._model.surgery import checked_model

# Turns go on, over the first few batches again, until there are so many and they took so long.
_LEAST_TURNS, _LEAST_SECONDS, _MOST_TURNS, _BATCHES_KEPT = 5, 0.2, 100, 4
# A smaller loss of time, as a share or in seconds for a batch, may well be noise.
_SLOWER, _SECONDS_LOST = 0.95, 0.005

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
    scores: Scores
    turns: list[tuple[float, float]]  # the reference's seconds, and the model's

    @property
    def speedup(self) -> float:
        return statistics.median(before / after for before, after in self.turns)

    @property
    def is_slower(self) -> bool:
        lost = statistics.median(after - before for before, after in self.turns)
        return self.speedup < _SLOWER and lost > _SECONDS_LOST

    def comparison(self, before: Size, after: Size) -> Comparison:
        scores = self.scores
        return Comparison(
            scores.agreement,
            scores.task.agreement_kind,
            scores.interval,
            scores.divergence,
            scores.output_error,
            self.speedup,
            samples=scores.samples,
            task=scores.task.name,
            baseline=scores.baseline,
            doubts=doubts(scores),
            **before.change_to(after),
        )


def _timed(contender: Contender, forward: Preserved, batch: Any) -> tuple[dict[str, Tensor], float]:
    with contender() as model:
        output, seconds = forward.timed(model, batch)
        return forward.parts(output, model, batch), seconds


def _seconds(contender: Contender, forward: Preserved, batch: Any) -> float:
    with contender() as model:
        return forward.timed(model, batch)[1]


def check_alike(output: Tensor, reference: Tensor) -> None:
    if output.shape != reference.shape:
        raise ValueError(
            f"the two models' outputs have shapes {tuple(output.shape)} and "
            f"{tuple(reference.shape)}: pass a forward that makes them alike"
        )


def evaluate(
    model: Contender,
    reference: Contender,
    forward: Any,
    batches: Iterable[Any],
    task: Task,
    batches_to_time: Sequence[Any] = (),
) -> Evaluation:
    """The speed comes from `batches_to_time`, or else from the same runs as the scores."""
    scores = task.scores()
    scores.parts = {name: own.scores() for name, own in forward.own_tasks.items()}
    kept = list(batches_to_time)
    turns: list[tuple[float, float]] = []
    for batch in batches:
        (theirs, before), (ours, after) = (_timed(m, forward, batch) for m in (reference, model))
        aim, output = forward.whole(theirs), forward.whole(ours)
        check_alike(output, aim)
        if not is_usable(aim):
            raise ValueError(
                "the reference's output is NaN or infinite: remove such batches, or use float32"
            )
        scores.add(output, aim)
        for name in scores.parts.keys() & ours.keys() & theirs.keys():
            scores.parts[name].add(ours[name], theirs[name])
        if not batches_to_time:
            turns.append((before, after))
            if len(kept) < _BATCHES_KEPT:
                kept.append(map_tensors(torch.clone, batch))
    del turns[:1]  # the first calls pay for warming up
    for batch in itertools.cycle(kept):
        seconds = sum(map(sum, turns))
        if len(turns) >= (_LEAST_TURNS if seconds > _LEAST_SECONDS else _MOST_TURNS):
            break
        turns.append((_seconds(reference, forward, batch), _seconds(model, forward, batch)))
    return Evaluation(scores, turns)


def evaluate_models(
    model: nn.Module, reference: nn.Module, forward: Preserved, batches: Iterable[Any]
) -> Evaluation:
    stream, inner = iter(batches), checked_model(reference)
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
