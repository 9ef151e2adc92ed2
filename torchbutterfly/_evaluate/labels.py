"""The labels that batches hold, and two models' scores on them, in points."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from torchbutterfly._evaluate.tasks.scores import Summed, added, doubles, student
from torchbutterfly._evaluate.tasks.task import counted
from torchbutterfly._model.batches import fields_of, map_tensors, tensors_in
from torchbutterfly._model.forward import decodes, is_text, targets_of
from torchbutterfly._model.padding import IGNORED_LABEL, padding_mask

_KINDS = {"classification": "accuracy", "multi-label": "f1", "regression": "r2"}


class Labels(NamedTuple):
    values: Any
    are_named: bool  # as labels. The targets in a pair may be for anything


def _are_shifted(model: nn.Module, batch: Any, labels: Tensor, are_named: bool) -> bool:
    """A causal language model's labels are its own tokens, each to be told one place earlier."""
    others = [x for x in tensors_in(batch) if x.shape == labels.shape]
    is_ignored = labels == IGNORED_LABEL
    copies = sum(bool(((x.to(labels.device) == labels) | is_ignored).all()) for x in others)
    known: list[Any] = [m for m in model.modules() if hasattr(type(m), "can_generate")]
    is_causal = any(m.can_generate() for m in known) and not any(map(decodes, known))
    return (is_causal and are_named) or (copies > 1 and (is_causal or not known))


def labels_in(model: nn.Module, batch: Any) -> Labels | None:
    batch = map_tensors(Tensor.detach, batch)  # so that (x, x) has two parts
    fields = fields_of(batch) or {}
    named = fields.get("labels", fields.get("label"))
    if (values := targets_of(model, batch) if named is None else named) is None:
        return None
    if (
        is_text(values)
        and values.shape[1] > 1
        and _are_shifted(model, batch, values, named is not None)
    ):
        if (mask := padding_mask(model, batch)) is not None and mask.shape == values.shape:
            values = values.where(mask.to(values.device), IGNORED_LABEL)
        values = functional.pad(values[:, 1:], (0, 1), value=IGNORED_LABEL)
    return Labels(values, named is not None)


def interval_of(losses: Tensor) -> tuple[float, float]:
    """95%, for the mean of each sample's loss in points.

    As Agresti and Coull do for a share, it adds two samples that lost and two that gained, so that
    it stays wide enough when few answers have changed, or none.
    """
    mean, step = float(losses.mean()), float(losses.abs().max()) or 100.0
    if not math.isfinite(mean):
        return mean, mean
    padded = torch.cat([losses, losses.new_tensor([step, -step] * 2)])
    reach = student(len(padded) - 1) * float(padded.std(correction=0)) / math.sqrt(len(padded))
    low, high = float(padded.mean()) - reach, float(padded.mean()) + reach
    return min(max(low, -100), mean), max(min(high, 100), mean)


class _Misfit(Exception):
    pass


def _as_numbers(labels: Any) -> Tensor:
    try:
        return torch.as_tensor(labels, device="cpu").to_dense().double()
    except (TypeError, ValueError, RuntimeError):
        raise _Misfit("they are not a tensor of numbers") from None


def _shaped(labels: Tensor, shape: torch.Size) -> Tensor:
    if [n for n in labels.shape if n != 1] != [n for n in shape if n != 1]:
        raise _Misfit(f"they have shape {tuple(labels.shape)}, where {tuple(shape)} is needed")
    return labels.reshape(shape)


