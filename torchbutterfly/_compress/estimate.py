"""Tells what each size would cost, before any is fitted."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import nn

from torchbutterfly._calibration import data
from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.setup import check_arguments
from torchbutterfly._compress.allocate import budget
from torchbutterfly._compress.allocate.costs import Weights
from torchbutterfly._compress.allocate.plan import Plan, Planner
from torchbutterfly._compress.checks import checked_goal, checked_keeps, select_layers
from torchbutterfly._compress.fitted import swaps_of
from torchbutterfly._compress.pipeline import measure, placeholder
from torchbutterfly._compress.sizing import forecast
from torchbutterfly._compress.workspace import Workspace, surveying
from torchbutterfly._evaluate.compare import Size, evaluate
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.transform import transforming
from torchbutterfly._matrices.plotting import finish, new_figure
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._matrices.text import table
from torchbutterfly._model.forward import Forward
from torchbutterfly._model.selection import Filter
from torchbutterfly._model.sizes import budget_of
from torchbutterfly._model.surgery import Surgery, checked_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEEPS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# Every size is timed, so on this share of the largest batch that calibration runs.
_TIMED_SHARE = 0.25


@dataclass(frozen=True)
class Estimate:
    """What `compress` is expected to report for one `keep`."""

    keep: float
    model_params_after: int
    agreement: float
    speedup: float


@dataclass(frozen=True, repr=False)
class Estimates:
    """Prints as a table, and iterates over its entries.

    Attributes:
        entries: one for each size, with `keep`, `model_params_after`, `agreement` and `speedup`.
        agreement_kind: as in a `Comparison`.
        model_params_before: all the dense model's parameters.
        task: as in a `Comparison`.
        baseline: likewise.
    """

    entries: tuple[Estimate, ...]
    agreement_kind: str
    model_params_before: int
    task: str
    baseline: float

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> Estimate:
        return self.entries[index]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return vars(self) | {"entries": [dict(vars(entry)) for entry in self]}

    def __repr__(self) -> str:
        header = ["keep", "parameters", "of the model", f"{self.agreement_kind} agreement", "speed"]
        rows = [
            [
                f"{entry.keep:g}",
                f"{entry.model_params_after:,}",
                f"{entry.model_params_after / self.model_params_before:.0%}",
                f"{entry.agreement:.2f}",
                f"{entry.speedup:.2f}×",
            ]
            for entry in self
        ]
        return (
            f"{table([header, *rows], labels=1)}\n\n"
            "The agreement with the dense model is a forecast. compress measures the real one.\n"
            f"With the task taken as {self.task}, a constant answer gets {self.baseline:.2f}."
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draws the agreement and the speed at each size, and saves the figure if given a path."""
        figure = new_figure(9, 3.5)
        entries = sorted(self, key=lambda entry: entry.keep)
        labels = {"agreement": f"{self.agreement_kind} agreement", "speedup": "speed-up"}
        for axes, (field, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
            axes.plot([x.keep for x in entries], [getattr(x, field) for x in entries], marker="o")
            axes.set(xlabel="keep: the share of the weights that remains", ylabel=label)
            axes.grid(alpha=0.3)
        figure.suptitle("What compress is expected to give")
        return finish(figure, path)


def estimate(
    model: nn.Module,
    *,
    calibration: Iterable[Any],
    keeps: Iterable[float] = KEEPS,
    forward: Forward | None = None,
    logits: bool | None = None,
    task: str | None = None,
    include: Filter = None,
    exclude: Filter = None,
    portable: bool = False,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Estimates:
    """Forecasts what `compress` would give at several sizes. The model is not changed.

    It takes the measurements that `compress` starts with, at the normal effort, and fits one size
    roughly. The speed is timed on layers of the shapes that each size would have.

    Args:
        model: any module.
        calibration: as for `compress`.
        keeps: the sizes, each as the `keep` of `compress`.
        forward: as for `compress`.
        logits: as for `compress`.
        task: as for `compress`.
        include: as for `compress`.
        exclude: as for `compress`.
        portable: as for `compress`.
        cache: a folder for the measurements. `compress` goes on from them at any `keep`, if it
            gets the same model, samples and selection.
        progress: as for `compress`.
        distributed: as for `compress`.
    """
    model, keeps = checked_model(model), checked_keeps(keeps)
    goal = checked_goal(min(keeps), None, portable, "normal", True, False)
    if calibration is None:
        raise TypeError("estimate measures on samples: pass calibration, a list of batches")
    check_arguments(calibration, forward, logits, task)
    runner = Runner(model, Preserved(forward, logits, task))
    processes, params, entries = ProcessGroup(distributed, True), Size.of(model).params, []
    progress = progress if processes.rank == 0 else False
    with transforming(model) as transform, processes.together():
        selection = select_layers(model, include, exclude, goal, None, processes)
        if not selection.layers:
            reason = next(iter(selection.skipped.values()), "the model has no dense layers")
            raise ValueError(f"none of the selected layers can be compressed: {reason}")
        with surveying(runner, calibration, selection, False, cache, progress, processes) as work:
            measured = measure(work, goal.effort)
            budget.check_room(measured.selection.layers, goal.keep)
            planner = Planner(measured, measured.saliencies, Weights(portable))
            curve, scale, baseline = forecast(work, measured, planner)
            for keep in tracked(keeps, "timing each size", progress):
                weights = budget_of(measured.fisher, keep)
                with transform.at_the_users_precision():
                    size, speedup = _size_and_speed(work, planner.plan(weights))
                agreement = curve.agreement(scale * planner.loss(weights))
                entries.append(Estimate(keep, size, agreement, speedup))
    return Estimates(tuple(entries), work.task.agreement_kind, params, work.task.name, baseline)


def _size_and_speed(work: Workspace, plan: Plan) -> tuple[int, float]:
    model, batch = work.runner.model, max(work.splits.train, key=data.input_size)
    if work.can_split:
        batch = data.in_pieces([batch], _TIMED_SHARE * work.largest_input)[0]
    swaps = swaps_of({layer: placeholder(own) for layer, own in plan.items()})
    with ExitStack() as undo:
        (surgery := Surgery(model, undo)).swap(swaps)
        dense = functools.partial(surgery.undone, swaps)
        found = evaluate(
            lambda: nullcontext(model), dense, work.runner.forward, [], work.task, [batch]
        )
        params = Size.of(model).params
    return params, found.speedup
