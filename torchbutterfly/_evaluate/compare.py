"""Runs two models on the same batches, in turns."""

from __future__ import annotations

import itertools
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.outputs import by_sample, checked_logits, gives_logits, real_rows
from torchbutterfly._evaluate.scores import Scores
from torchbutterfly._layers.quantized import Quantized
from torchbutterfly._models.batches import checked_batches, map_tensors
from torchbutterfly._models.forward import Forward, Preserved
from torchbutterfly._models.modes import in_eval_mode
from torchbutterfly._models.surgery import checked_model
from torchbutterfly._progress import tracked

# Turns go on, over the first few batches again, until there are so many and they took so long.
_LEAST_TURNS, _LEAST_SECONDS, _MOST_TURNS, _BATCHES_KEPT = 5, 0.2, 100, 4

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
        rounded = [m._rounded() for m in model.modules() if isinstance(m, Quantized)]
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
class Contest:
    scores: Scores
    speedups: list[float]

    def comparison(self, before: Size, after: Size) -> Comparison:
        scores = self.scores
        return Comparison(
            scores.agreement,
            "top-1" if scores.is_logits else "cosine",
            scores.interval,
            scores.divergence,
            scores.output_error,
            statistics.median(self.speedups),
            samples=scores.samples,
            **before.change_to(after),
        )


def _timed(contender: Contender, forward: Forward, batch: Any) -> tuple[Tensor, float]:
    fresh = map_tensors(torch.clone, batch)  # the model may write to its input
    with contender() as model, torch.random.fork_rng([]):  # both get the same random numbers
        start = time.perf_counter()
        output = forward(model, fresh)
        output.flatten()[:1].cpu()  # waits for the device
        return output, time.perf_counter() - start


def check_alike(output: Tensor, reference: Tensor) -> None:
    if output.shape != reference.shape:
        raise ValueError(
            f"the two models' outputs have shapes {tuple(output.shape)} and "
            f"{tuple(reference.shape)}: pass a forward that makes them alike"
        )


def run_contest(
    model: Contender,
    reference: Contender,
    forward: Forward,
    batches: Iterable[Any],
    logits: bool,
    batches_to_time: Sequence[Any] = (),
) -> Contest:
    """The speed comes from `batches_to_time`, or else from the same runs as the scores."""
    scores = Scores(logits)
    kept = list(batches_to_time)
    turns: list[tuple[float, float]] = []
    for batch in batches:
        (aim, before), (output, after) = (_timed(m, forward, batch) for m in (reference, model))
        check_alike(output, aim)
        with reference() as dense:
            aim = by_sample(aim, logits)
            is_real = real_rows(aim, dense, batch)
        if not aim.isfinite().all(2)[is_real].all():
            raise ValueError(
                "the reference's output is NaN or infinite: remove such batches, or use float32"
            )
        scores.add(by_sample(output, logits), aim, is_real)
        if not batches_to_time:
            turns.append((before, after))
            if len(kept) < _BATCHES_KEPT:
                kept.append(map_tensors(torch.clone, batch))
    del turns[:1]  # the first calls pay for warming up
    for batch in itertools.cycle(kept):
        seconds = sum(map(sum, turns))
        if len(turns) >= (_LEAST_TURNS if seconds > _LEAST_SECONDS else _MOST_TURNS):
            break
        turns.append((_timed(reference, forward, batch)[1], _timed(model, forward, batch)[1]))
    return Contest(scores, [before / after for before, after in turns])


def compare(
    model: nn.Module,
    reference: nn.Module,
    batches: Iterable[Any],
    *,
    forward: Forward | None = None,
    logits: bool | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Measures a model's agreement with a reference, its speed and its size. Neither is changed.

    Args:
        model: usually the compressed one.
        reference: usually the dense one.
        batches: as for `compress`. For a fair result, use samples that did not shape the model.
        forward: as for `compress`.
        logits: as for `compress`.
        progress: whether to show a progress bar. By default, long work does.
    """
    inner, inner_reference = checked_model(model), checked_model(reference, "reference")
    run, logits = Preserved(forward, logits), checked_logits(logits)
    stream = iter(tracked(checked_batches(batches, "batches"), "comparing", progress))
    with torch.no_grad(), torch.random.fork_rng([]), in_eval_mode(model, reference):
        first = list(itertools.islice(stream, 1))
        if not first:
            raise ValueError("batches is empty: pass some, or a generator that is not used up")
        if logits is None:
            logits = gives_logits(inner_reference, run, first[0])
        contest = run_contest(
            lambda: nullcontext(model),
            lambda: nullcontext(reference),
            run,
            itertools.chain(first, stream),
            logits,
        )
    return contest.comparison(Size.of(inner_reference), Size.of(inner))
