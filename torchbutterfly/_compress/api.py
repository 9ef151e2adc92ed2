"""The one call that compresses a model. docs/method.md gives the reasons for its steps."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import ExitStack
from types import EllipsisType
from typing import Any

from torch import nn

from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.setup import check_arguments
from torchbutterfly._compress.checks import checked_goal, select_layers
from torchbutterfly._compress.data_free import fit_without_data
from torchbutterfly._compress.fitted import LEFT_DENSE, Fits, report_of, swaps_of
from torchbutterfly._compress.pipeline import fit, measure
from torchbutterfly._compress.sizing import check_splits, plan_for, smallest_fits
from torchbutterfly._compress.workspace import surveying
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.report import Report
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._evaluate.verdict import UNJUDGED, after_compress, check_goal
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.selection import COMPRESSED_ALREADY, NO_SAVING, Filter
from torchbutterfly._model.sizes import Choice
from torchbutterfly._model.surgery import checked_model

_NARROW = "it is narrow, so factors would lose much and save little"


def compress(
    model: nn.Module,
    keep: float | None = None,
    *,
    min_agreement: float | None = None,
    calibration: Iterable[Any] | EllipsisType | None = ...,
    forward: Forward | None = None,
    logits: bool | None = None,
    task: str | None = None,
    include: Filter = None,
    exclude: Filter = None,
    architecture: Choice | None = None,
    portable: bool = False,
    effort: str = "normal",
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Report:
    """Swaps the model's dense layers for butterfly ones, in place.

    If it fails or is interrupted, the model is unchanged. It warns if the result's agreement with
    the dense model is below 0.8, if the samples leave other doubts, or if it is slower.

    Args:
        model: any module. Make its optimizer afterwards, since it gets new parameters.
        keep: the share of the selected layers' weights that may remain, in (0, 1]. Layers that
            cannot be converted, or that calibration never reaches, are not counted.
        min_agreement: instead of `keep`, the least agreement with the dense model, in (0, 1]. It
            needs calibration, and gives the smallest model found that reaches it. If none does,
            the model is unchanged. It is raised if a constant answer would come near it. If the
            verdict falls short of it, that is a ValueError.
        calibration: batches of typical inputs, without labels; about a thousand samples will do.
            They are read once and held in memory. It must be given: None asks for the projection
            of the weights alone, which is for a model that will be trained afterwards.
        forward: a function (model, batch) that returns the tensors to preserve. By default the
            batch is fed to the model without its targets, and all its results are preserved.
        logits: whether that tensor holds logits. By default it does if it comes from the model's
            `logits`, or from a last layer with a classifier's usual name.
        task: what that tensor means, which sets the loss and the agreement: "classification",
            "multi-label", "regression" or "embedding". By default it is read from the model's
            config and output.
        include: glob patterns on the layers' qualified names, or a predicate (name, module). A
            pattern that matches nothing is an error.
        exclude: likewise; it overrides `include`.
        architecture: a function (name, module) that gives a layer's architecture, or None to leave
            the layer out. Together they must fit `keep`.
        portable: offer only chains that are fast in standard operators, and widths of heads that
            `shrink` can remove. It is for ONNX runtimes and devices that our kernel does not
            serve, and costs some quality.
        effort: time against quality, with calibration: "quick", "normal" or "thorough".
        cache: a folder for the measurements and each finished block, which needs calibration. Any
            other size reuses the first, and an interrupted run goes on from the second.
        progress: whether to show a bar for each stage. By default, long work does.
        distributed: whether the ranks of torch.distributed share the work, each calling this with
            the same model and its own batches. With calibration and several ranks it must be given.
    """
    model = checked_model(model)
    goal = checked_goal(
        keep, min_agreement, portable, effort, calibration is not None, architecture is not None
    )
    if isinstance(calibration, EllipsisType):
        raise TypeError(
            "compress needs calibration: pass calibration=batches, about a thousand typical "
            "inputs. Or pass calibration=None to project the weights alone, which ruins most "
            "pretrained models until they are trained again"
        )
    check_arguments(calibration, forward, logits, task)
    if cache is not None and calibration is None:
        raise ValueError("cache keeps what calibration measures: pass calibration too")
    runner = Runner(model, Preserved(forward, logits, task))
    processes = ProcessGroup(distributed, goal.is_calibrated)
    progress = progress if processes.rank == 0 else False
    with transforming(model) as transform, processes.together(), ExitStack() as cleanup:
        selection = select_layers(model, include, exclude, goal, architecture, processes)
        fits: Fits = {}
        work, why_dense = None, LEFT_DENSE
        if not selection.layers or (keep == 1 and not selection.given):
            why_dense = NO_SAVING
        elif calibration is None:
            fits, why_dense = fit_without_data(selection, goal, processes, progress), _NARROW
        else:
            searches = goal.agreement is not None
            work = cleanup.enter_context(
                surveying(runner, calibration, selection, searches, cache, progress, processes)
            )
            if searches:
                check_splits(work)
            measured = measure(work, goal.effort)
            selection = measured.selection
            if not searches:
                fits = fit(work, measured, plan_for(measured, goal), goal.effort)
            elif not (fits := smallest_fits(work, measured, goal)):
                why_dense = f"no smaller model reached min_agreement={goal.agreement}"

        report = report_of(selection, fits, why_dense)
        transform.swap(swaps_of(fits))
        if work is not None:
            transform.judge(work, work.in_pieces)
        verdict = transform.verdict
        if verdict is not None and fits:
            check_goal(verdict, goal.agreement, report.params_after / report.params_before)
        if COMPRESSED_ALREADY in report.skipped.values():
            transform.warn(COMPRESSED_ALREADY)
        elif work is not None and verdict is None:
            transform.warn(UNJUDGED)
        else:
            is_slower, skipped = transform.is_slower, report.skipped
            transform.warn(after_compress(verdict, is_slower, skipped, goal.agreement, bool(fits)))
    return transform.completed(report)
