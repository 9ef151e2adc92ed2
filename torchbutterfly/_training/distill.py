"""Fine-tuning toward another model's outputs, with no labels."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly import _checks
from torchbutterfly._models.batches import (
    Forward,
    checked_batches,
    checked_forward,
    evaluating,
    map_tensors,
)
from torchbutterfly._models.surgery import checked_model
from torchbutterfly._progress import tracked
from torchbutterfly._training.groups import checked_rate

_DEFAULT_RATE = 2e-3
# The default is at most this share of the student's relative error at the start: larger steps
# shake a student that is already close out of place.
_RATE_PER_ERROR = 2e-2
_STEPS_TO_MEASURE = 8
_WARM_UP = 0.05
# A bias that is all zeros must still be able to move.
_SMALLEST_SCALE = 1e-2
_BETAS = (0.9, 0.99)


def distill(
    student: nn.Module,
    teacher: nn.Module,
    batches: Iterable[Any],
    *,
    forward: Forward | None = None,
    epochs: int = 1,
    lr: float | None = None,
    progress: bool | None = None,
) -> list[float]:
    """Trains the student, in place, to give the teacher's outputs.

    Both run in eval mode, and frozen parameters stay as they are. If it fails or is interrupted,
    the student is unchanged. Returns each epoch's mean loss: the squared error of the output,
    relative to the teacher's.

    Args:
        student: usually the compressed model.
        teacher: usually a copy made before `compress`.
        batches: as for `compress`. Those of a generator are held in memory.
        forward: as for `compress`.
        epochs: passes over the batches.
        lr: Adam's peak rate, as a share of the typical size of each parameter's entries.
            By default 2e-3, and less in proportion if the output starts within 10% of the aim.
        progress: whether to show a progress bar. By default, long work does.
    """
    student, teacher = checked_model(student, "student"), checked_model(teacher, "teacher")
    run = checked_forward(forward)
    rate = None if lr is None else checked_rate(lr)
    if _checks.integer(epochs, "epochs") < 1:
        raise ValueError(f"epochs must be at least 1, got {epochs}")
    taught = {id(values) for values in teacher.parameters()}
    trained = [p for p in student.parameters() if p.requires_grad and id(p) not in taught]
    if not trained:
        raise ValueError(
            "the student has nothing of its own to train. Make the teacher with copy.deepcopy "
            "before compress, and call student.requires_grad_() if it is frozen"
        )
    with torch.inference_mode(False), torch.enable_grad(), evaluating(student, teacher):
        batches, count = _counted(checked_batches(batches, "batches"))
        with _restored_on_failure(trained):
            optimizer = _Optimizer(trained, rate, epochs * count)
            losses = []
            for epoch in range(epochs):
                total = 0.0
                for batch in tracked(batches, f"distilling, epoch {epoch + 1}", progress):
                    with torch.no_grad():
                        aim = run(teacher, map_tensors(torch.clone, batch))
                    total += optimizer.step(
                        _loss(run(student, map_tensors(torch.clone, batch)), aim)
                    )
                losses.append(total / count)
    return losses


def _counted(batches: Iterable[Any]) -> tuple[Iterable[Any], int]:
    """The schedule needs their number."""
    try:
        count = len(batches) if isinstance(batches, Sized) else None
    except TypeError:  # a DataLoader of an iterable data set
        count = None
    if count is None or isinstance(batches, Iterator):
        batches = [map_tensors(torch.clone, batch) for batch in batches]
        count = len(batches)
    if count == 0:
        raise ValueError("batches is empty: pass some, or a generator that is not used up")
    return batches, count


def _loss(output: Tensor, aim: Tensor) -> Tensor:
    if output.shape != aim.shape:
        raise ValueError(
            f"the student's output has shape {tuple(output.shape)} and the teacher's "
            f"{tuple(aim.shape)}: pass a forward that makes them alike"
        )
    aim = aim.to(output.device, torch.promote_types(aim.dtype, torch.float32))
    return (output - aim).square().sum() / aim.square().sum().clamp_min(1e-30)


@contextmanager
def _restored_on_failure(parameters: list[nn.Parameter]) -> Iterator[None]:
    before = [(values.detach().to("cpu", copy=True), values.grad) for values in parameters]
    try:
        yield
    except BaseException:
        for values, (saved, _) in zip(parameters, before, strict=True):
            values.detach().copy_(saved)
        raise
    finally:
        for values, (_, gradient) in zip(parameters, before, strict=True):
            values.grad = gradient


class _Optimizer:
    """Adam with a warm-up and a linear decay. Half precision is stepped in float32 copies."""

    def __init__(self, parameters: list[nn.Parameter], rate: float | None, steps: int) -> None:
        self._parameters = parameters
        self._masters = [
            p.detach().to(torch.promote_types(p.dtype, torch.float32)) for p in parameters
        ]
        groups = [{"params": [m], "scale": _scale(m)} for m in self._masters]
        is_real = not any(master.is_complex() for master in self._masters)
        self._adam = torch.optim.Adam(groups, betas=_BETAS, fused=is_real or None)
        self._peak, self._steps, self._rise = rate, steps, math.ceil(_WARM_UP * steps)
        self._losses: list[float] = []

    def _rate(self) -> float:
        """For the step whose loss came last."""
        peak, step = self._peak, len(self._losses) - 1
        if peak is None:
            first = self._losses[: min(_STEPS_TO_MEASURE, self._rise)]
            peak = min(_DEFAULT_RATE, _RATE_PER_ERROR * math.sqrt(statistics.fmean(first)))
        decay = max(self._steps - step, 0) / max(self._steps - self._rise, 1)
        return peak * min((step + 1) / self._rise, decay)

    def step(self, loss: Tensor) -> float:
        if not loss.isfinite():
            raise ValueError("the loss is NaN or infinite: check the batches, or pass a lower lr")
        if not loss.requires_grad:
            raise ValueError("the student's output has no gradient: take no_grad out of forward")
        for values in self._parameters:
            values.grad = None
        loss.backward(inputs=self._parameters)
        for values, master in zip(self._parameters, self._masters, strict=True):
            master.grad = None if values.grad is None else values.grad.to_dense().to(master.dtype)
        gradients = [master.grad for master in self._masters if master.grad is not None]
        if not nn.utils.get_total_norm(gradients, foreach=False).isfinite():
            raise ValueError("a gradient is NaN or infinite: distil the model in float32")
        self._losses.append(loss.item())
        rate = self._rate()
        for group in self._adam.param_groups:
            group["lr"] = rate * group["scale"]
        self._adam.step()
        for values, master in zip(self._parameters, self._masters, strict=True):
            if master.dtype != values.dtype:
                values.detach().copy_(master)
        return self._losses[-1]


def _scale(values: Tensor) -> float:
    typical = float(values.norm()) / math.sqrt(max(values.numel(), 1))
    return max(typical, _SMALLEST_SCALE) if values.ndim < 2 or typical == 0 else typical
