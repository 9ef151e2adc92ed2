"""The one call that gives the fastest model within a loss."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from typing import Any

from torch import nn

from torchbutterfly._calibration import data
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._compress.checks import select_layers
from torchbutterfly._compress.fitted import report_of
from torchbutterfly._compress.settings import checked_effort
from torchbutterfly._compress.workspace import Workspace, surveying
from torchbutterfly._evaluate.compare import Size
from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._evaluate.verdict import after_compress
from torchbutterfly._matrices import checks
from torchbutterfly._model.batches import checked_batches
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.selection import Filter
from torchbutterfly._model.surgery import butterfly_layers, checked_model
from torchbutterfly._optimize.candidates import Metric, Workshop
from torchbutterfly._optimize.report import Optimization, with_rounding
from torchbutterfly._optimize.runtimes import PyTorch, checked_runtime
from torchbutterfly._optimize.weighing import Weighing


def optimize(
    model: nn.Module,
    calibration: Iterable[Any],
    *,
    max_loss: float = 1.0,
    validation: Iterable[Any] | None = None,
    metric: Metric | None = None,
    runtime: str = "pytorch",
    batch_size: int = 1,
    forward: Forward | None = None,
    task: str | None = None,
    include: Filter = None,
    exclude: Filter = None,
    effort: str = "normal",
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Optimization:
    """Makes the model the fastest one found that loses at most `max_loss` points, in place.

    It compresses the model to a few sizes, and judges each as it will run: in 8 bits and fused, or
    exported. 8 bits alone and the float model are candidates too. The result is for inference on a
    CPU, and is left there. If this fails or is interrupted, the model is unchanged.

    Args:
        model: any module with dense layers. The work runs on its device.
        calibration: batches of typical inputs; about a thousand samples will do. If they have
            labels, the loss is in the task's own score. If not, it is a cautious estimate.
        max_loss: in points, such as those of accuracy in percent.
        validation: batches that choose the size and give the verdict, for a model that was trained
            on its calibration samples. By default, three tenths of those are set aside.
        metric: a function (model) that gives a score in points, where higher is better.
        runtime: where it must be fast: "pytorch", or "onnx" for ONNX Runtime. For that, export the
            result with `torch.onnx.export`.
        batch_size: of the calls that must be fast.
        forward: as for `compress`.
        task: as for `compress`.
        include: as for `compress`.
        exclude: as for `compress`.
        effort: as for `compress`.
        cache: a folder for the measurements and each fitted block. A run goes on from it.
        progress: whether to show progress bars. By default, long work does.
    """
    # The command gives a runtime of its own, so that the file which is judged is the one it keeps.
    target = runtime if isinstance(runtime, PyTorch) else checked_runtime(runtime)
    model, level = checked_model(model), checked_effort(effort)
    max_loss, batch_size = _checked_goal(model, max_loss, metric, batch_size)
    checked_batches(calibration, "calibration")
    given = True if validation is None else checked_batches(validation, "validation")
    output, before = Preserved(forward, None, task), Size.of(model)
    with transforming(model) as transform:
        selection = select_layers(model, include, exclude)
        if not selection.layers:
            raise ValueError(
                "the model has no dense layer that could be made faster: optimize works on linear "
                "layers, and on convolutions whose patches do not overlap"
            )
        with surveying(
            Runner(model, output), calibration, selection, given, cache, progress
        ) as work:
            _set_samples_aside(work, validation is not None)
            filters, stake = (include, exclude), max_loss * (validation is None)
            workshop = Workshop(work, output, target, batch_size, metric, filters, stake)
            weighing = Weighing.of(workshop, level, max_loss)
            chosen, quality = weighing.fastest_within_the_goal()

            report = report_of(work.selection, chosen.fits)
            for module in model.modules():
                transform.surgery.remember(module)
            steps = [f"kept {chosen.keep:.0%} of the weights"] * bool(chosen.fits)
            if rounding := workshop.change(model, chosen.fits, chosen.is_rounded):
                report = with_rounding(report, rounding, model)
                steps += ["rounded to 8 bits"] * bool(rounding.layers)
        model.cpu()
        if chosen is not weighing.dense:
            steps += filter(None, [workshop.finish(model)])
        if chosen.has_fixed_ranges:
            steps.append(f"fixed the ranges of {workshop.fix_ranges(model, chosen.fits)} layers")
        transform.verdict = weighing.verdict(chosen, quality, before.change_to(Size.of(model)))
        transform.warn(_warning(transform.verdict, report.skipped) if steps else None)
    told = weighing.account(chosen, quality)
    return Optimization(**vars(transform.completed(report)), steps=tuple(steps), **told)


def _checked_goal(
    model: nn.Module, max_loss: object, metric: object, batch_size: object
) -> tuple[float, int]:
    points = checks.real(max_loss, "max_loss", "1.0")
    if not 0 <= points < math.inf:
        raise ValueError(f"max_loss must be a number of points from 0 up, such as 1, got {points}")
    if metric is not None and not callable(metric):
        raise TypeError(f"metric must be a function (model) that gives a score, got {metric!r}")
    if (size := checks.integer(batch_size, "batch_size")) < 1:
        raise ValueError(f"batch_size must be at least 1, got {size}")
    if butterfly_layers(model):
        raise ValueError(
            "the model has been compressed or quantized already, and that loss would not be "
            "counted: optimize the dense model"
        )
    return points, size


def _set_samples_aside(work: Workspace, is_given: bool) -> None:
    """The size is chosen on other samples than the verdict's."""
    splits = work.splits
    if is_given:
        parts = data.Splits.of(splits.validation, work.can_split, validates=True)
        splits.validation, splits.test = parts.train, parts.validation + parts.test
    if not (splits.validation and splits.test):
        raise ValueError(
            "optimize needs separate samples to fit, to choose a size and to judge it: pass at "
            "least three batches, and better about a thousand samples"
        )


def _warning(verdict: Comparison, skipped: dict[str, str]) -> str | None:
    unreached = after_compress(None, False, skipped, None, True)
    return "; ".join(filter(None, [*verdict.doubts, unreached])) or None
