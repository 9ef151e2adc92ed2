"""Fine-tuning toward another model's outputs, with no labels."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from torchbutterfly._calibration import data
from torchbutterfly._calibration.offload import Offloaded, offload_cache
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.quality import check_alike
from torchbutterfly._evaluate.tasks.scores import Scores
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._matrices import checks
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._matrices.search import descend
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.batches import checked_batches, map_tensors
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.modes import WithoutCheckpointing, clear_caches, evaluating
from torchbutterfly._model.optimizer import scheduled_adam
from torchbutterfly._model.surgery import butterfly_layers, checked_model
from torchbutterfly._training.groups import checked_rate

# The search for a rate starts here, or at this share of the student's relative error if that is
# less: larger steps shake a student that is already close out of place.
_FIRST_RATE, _RATE_PER_ERROR = 2e-3, 2e-2
_RATE_MULTIPLES = (1 / 64, 1 / 16, 1 / 4, 1.0, 4.0, 16.0)
_MOST_TRIAL_STEPS, _CHECKS_IN_A_RUN, _MOST_HELD_BACK = 40, 4, 32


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
        batches: as for `compress`. A plain DataLoader is read again for each epoch, and any
            other iterable is held in memory.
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
        training, held_back = _split(checked_batches(batches, "batches"), runners[1].run)
        settled = run.settle(teacher, held_back[0])
        checked = [(batch, offload.put(runners[1].marked(batch))) for batch in held_back]
        trainer = _Trainer(*runners, settled, trained, checked, progress)
        gradients, final = [values.grad for values in trained], trainer.first_state
        try:
            rate = trainer.best_rate(training, epochs * len(training)) if rate is None else rate
            losses = trainer.train(training, epochs, rate)
            if trainer.best_state is trainer.first_state:
                warnings.warn(
                    "distill did not improve the student on the samples that it held back, so the "
                    "student is unchanged. Give it more samples, and none that compress has seen: "
                    "on those the student looks better than it is",
                    stacklevel=2,
                )
            final = trainer.best_state
        finally:
            trainer.load(final)
            for values, gradient in zip(trained, gradients, strict=True):
                values.grad = gradient
    return losses


@dataclass(frozen=True)
class _Without:
    """A batch sampler, less some of its indices."""

    sampler: Iterable[list[Any]]
    left_out: set[str]
    count: int  # of batches: more, once a shuffle has spread those indices

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[list[Any]]:
        return filter(None, ([i for i in x if str(i) not in self.left_out] for x in self.sampler))


def _copies(batches: Iterable[Any]) -> list[Any]:
    """A loader may fill the same tensors again."""
    return [map_tensors(torch.clone, batch) for batch in batches]


def _split(batches: Iterable[Any], run: Callable[[Any], Tensor]) -> tuple[Any, list[Any]]:
    """The batches to train on, and those that are held back."""
    is_indexed = type(batches) is DataLoader and not isinstance(batches.dataset, IterableDataset)
    sampler: Any = vars(batches)["batch_sampler"] if is_indexed else None
    if hasattr(sampler, "__len__") and len(sampler) >= data.ROUND_OF_BATCHES:
        # By their indices, since the loader may shuffle and augment them.
        held = min(_MOST_HELD_BACK, math.ceil(len(sampler) / data.ROUND_OF_BATCHES))
        indices = list(itertools.islice(sampler, held))
        left_out = {str(index) for batch in indices for index in batch}  # some are tensors
        first, others = copy.copy(batches), copy.copy(batches)
        vars(first).update(batch_sampler=indices, _iterator=None)
        vars(others).update(
            batch_sampler=_Without(sampler, left_out, len(sampler) - held), _iterator=None
        )
        return others, _copies(first)
    if not (kept := list(batches) if isinstance(batches, Sequence) else _copies(batches)):
        raise ValueError("batches is empty: pass some, or a generator that is not used up")
    can_split = len(kept) < data.ROUND_OF_BATCHES and data.can_be_split(kept[0], run)
    splits = data.Splits.of(kept, can_split, False)
    training = splits.train + splits.test[_MOST_HELD_BACK:]
    return training, splits.test[:_MOST_HELD_BACK] or kept


class _Trainer:
    def __init__(
        self,
        student: Runner,
        teacher: Runner,
        task: Task,
        trained: list[nn.Parameter],
        checked: list[tuple[Any, Offloaded]],
        progress: bool | None,
    ) -> None:
        """`checked` has the batches that are held back, each with the teacher's output."""
        self._student, self._teacher, self._task = student, teacher, task
        self._trained, self._checked, self._progress = trained, checked, progress
        self.first_state = self.best_state = self._state()
        self._first_scores = self._best_scores = self._scores()
        if not math.isfinite(self._first_scores.loss):
            raise ValueError("the loss is NaN or infinite from the start: check the batches")

    def _state(self) -> list[Tensor]:
        return [values.detach().to("cpu", copy=True) for values in self._trained]

    def load(self, state: Sequence[Tensor]) -> None:
        for values, new in zip(self._trained, state, strict=True):
            values.copy_(new)
        self._forget_derived()

    def _forget_derived(self) -> None:
        """What was worked out from the parameters before they were written, or with no gradient."""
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
        for batch, aim in self._checked:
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
            self.best_state, self._best_scores = self._state(), scores
        return scores.loss

    def _stepper(self, rate: float, steps: int) -> Callable[[Any], float]:
        """From the first state. Each call takes a step on a batch, and gives the loss before it."""
        self.load(self.first_state)
        masters = list(map(upcast, self._trained))  # half precision would lose small steps
        adam, schedule = scheduled_adam(dict.fromkeys(masters, rate), steps)

        def step(batch: Any) -> float:
            aim = self._teacher.marked(batch)
            with torch.enable_grad():
                loss = self._task.training_loss(*self._outputs(batch, aim))
            if not loss.requires_grad:
                raise ValueError(
                    "the student's output has no gradient: take no_grad out of forward"
                )
            for values in self._trained:
                values.grad = None
            torch.autograd.backward(loss, inputs=self._trained)
            for values, master in zip(self._trained, masters, strict=True):
                master.grad = None if values.grad is None else values.grad.to_dense().to(master)
            adam.step()
            schedule.step()
            self.load(masters)
            return loss.item()

        return step

    def best_rate(self, training: Iterable[Any], steps: int) -> float:
        first = min(_FIRST_RATE, _RATE_PER_ERROR * self._first_scores.output_error)
        batches = _copies(itertools.islice(training, min(_MOST_TRIAL_STEPS, math.ceil(steps / 3))))

        @functools.cache
        def loss_after_trial(multiple: float) -> float:
            step = self._stepper(first * multiple, max(len(batches), 1))
            for batch in tracked(
                batches, f"trying a rate of {first * multiple:.1e}", self._progress
            ):
                step(batch)
            return self._check()  # which is infinite if the steps have diverged

        return first * descend(loss_after_trial, _RATE_MULTIPLES, 1.0)

    def train(self, training: Any, epochs: int, rate: float) -> list[float]:
        step, taken, means = self._stepper(rate, epochs * len(training)), 0, []
        period = min(len(training), math.ceil(epochs * len(training) / _CHECKS_IN_A_RUN))
        for epoch in range(epochs):
            losses = []
            for batch in tracked(training, f"distilling, epoch {epoch + 1}", self._progress):
                losses.append(step(batch))
                if not math.isfinite(losses[-1]):
                    raise ValueError(
                        "the loss is NaN or infinite: check the batches, pass a lower lr, or "
                        "distil the model in float32"
                    )
                if (taken := taken + 1) % period == 0:
                    self._check()
            means.append(statistics.fmean(losses or [self._first_scores.loss]))
        if taken % period != 0:
            self._check()
        return means
