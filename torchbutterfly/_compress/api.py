"""The one call that compresses a model."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import ExitStack
from types import EllipsisType
from typing import Any

from torch import nn

from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.setup import calibrating, check_arguments
from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.cache import checked_folder
from torchbutterfly._compress.checks import (
    candidates,
    check_ranks_agree,
    check_sizes,
    checked_goal,
)
from torchbutterfly._compress.data_free import fit_without_data
from torchbutterfly._compress.fit import Outcome, report_of
from torchbutterfly._compress.identity import journal_for
from torchbutterfly._compress.sizing import fit_calibrated
from torchbutterfly._compress.workspace import survey
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.report import Report
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._evaluate.verdict import UNJUDGED, after_compress, check_goal
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.selection import COMPRESSED_ALREADY, NEVER_REACHED, NO_SAVING, Filter
from torchbutterfly._model.sizes import Choice
from torchbutterfly._model.surgery import checked_model

_JUDGING = 0.05  # of the time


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
        progress: whether to show a progress bar. By default, long work does.
        distributed: whether the ranks of torch.distributed share the work, each calling this with
            the same model and its own batches. With calibration and several ranks it must be given.
    """
    model = checked_model(model)
    is_calibrated = calibration is not None
    goal = checked_goal(
        keep, min_agreement, portable, effort, is_calibrated, architecture is not None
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
    processes = ProcessGroup(distributed, is_calibrated)
    with transforming(model) as transform, ExitStack() as cleanup:
        with processes.together():
            folder = checked_folder(cache)
            layers, given, skipped = candidates(
                model, include, exclude, architecture, goal.keep, is_calibrated
            )
        check_ranks_agree(processes, layers, goal, is_calibrated)
        check_sizes(layers, given, is_calibrated)
        bar, work = cleanup.enter_context(processes.progress(progress, "compressing")), None
        if not layers or (keep == 1 and not given):
            outcome = Outcome(left_dense=dict.fromkeys(layers, NO_SAVING))
        elif calibration is None:
            outcome = fit_without_data(layers, goal, given, processes, bar)
        else:
            if not given:
                budget.check_room(layers, goal.keep)
            validates = goal.agreement is not None
            samples = calibrating(runner, calibration, processes, bar, validates=validates)
            work = survey(cleanup.enter_context(samples), layers, prunes=not given)
            skipped |= dict.fromkeys(work.idle, NEVER_REACHED)
            with bar.part(1 - _JUDGING):
                outcome = fit_calibrated(work, goal, given, journal_for(work, folder, forward))
        report = report_of(layers, outcome, skipped, processes)
        transform.swap({x.module: fit.replacement(x) for x, fit in outcome.fits.items()})
        if work is not None:
            with bar.part(1, "judging"):
                transform.judge(work, work.in_pieces)
        cleanup.close()
        if transform.verdict is not None and outcome.fits:
            check_goal(
                transform.verdict, goal.agreement, report.params_after / report.params_before
            )
        warning = after_compress(
            transform.verdict,
            transform.is_slower,
            report.skipped,
            goal.agreement,
            bool(outcome.fits),
        )
        if work is not None and transform.verdict is None:
            warning = UNJUDGED
        transform.warn(COMPRESSED_ALREADY if COMPRESSED_ALREADY in skipped.values() else warning)
    return transform.completed(report)
