"""The frame around every change to a model: its modes, the swap, the verdict and the rollback."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn

from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._evaluate.compare import Size, evaluate
from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.report import Report
from torchbutterfly._matrices.ops import without_tf32
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._matrices.tensors import autocast_off
from torchbutterfly._model.modes import evaluating, keeping_modes
from torchbutterfly._model.selection import other_large_weights
from torchbutterfly._model.surgery import Surgery, operating_on


class Transform:
    def __init__(self, model: nn.Module, surgery: Surgery, before: Size) -> None:
        self._model, self.surgery, self._before = model, surgery, before
        self.swaps: Mapping[nn.Module, nn.Module] = {}
        self.verdict: Comparison | None = None
        self.is_slower = False
        self._warning: str | None = None
        self.precision = ExitStack()

    @contextmanager
    def at_the_users_precision(self) -> Iterator[None]:
        """For timing: without TF32, a dense model would seem slower than it is."""
        self.precision.close()
        yield
        self.precision.enter_context(without_tf32())

    def swap(self, swaps: Mapping[nn.Module, nn.Module]) -> None:
        self.swaps = swaps
        self.surgery.swap(swaps)

    def judge(self, calibration: Calibration, pieces: Callable[[list[Any]], Sequence[Any]]) -> None:
        """Sets the verdict, if there are test samples. `pieces` cuts batches to a good size."""
        processes, splits = calibration.processes, calibration.splits
        if not all(processes.gather(bool(splits.test))):
            return
        with self.at_the_users_precision():
            own = evaluate(
                lambda: nullcontext(self._model),
                functools.partial(self.surgery.undone, self.swaps),
                calibration.runner.forward,
                tracked(pieces(splits.test), "judging", calibration.progress),
                calibration.task,
                pieces(splits.train),  # the test's own may be slivers, whose speed says little
            )
        joined, *others = processes.gather(own)
        for other in others:
            joined.quality.absorb(other.quality)
            joined.turns += other.turns
        self.verdict = joined.comparison(self._before, Size.of(self._model))
        self.is_slower = joined.is_slower

    def warn(self, warning: str | None) -> None:
        """Where warnings are errors, this too leaves the model unchanged."""
        self._warning = warning
        if warning is not None:
            warnings.warn(warning, stacklevel=3)

    def completed(self, report: Report) -> Report:
        """With the whole model's figures. Call it once the frame has closed."""
        sizes = self._before.change_to(Size.of(self._model))
        skipped = report.skipped | other_large_weights(self._model, report.skipped)
        return dataclasses.replace(
            report, skipped=skipped, verdict=self.verdict, sizes=sizes, warning=self._warning
        )


def without_autocast(model: nn.Module) -> ExitStack:
    return autocast_off([torch.device("cpu"), *(values.device for values in model.parameters())])


@contextmanager
def transforming(model: nn.Module) -> Iterator[Transform]:
    """If anything in it fails or is interrupted, the model is as it was."""
    before = Size.of(model)
    # New parameters must not be inference tensors, and the algebra picks its own precision.
    # A rollback puts back what it saw in eval mode, so the modes are restored after it too.
    with (
        keeping_modes(model),
        torch.inference_mode(False),
        torch.no_grad(),
        operating_on(model) as surgery,
    ):
        transform = Transform(model, surgery, before)
        with without_autocast(model), evaluating(model), transform.precision:
            transform.precision.enter_context(without_tf32())
            yield transform
        for old, new in transform.swaps.items():  # they were made in eval mode
            new.train(old.training)
