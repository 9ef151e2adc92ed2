"""The verdict on a model, beside a reference."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

# For each kind of agreement: the format of its figures, and how it is told.
_WORDING = {
    "top-1": (".1%", "the same top choice as {reference} {figure} of the time"),
    "f1": (".3f", "F1 {figure} against the labels that {reference} gives"),
    "box-f1": (".3f", "F1 {figure} against the objects that {reference} finds"),
    "r2": (".3f", "R² {figure}, the share of the variance of {reference} that is explained"),
    "cosine": (".3f", "mean cosine {figure} to the output of {reference}"),
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """Prints as a few plain lines.

    Attributes:
        agreement: 1 means the same. By the task: the share of the same top choices, the F1 of the
            labels or objects, the share of the variance that is explained, or the mean cosine.
        agreement_kind: "top-1", "f1", "box-f1", "r2" or "cosine".
        agreement_interval: its 95% confidence interval.
        divergence: the mean Kullback-Leibler divergence from the reference; None if not logits.
        output_error: the relative change of the output, in the Euclidean norm.
        speedup: the reference's time over the model's, as they take turns on the batches.
        model_params_before: all the reference's parameters, embeddings and biases too.
        model_params_after: all the model's.
        samples: how many the figures rest on.
        model_bytes_before: the memory that the reference's parameters take.
        model_bytes_after: the model's.
        task: what the output was taken for: "classification", "multi-label", "regression",
            "detection" or "embedding".
        baseline: the agreement that the best constant answer would get.
        doubts: in words, each thing that a good agreement may be hiding.
        score_before: the reference's score on the samples' labels, in points. It and the next
            four are None without labels, or if those do not fit the model.
        score_after: the model's.
        loss: the first less the second.
        loss_interval: its 95% confidence interval, paired by sample.
        score_kind: "accuracy", "f1" or "r2", each times 100.
        score_note: in words, why labels gave no score, or one that says little.
    """

    agreement: float
    agreement_kind: str
    agreement_interval: tuple[float, float]
    divergence: float | None
    output_error: float
    speedup: float
    model_params_before: int
    model_params_after: int
    samples: int
    model_bytes_before: int = 0
    model_bytes_after: int = 0
    task: str | None = None
    baseline: float | None = None
    doubts: tuple[str, ...] = ()
    score_before: float | None = None
    score_after: float | None = None
    loss: float | None = None
    loss_interval: tuple[float, float] | None = None
    score_kind: str | None = None
    score_note: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return {name: list(x) if isinstance(x, tuple) else x for name, x in asdict(self).items()}

    def __repr__(self) -> str:
        warnings = [f"warning: {doubt}" for doubt in self.doubts]
        return "\n".join([*verdict_lines(self, "the reference", "samples"), *warnings])


def _bytes(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e5 else f"{count / 1e3:.1f} kB"


def size_line(found: Any) -> str:
    """Of a Comparison or a Report."""
    before, after = found.model_params_before, found.model_params_after
    share = f" ({after / before:.1%})" if before else ""
    memory = f"{_bytes(found.model_bytes_before)} to {_bytes(found.model_bytes_after)}"
    return f"size:      {before:,} parameters to {after:,}{share}, in the whole model; {memory}"


def verdict_lines(found: Comparison, reference: str, samples: str) -> list[str]:
    pace = "" if found.speedup >= 1 else ", so it is slower"
    return [
        size_line(found),
        f"speed:     {found.speedup:.2f} times that of {reference}{pace}",
        *agreement_lines(found, reference, samples),
    ]


def score_lines(found: Comparison) -> list[str]:
    if found.loss is None:
        return [f"score:     none: {found.score_note}"] if found.score_note else []
    note, interval = f", but {found.score_note}" if found.score_note else "", ""
    if found.loss_interval is not None:
        interval = " (95% interval {:.1f} to {:.1f})".format(*found.loss_interval)
    return [
        f"score:     {found.score_kind} {found.score_before:.1f} to {found.score_after:.1f}{note}",
        f"loss:      {found.loss:.1f} points{interval}",
    ]


def agreement_lines(found: Comparison, reference: str, samples: str) -> list[str]:
    form, words = _WORDING[found.agreement_kind]
    figure, low, high = (format(x, form) for x in (found.agreement, *found.agreement_interval))
    change = "" if found.divergence is None else f"KL divergence {found.divergence:.3g}, "
    baseline = f"baseline:  {found.baseline or 0:{form}} for the best constant answer"
    return [
        *score_lines(found),
        f"agreement: {words.format(reference=reference, figure=figure)} "
        f"(95% interval {low} to {high})",
        *([f"{baseline}, with the task taken as {found.task}"] if found.task else []),
        f"change:    {change}relative change of the output {found.output_error:.3g}",
        f"measured on {found.samples:,} {samples}",
    ]
