"""Objects, each a class and a box, as DETR and its kin give them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbutterfly._evaluate.tasks.classification import AnswerScores
from torchbutterfly._evaluate.tasks.scores import Scores
from torchbutterfly._evaluate.tasks.task import Task

RESULTS = [".logits", ".pred_boxes"]
_LEAST_CHANCE, _LEAST_OVERLAP = 0.5, 0.5


@dataclass(frozen=True)
class Detection(Task):
    """A row is an image's logits and then its boxes, each multiplied by its scale."""

    logits: int  # of one query
    has_background: bool  # a last class in a softmax. Otherwise each class has a sigmoid
    scales: tuple[float, float]
    name, agreement_kind = "detection", "box-f1"

    def scores(self) -> Scores:
        return _Objects(self)

    def objects(self, row: Tensor) -> tuple[Tensor, Tensor]:
        """Their classes and their boxes, as a centre and a size. The surest comes first."""
        queries = len(row) // (self.logits + 4)
        logits = row[: -4 * queries].view(queries, -1) / self.scales[0]
        boxes = row[-4 * queries :].view(queries, 4) / self.scales[1]
        chances = logits.softmax(1)[:, :-1] if self.has_background else logits.sigmoid()
        found, classes = (chances > _LEAST_CHANCE).nonzero().T
        order = chances[found, classes].argsort(descending=True, stable=True)
        return classes[order], boxes[found[order]]


def _overlaps(box: Tensor, others: Tensor) -> Tensor:
    """Intersection over union."""
    low = torch.maximum(box[:2] - box[2:] / 2, others[:, :2] - others[:, 2:] / 2)
    high = torch.minimum(box[:2] + box[2:] / 2, others[:, :2] + others[:, 2:] / 2)
    shared = (high - low).clamp_min(0).prod(1)
    return (shared / (box[2:].prod() + others[:, 2:].prod(1) - shared)).nan_to_num(0)


class _Objects(AnswerScores):
    task: Detection

    def _matched(self, found: Tensor, aim: Tensor) -> tuple[int, float]:
        """Any query may find an object, and each object is found once."""
        (ours, our_boxes), (theirs, their_boxes) = map(self.task.objects, (found, aim))
        is_kept = torch.zeros_like(theirs, dtype=torch.bool)
        for answer, box in zip(ours, our_boxes, strict=True):
            overlaps = _overlaps(box, their_boxes) * ((theirs == answer) & ~is_kept)
            if (overlaps >= _LEAST_OVERLAP).any():
                is_kept[overlaps.argmax()] = True
        self._count(theirs, is_kept)
        return int(is_kept.sum()), (len(ours) + len(theirs)) / 2

    def _agreeing(self, found: Tensor, aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        matches = list(map(self._matched, found.cpu(), aim.cpu()))
        hits, chances = torch.tensor(matches, dtype=torch.double, device="cpu").view(-1, 2).T
        return hits, chances, torch.zeros_like(hits)

    @property
    def agreement(self) -> float:
        """With no object to go by, only an unchanged output agrees."""
        return super().agreement if self._total.chances else max(1 - self.output_error, 0.0)

    @property
    def baseline(self) -> float:
        return 0.0

    def losses(self) -> list[str]:
        unseen = "the reference finds no object in these samples: give pictures that show some"
        return super().losses() if self._given else [unseen]
