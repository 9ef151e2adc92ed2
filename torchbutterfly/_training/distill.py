"""Fine-tuning toward another model's outputs, with no labels."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import statistics
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._calibration.offload import Offloaded, offload_cache
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._evaluate.compare import check_alike
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.tasks.scores import Scores
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._matrices import checks
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._matrices.search import descend
from torchbutterfly._model.batches import checked_batches, map_tensors
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.modes import WithoutCheckpointing, clear_caches, evaluating
from torchbutterfly._model.optimizer import NotFinite, Optimizer
from torchbutterfly._model.surgery import butterfly_layers, checked_model
from torchbutterfly._training.data import TrainingData
from torchbutterfly._training.groups import checked_rate

# The search for a rate starts here, or at this share of the student's relative error if that is
# less: larger steps shake a student that is already close out of place.
_FIRST_RATE, _RATE_PER_ERROR = 2e-3, 2e-2
_RATE_MULTIPLES = (1 / 64, 1 / 16, 1 / 4, 1.0, 4.0, 16.0)
_MOST_TRIAL_STEPS = 40
_CHECKS_IN_A_RUN = 4


def distill(
    student: nn.Module,
    teacher: nn.Module,
    batches: Iterable[Any],
    *,
    forward: Forward | None = None,
    logits: bool | None = None,
    task: str | None = None,
    epochs: int = 1,
    lr: float | None = None,
    progress: bool | None = None,
) -> list[float]:
    """Trains the student, in place, to give the teacher's outputs.

    A tenth of the batches, up to 32, is held back. The student ends in the state that did best on
    those, and if none was clearly better than its first, it is unchanged and a warning says so. It
    is also unchanged if this fails or is interrupted. Both models run in eval mode, and frozen
    parameters stay as they are.

    Returns each epoch's mean training loss: for logits the KL divergence, and otherwise the squared
    error of the output, relative to the teacher's.

    Args:
        student: usually the compressed model.
        teacher: usually a copy made before `compress`.
        batches: as for `compress`. Those of a generator are held in memory.
        forward: as for `compress`.
        logits: as for `compress`.
        task: as for `compress`.
        epochs: passes over the batches.
        lr: Adam's peak rate, as a share of the typical size of each parameter's entries.
            By default short trial runs pick it, judged on the batches that are held back.
        progress: whether to show a progress bar. By default, long work does.
    """
    student, teacher = checked_model(student, "student"), checked_model(teacher, "teacher")
    run = Preserved(forward, logits, task)
    rate = None if lr is None else checked_rate(lr)
    if checks.integer(epochs, "epochs") < 1:
        raise ValueError(f"epochs must be at least 1, got {epochs}")
    taught = {id(values) for values in teacher.parameters()}
    trained = [p for p in student.parameters() if p.requires_grad and id(p) not in taught]
    for layer in butterfly_layers(student).values():
        if any(factor.requires_grad for factor in layer._factors()):
            layer._refuse_training()
    if not trained:
        raise ValueError(
            "the student has nothing of its own to train. Make the teacher with copy.deepcopy "
            "before compress, and call student.requires_grad_() if it is frozen"
        )
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        evaluating(student, teacher),
        offload_cache() as offload,
    ):
        runners = Runner(student, run), Runner(teacher, run)
        data = TrainingData.split(checked_batches(batches, "batches"), runners[1].run)
        settled = run.settle(teacher, data.held_back[0])
        targets = [offload.put(runners[1].marked(batch)) for batch in data.held_back]
        trainer = _Trainer(*runners, settled, trained, data, targets)
        with trainer.ending_in_the_best_state():
            rate = trainer.best_rate(epochs, progress) if rate is None else rate
            losses = trainer.train(rate, epochs, progress)
            if not trainer.has_improved:
                warnings.warn(
                    "distill did not improve the student on the samples that it held back, so the "
                    "student is unchanged. Give it more samples, and none that compress has seen: "
                    "on those the student looks better than it is",
                    stacklevel=2,
                )
    return losses


class _Trainer:
    def __init__(
        self,
        student: Runner,
        teacher: Runner,
        task: Task,
        trained: list[nn.Parameter],
        data: TrainingData,
        targets: list[Offloaded],
    ) -> None:
        """`targets` are the teacher's outputs on the batches that are held back."""
        self._student, self._teacher, self._task = student, teacher, task
        self._trained, self._data, self._targets = trained, data, targets
        self._first_state = self._best_state = self._state()
        self._first_scores = self._best_scores = task.scores()

    def _state(self) -> list[Tensor]:
        return [values.detach().to("cpu", copy=True) for values in self._trained]

    def _restore(self, state: list[Tensor]) -> None:
        for values, saved in zip(self._trained, state, strict=True):
            values.copy_(saved)

    def _forget_derived(self) -> None:
        """What was worked out from the parameters before they were written."""
        clear_caches(self._student.model)
        torch.clear_autocast_cache()

    def _outputs(self, batch: Any, aim: Tensor) -> tuple[Tensor, Tensor]:
        """The student's and the teacher's."""
        self._forget_derived()
        with WithoutCheckpointing() as checkpoints:
            output = self._student.marked(batch)
        output = checkpoints.tracked(output)
        check_alike(output, aim)
        return output, aim.to(output.device)

    def _scores(self) -> Scores:
        scores = self._task.scores()
        for batch, aim in zip(self._data.held_back, self._targets, strict=True):
            scores.add(*self._outputs(batch, aim.get()))
        if not isinstance(self._student.model, nn.parallel.DistributedDataParallel):
            return scores
        group = self._student.model.process_group  # its ranks must all make the same choices
        parts: list[Any] = [None] * group.size()
        torch.distributed.all_gather_object(parts, scores, group)
        return Scores.joined(parts)

    def _check(self) -> float:
        """Keeps the present state if it is the best so far. Returns its loss."""
        scores = self._scores()
        if scores.loss < self._best_scores.loss and scores.clearly_beats(self._first_scores):
            self._best_state, self._best_scores = self._state(), scores
        return scores.loss

    @property
    def has_improved(self) -> bool:
        return self._best_state is not self._first_state

    @contextlib.contextmanager
    def ending_in_the_best_state(self) -> Iterator[None]:
        self._first_scores = self._best_scores = self._scores()
        if not math.isfinite(self._first_scores.loss):
            raise ValueError("the loss is NaN or infinite from the start: check the batches")
        gradients, final = [values.grad for values in self._trained], self._first_state
        try:
            yield
            final = self._best_state
        finally:
            self._restore(final)
            self._forget_derived()
            for values, gradient in zip(self._trained, gradients, strict=True):
                values.grad = gradient

    def _step(self, optimizer: Optimizer, batch: Any) -> float:
        aim = self._teacher.marked(batch)
        with torch.enable_grad():
            loss = self._task.training_loss(*self._outputs(batch, aim))
            optimizer.step(loss)
        return loss.item()

    def best_rate(self, epochs: int, progress: bool | None) -> float:
        first = min(_FIRST_RATE, _RATE_PER_ERROR * self._first_scores.output_error)
        count = min(_MOST_TRIAL_STEPS, math.ceil(epochs * len(self._data) / 3))
        batches = [map_tensors(torch.clone, b) for b in itertools.islice(self._data, count)]

        @functools.cache
        def loss_after_trial(multiple: float) -> float:
            self._restore(self._first_state)
            optimizer = Optimizer(
                dict.fromkeys(self._trained, first * multiple), max(len(batches), 1)
            )
            try:
                for batch in tracked(batches, f"trying a rate of {first * multiple:.1e}", progress):
                    self._step(optimizer, batch)
            except NotFinite:
                return math.inf
            return self._check()

        return first * descend(loss_after_trial, _RATE_MULTIPLES, 1.0)

    def train(self, rate: float, epochs: int, progress: bool | None) -> list[float]:
        self._restore(self._first_state)
        steps = epochs * len(self._data)
        optimizer = Optimizer(dict.fromkeys(self._trained, rate), steps)
        period = min(len(self._data), math.ceil(steps / _CHECKS_IN_A_RUN))
        means = []
        for epoch in range(epochs):
            losses = []
            for batch in tracked(self._data, f"distilling, epoch {epoch + 1}", progress):
                losses.append(self._step(optimizer, batch))
                if optimizer.taken % period == 0:
                    self._check()
            means.append(statistics.fmean(losses or [self._first_scores.loss]))
        if optimizer.taken % period != 0:
            self._check()
        return means
