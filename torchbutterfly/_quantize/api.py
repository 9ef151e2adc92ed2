"""The one call that gives a model 8-bit factors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torch import nn

from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.setup import Calibration, calibrating, check_arguments
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.report import Report
from torchbutterfly._evaluate.transform import Transform, transforming
from torchbutterfly._evaluate.verdict import after_quantize
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.selection import Filter
from torchbutterfly._model.surgery import checked_model
from torchbutterfly._quantize.rounding import MOST_ERROR, is_table, rounded_layer, rounded_table
from torchbutterfly._quantize.samples import InputRows
from torchbutterfly._quantize.selection import Selection


def quantize(
    model: nn.Module,
    *,
    calibration: Iterable[Any] | None = None,
    forward: Forward | None = None,
    logits: bool | None = None,
    task: str | None = None,
    include: Filter = None,
    exclude: Filter = None,
    embeddings: bool = False,
    progress: bool | None = None,
) -> Report:
    """Gives the model's layers 8-bit factors, in place, for faster inference on a CPU.

    A dense layer becomes a chain of one factor. A factor that is too small to gain, or that
    rounding would hurt, stays in float. Asking for a factor's gradient is then an error, so train
    and distil first. If this fails or is interrupted, the model is unchanged.

    The report's verdict compares the model with what it was before this call.

    Args:
        model: any module, compressed or not.
        calibration: batches of typical inputs, as for `compress`. About a hundred samples show how
            large each channel is, and a tenth of them all give the verdict. Layers that they never
            reach stay as they are. With none, each layer is judged on the hardest inputs that it is
            likely to get, so more are rotated or stay in float.
        forward: as for `compress`.
        logits: as for `compress`.
        task: as for `compress`.
        include: as for `compress`.
        exclude: as for `compress`.
        embeddings: round embedding tables too, and a head that is tied to one. An `include` that
            names no table leaves them all in.
        progress: whether to show progress bars. By default, long work does.
    """
    model = checked_model(model)
    check_arguments(calibration, forward, logits, task)
    if not isinstance(embeddings, bool):
        raise TypeError(f"embeddings must be True or False, got {embeddings!r}")
    runner, alone = Runner(model, Preserved(forward, logits, task)), ProcessGroup(False, False)
    with transforming(model) as transform:
        selection = Selection(model, include, exclude, embeddings)
        if calibration is None:
            report = _round(transform, selection, None, progress)
        else:
            with calibrating(runner, calibration, alone, progress) as samples:
                report = _round(transform, selection, samples, progress)
                with ops.rounding_as_on_cpu():  # a GPU rounds no inputs, which would flatter it
                    transform.judge(samples, list)
        transform.warn(after_quantize(transform.verdict, transform.is_slower, report.skipped))
    return transform.completed(report)


def quantize_unjudged(
    model: nn.Module, samples: Calibration, include: Filter = None, exclude: Filter = None
) -> Report:
    """With no verdict and no warnings. The samples may have been set up for a copy of the model."""
    samples = replace(samples, runner=replace(samples.runner, model=model))
    with transforming(model) as transform:
        report = _round(transform, Selection(model, include, exclude, False), samples, False)
    return transform.completed(report)


def _round(
    transform: Transform, selection: Selection, samples: Calibration | None, progress: bool | None
) -> Report:
    inputs, reports = InputRows(selection.model), []
    swaps: dict[nn.Module, nn.Module] = {}
    if samples is not None:
        with selection.leaving_unused_tables():
            selection.skipped |= inputs.gather(samples, selection.products(), progress)
    for members in tracked(selection.weights(), "rounding", progress):
        first = members[0]
        found = rounded_table(members, inputs) if is_table(first) else rounded_layer(first, inputs)
        if found is None:
            selection.leave(members, f"rounding would change its output by over {MOST_ERROR:.0%}")
        else:
            swaps |= found[0]
            reports.append(found[1])
    transform.swap(swaps)
    before, after = sum(x.params_before for x in reports), sum(x.params_after for x in reports)
    return Report(tuple(reports), selection.skipped, before, after, reference="the float model")
