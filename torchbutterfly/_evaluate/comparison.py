"""The verdict on a model, beside a reference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, repr=False)
class Comparison:
    """Prints as a few plain lines.

    Attributes:
        agreement: 1 means the same. For logits, the share of samples, or of unpadded tokens, with
            the same top choice. For other outputs, the mean cosine.
        agreement_kind: "top-1" or "cosine".
        agreement_interval: its 95% confidence interval.
        divergence: the mean Kullback-Leibler divergence from the reference; None if not logits.
        output_error: the relative change of the output, in the Euclidean norm.
        speedup: the reference's time over the model's, as they take turns on the batches.
        model_params_before: all the reference's parameters, embeddings and biases too.
        model_params_after: all the model's.
        samples: how many the figures rest on.
        model_bytes_before: the memory that the reference's parameters take.
        model_bytes_after: the model's.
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

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return vars(self) | {"agreement_interval": list(self.agreement_interval)}

    def __repr__(self) -> str:
        return "\n".join(verdict_lines(self, "the reference", "samples"))


def _bytes(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e5 else f"{count / 1e3:.1f} kB"


def size_line(found: Any) -> str:
    """Of a Comparison or a Report."""
    before, after = found.model_params_before, found.model_params_after
    share = f" ({after / before:.1%})" if before else ""
    memory = f"{_bytes(found.model_bytes_before)} to {_bytes(found.model_bytes_after)}"
    return f"size:      {before:,} parameters to {after:,}{share}, in the whole model; {memory}"


def verdict_lines(found: Comparison, reference: str, samples: str) -> list[str]:
    low, high = found.agreement_interval
    if found.divergence is None:
        agreement = f"mean cosine {found.agreement:.3f} to the output of {reference}"
        interval, change = f"{low:.3f} to {high:.3f}", ""
    else:
        agreement = f"the same top choice as {reference} {found.agreement:.1%} of the time"
        interval, change = f"{low:.1%} to {high:.1%}", f"KL divergence {found.divergence:.3g}, "
    pace = "" if found.speedup >= 1 else ", so it is slower"
    return [
        size_line(found),
        f"speed:     {found.speedup:.2f} times that of {reference}{pace}",
        f"agreement: {agreement} (95% interval {interval})",
        f"change:    {change}relative change of the output {found.output_error:.3g}",
        f"measured on {found.samples:,} {samples}",
    ]
