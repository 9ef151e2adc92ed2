"""Weighs the candidates against each other, and gives the verdict on the one that is chosen."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchbutterfly._compress.settings import Effort
from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.labels import interval_of
from torchbutterfly._evaluate.quality import Quality
from torchbutterfly._optimize import search
from torchbutterfly._optimize.candidates import Candidate, Workshop
from torchbutterfly._optimize.loss import losses_in, samples_to_tell
from torchbutterfly._optimize.report import Weighed

# Where one answer is nearly always right, a point may be all that tells samples apart. So no more
# than this share of the model's lead over a constant answer may go.
_MOST_OF_THE_LEAD = 0.5
# Fixed ranges may take this share of the loss that is allowed. The rest is for smaller sizes.
_MOST_FOR_FIXED_RANGES = 0.5


@dataclass
class Weighing:
    workshop: Workshop
    max_loss: float
    dense: Candidate  # the model as it came
    candidates: list[Candidate]  # in the order that they were made: float, 8 bits, and the sizes
    passing: list[Candidate]

    @classmethod
    def of(cls, workshop: Workshop, effort: Effort, max_loss: float) -> Weighing:
        def is_within(candidate: Candidate, share: float = 1) -> bool:
            """Rounding loses so little that it needs no margin."""
            return candidate.loss.points - candidate.loss.margin <= share * max_loss

        floats = workshop.make({}, False)
        rounded = [workshop.make({}, True, fixes_ranges=workshop.runtime.portable)]
        if rounded[0].has_fixed_ranges and not is_within(rounded[0], _MOST_FOR_FIXED_RANGES):
            rounded.append(workshop.make({}, True))
        uncompressed, sizes = rounded[-1] if is_within(rounded[-1]) else floats, []
        allowed = max_loss
        if floats.score is None and workshop.work.task.has_logits:
            allowed = min(allowed, _MOST_OF_THE_LEAD * 100 * (1 - floats.quality.scores.baseline))
        if uncompressed.loss.points < allowed:
            sizes = list(search.compressed(workshop, effort, uncompressed, allowed))

        dense = dataclasses.replace(floats, running=workshop.dense)
        candidates = [floats, *rounded, *sizes]
        passing = [floats, *filter(is_within, rounded)]
        passing += [x for x in sizes if x.loss.points <= allowed]
        timed = [dense, *candidates]
        times = workshop.seconds([each.running for each in timed])
        for each, seconds in zip(timed, times, strict=True):
            each.seconds = seconds
        if not workshop.runtime.portable:
            candidates, passing = [*candidates, dense], [*passing, dense]
        return cls(workshop, max_loss, dense, candidates, passing)

    def fastest_within_the_goal(self) -> tuple[Candidate, Quality]:
        """With its quality on the verdict's samples. One that surely fails there gives way."""
        reference = self.workshop.reference(self.workshop.work.splits.test)
        for candidate in sorted(self.passing, key=lambda each: each.seconds):
            quality = reference.judge(candidate.running)
            losses = losses_in(quality, self.workshop.uses_labels)
            is_exact = not (candidate.fits or candidate.is_rounded)
            if is_exact or candidate.score is not None or interval_of(losses)[0] <= self.max_loss:
                break
        return candidate, quality

    def verdict(self, chosen: Candidate, quality: Quality, sizes: dict[str, Any]) -> Comparison:
        figures = quality.figures()
        if (before := self.workshop.score) is not None and chosen.score is not None:
            figures |= {
                "score_before": before,
                "score_after": chosen.score,
                "loss": before - chosen.score,
                "loss_interval": None,
                "score_kind": "metric",
                "score_note": "it also chose the size",
            }
        return Comparison(speedup=self.dense.seconds / chosen.seconds, **figures, **sizes)

    def account(self, chosen: Candidate, quality: Quality) -> dict[str, Any]:
        """The figures of an `Optimization` that a plain report lacks."""
        workshop = self.workshop
        has_score = workshop.uses_labels or chosen.score is not None
        needed = samples_to_tell(chosen.quality, workshop.uses_labels, self.max_loss)
        return {
            "candidates": tuple(self._weighed(each, each is chosen) for each in self.candidates),
            "speedup_over_8_bits": self.candidates[1].seconds / chosen.seconds,
            "runtime": workshop.runtime.name,
            "batch_size": workshop.batch_size,
            "max_loss": self.max_loss,
            "estimated_loss": None
            if has_score
            else float(quality.scores.estimated_losses().mean()),
            "samples_needed": needed,
            "notes": tuple(self._notes(chosen, needed) if chosen.score is None else ()),
        }

    def _weighed(self, candidate: Candidate, is_chosen: bool) -> Weighed:
        parts = [f"keep {candidate.keep:.2f}"] * bool(candidate.fits)
        parts += ["8 bits" if candidate.is_rounded else "float"]
        parts += ["fixed ranges"] * candidate.has_fixed_ranges
        name = "unchanged" if candidate is self.dense else ", ".join(parts)
        speedup, milliseconds = self.dense.seconds / candidate.seconds, 1e3 * candidate.seconds
        return Weighed(
            name, candidate.keep, candidate.loss.points, speedup, milliseconds, is_chosen
        )

    def _notes(self, chosen: Candidate, needed: int) -> Iterator[str]:
        samples, points = chosen.quality.scores.samples, chosen.quality.labels.points()
        if samples < needed:
            yield (
                f"the {samples:,} samples that chose the size are too few to tell a loss of "
                f"{self.max_loss:g}, so the choice leans to the safe side. "
                f"About {needed:,} would do"
            )
        if points is None:
            yield "with no labels the loss is overestimated, so labels may allow a faster model"
        elif not self.workshop.uses_labels:
            yield (
                "the dense model is not surely better than chance on these labels, so the size was "
                "chosen without them"
            )
        elif float(points.before.mean()) > 100 - self.max_loss:
            yield (
                "the dense model hardly errs on these samples, as if it was trained on them. "
                "Validation samples that are new to it would tell the loss better"
            )