class LabelScores(Summed):
    """A score is all the samples' gains over all their weights."""

    def __init__(self, task: str) -> None:
        self.kind = _KINDS.get(task)
        self._misfits: list[str] = []
        self._unnamed = 0  # batches
        # For each sample: the reference's gain and weight, and then the model's.
        self._sums: list[Tensor] = []
        # For each class: how often the reference gives it, and how often the labels do.
        self._classes, self._rows = doubles().view(2, 0), 0
        self._values: list[Tensor] = []  # of a regression's labels. NaN does not count

    def add(self, found: Tensor, aim: Tensor, labels: Labels | None, class_axis: int) -> None:
        """The outputs have their classes last, which the model had on `class_axis`."""
        if labels is None or self.kind is None or aim.numel() == 0:
            return
        self._unnamed += not labels.are_named
        tally = {"accuracy": self._of_classes, "f1": self._of_sets, "r2": self._of_values}
        try:
            truth = _as_numbers(labels.values)
            truth = truth.movedim(class_axis, -1) if truth.ndim == aim.ndim > 2 else truth
            self._sums.append(tally[self.kind](found, aim, truth))
        except _Misfit as error:
            self._misfits.append(str(error))

    def _of_classes(self, found: Tensor, aim: Tensor, truth: Tensor) -> Tensor:
        classes = aim.shape[-1]
        if truth.shape == aim.shape:
            if not ((truth.sum(-1) == 1) & (truth.amax(-1) == 1)).all():
                raise _Misfit('a sample has not just one class: for several, task="multi-label"')
            truth = truth.argmax(-1)
        if aim.ndim == 2 and truth.ndim > 1 and truth.numel() == len(aim):  # flattened tokens
            found, aim = (x.view(*truth.shape, classes) for x in (found, aim))
        truth = torch.atleast_1d(_shaped(truth, aim.shape[:-1]))
        counts = (truth != IGNORED_LABEL) & counted(aim, aim).cpu()
        if len(others := truth[counts & ((truth < 0) | (truth >= classes) | (truth % 1 != 0))]):
            raise _Misfit(
                f"they hold {', '.join(f'{x:g}' for x in others.unique()[:5])}, but the model's "
                f"classes are 0 to {classes - 1}, and {IGNORED_LABEL} stands for no label"
            )
        tops = [torch.atleast_1d(x).max(-1) for x in (aim, found)]
        theirs, ours = (x.indices.where(~x.values.isnan(), -1).cpu().view_as(truth) for x in tops)
        seen = [x[counts].long().bincount(minlength=classes) for x in (theirs, truth)]
        self._count(torch.stack(seen), int(counts.sum()))
        return _by_sample(counts, theirs == truth, counts, ours == truth, counts)

    def _of_sets(self, found: Tensor, aim: Tensor, truth: Tensor) -> Tensor:
        shape = (len(aim), -1, aim.shape[-1]) if aim.ndim > 1 else (-1, 1, 1)
        truth, found, aim = (x.reshape(shape) for x in (_shaped(truth, aim.shape), found, aim))
        counts = (truth != IGNORED_LABEL) & ~truth.isnan() & ~aim.isneginf().cpu()
        if ((truth != 0) & (truth != 1))[counts].any():
            raise _Misfit("a multi-label model needs a 0 or a 1 for each of its labels")
        theirs, ours, truth = (((x > 0).cpu() & counts).float() for x in (aim, found, truth))
        self._count(torch.stack([theirs, truth]).sum((1, 2)), int(counts.any(2).sum()))
        sums = theirs * truth, (theirs + truth) / 2, ours * truth, (ours + truth) / 2
        return _by_sample(counts, *sums)

    def _of_values(self, found: Tensor, aim: Tensor, truth: Tensor) -> Tensor:
        """The gains are the squared errors, negated. The weights wait for the labels' mean."""
        truth, found, aim = torch.atleast_1d(_shaped(truth, aim.shape), found.cpu(), aim.cpu())
        counts = truth.isfinite() & ~aim.isneginf()
        rows = truth.where(counts, math.nan).reshape(len(truth), -1)
        self._values.append(rows[~rows.isnan().all(1)])
        return _by_sample(
            counts, -(aim - truth).square(), counts, -(found - truth).square(), counts
        )

    def _count(self, classes: Tensor, rows: int) -> None:
        self._classes, self._rows = added(self._classes, classes), self._rows + rows

    @property
    def misfit(self) -> str | None:
        """In words, how the labels do not fit the output."""
        are_binary = [not (x * (1 - x)).nan_to_num().any() for x in self._values if len(x)]
        if are_binary and all(are_binary):
            return 'they are all 0 or 1: for a yes or a no, task="multi-label"'
        return next(iter(self._misfits), None)

    def figures(self) -> dict[str, Any]:
        """The fields of a `Comparison` that tell of labels."""
        if (points := self.points()) is None:
            return {"score_note": self.misfit and f"the labels do not fit, as {self.misfit}"}
        chance = "on these labels, the reference is not surely better than chance"
        if not points.beat_chance and self._unnamed:
            return {"score_note": chance}
        return {
            "score_before": float(points.before.mean()),
            "score_after": float(points.after.mean()),
            "loss": float(points.losses.mean()),
            "loss_interval": interval_of(points.losses),
            "score_kind": self.kind,
            "score_note": None if points.beat_chance else chance,
        }

    def points(self) -> Points | None:
        """None with no labels, or if they do not fit."""
        if self.misfit is not None or not any(map(len, self._sums)):
            return None
        gains, weights = torch.cat(self._sums).view(-1, 2, 2).unbind(2)
        if self.kind == "r2":
            rows = [row for part in self._values for row in part]
            values = pad_sequence(rows, batch_first=True, padding_value=math.nan)
            weights = (values - values.nanmean(0)).square().nansum(1, keepdim=True).expand(-1, 2)
            gains = gains + weights
        if not (scale := weights.mean(0)).all():
            return None
        # Each sample's share, to first order. Their mean is the score, and their spread its own.
        score = gains.mean(0) / scale
        shares = 100 * (score + (gains - score * weights) / scale)
        before, after = shares.nan_to_num(-math.inf, -math.inf, -math.inf).unbind(1)
        hits_by_chance = float(self._classes.prod(0).sum()) / max(self._rows, 1)
        return Points(before, after, 100 * hits_by_chance / float(weights[:, 0].sum()))


def _by_sample(counts: Tensor, *columns: Tensor) -> Tensor:
    """The sums over the places that count, for each sample that has any."""
    sums = [x.where(counts, 0).reshape(len(x), -1).sum(1, dtype=torch.double) for x in columns]
    return torch.stack(sums, 1)[counts.reshape(len(counts), -1).any(1)]


class Points(NamedTuple):
    """Of each labelled sample: the reference's, and the model's. Their means are the scores."""

    before: Tensor
    after: Tensor
    chance: float  # the reference's score if the labels were shuffled

    @property
    def losses(self) -> Tensor:
        return self.before - self.after

    @property
    def beat_chance(self) -> bool:
        """Whether the reference surely does. If not, even a ruined model may lose nothing."""
        return interval_of(self.before - self.chance)[0] > 0
