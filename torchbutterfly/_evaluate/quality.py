"""All that is known of a model's outputs beside a reference's, but for their speed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._calibration.offload import OffloadCache
from torchbutterfly._evaluate.caveats import doubts
from torchbutterfly._evaluate.labels import Labels, LabelScores, labels_in
from torchbutterfly._evaluate.preserved import Preserved, Results
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._matrices.ops import rounding_as_on_cpu
from torchbutterfly._model.batches import map_tensors
from torchbutterfly._model.modes import in_eval_mode
from torchbutterfly._model.results import is_usable


def check_alike(output: Tensor, reference: Tensor) -> None:
    if output.shape != reference.shape:
        raise ValueError(
            f"the two models' outputs have shapes {tuple(output.shape)} and "
            f"{tuple(reference.shape)}: pass a forward that makes them alike"
        )


class Quality:
    """Summed over batches.

    Attributes:
        scores: the agreement, the divergence, and the estimate that needs no labels.
        parts: the same for each result alone, if the output joins several.
        labels: the scores on the batches' labels.
    """

    def __init__(self, forward: Preserved, task: Task) -> None:
        self.scores, self.labels = task.scores(), LabelScores(task.name)
        self.parts = {name: own.scores() for name, own in forward.own_tasks.items()}

    def add(
        self, forward: Preserved, ours: Results, theirs: Results, labels: Labels | None
    ) -> None:
        aim, output = forward.whole(theirs), forward.whole(ours)
        check_alike(output, aim)
        if not is_usable(aim):
            raise ValueError(
                "the reference's output is NaN or infinite: remove such batches, or use float32"
            )
        self.scores.add(output, aim)
        self.labels.add(output, aim, labels, forward.class_axis)
        for name in self.parts.keys() & ours.keys() & theirs.keys():
            self.parts[name].add(ours[name], theirs[name])

    def absorb(self, other: Quality) -> None:
        self.scores.absorb(other.scores)
        self.labels.absorb(other.labels)
        for name, part in self.parts.items():
            part.absorb(other.parts[name])

    def figures(self) -> dict[str, Any]:
        """The fields of a `Comparison` that tell of quality."""
        scores = self.scores
        return self.labels.figures() | {
            "agreement": scores.agreement,
            "agreement_kind": scores.task.agreement_kind,
            "agreement_interval": scores.interval,
            "divergence": scores.divergence,
            "output_error": scores.output_error,
            "samples": scores.samples,
            "task": scores.task.name,
            "baseline": scores.baseline,
            "doubts": doubts(scores, self.parts),
        }


class Reference:
    """A model's outputs on some batches, taken once, by which any number of others are judged.

    Attributes:
        points: its own on the labels, if the batches have any that can score its task.
    """

    def __init__(
        self,
        model: nn.Module,
        forward: Preserved,
        task: Task,
        batches: Iterable[Any],
        offload: OffloadCache,
    ) -> None:
        """`forward` has settled on the `task`. Labels that do not fit it are a ValueError."""
        self._model, self._forward, self._task = model, forward, task
        self._batches, own = [], Quality(forward, task)
        for batch in batches:
            results, labels = self._results(model, batch), labels_in(model, batch)
            own.add(forward, results, results, labels)
            self._batches.append((batch, labels, {n: offload.put(x) for n, x in results.items()}))
        self.points = own.labels.points()
        if own.labels.misfit is not None:
            raise ValueError(
                f"the labels do not fit the model, whose task is {task.name}, as "
                f"{own.labels.misfit}. Give the model's own labels, or batches with none"
            )

    @torch.no_grad()
    def _results(self, candidate: Callable[[Any], Any], batch: Any) -> Results:
        if not isinstance(candidate, nn.Module):
            output = candidate(map_tensors(torch.clone, batch))
        else:
            with in_eval_mode(candidate), rounding_as_on_cpu():
                output = self._forward.run(candidate, batch)
        return self._forward.parts(output, self._model, batch)

    def judge(self, candidate: Callable[[Any], Any]) -> Quality:
        """A module is run as the reference was. Any other function gets each whole batch."""
        quality = Quality(self._forward, self._task)
        for batch, labels, waiting in self._batches:
            theirs = {name: values.get() for name, values in waiting.items()}
            quality.add(self._forward, self._results(candidate, batch), theirs, labels)
        return quality
