"""What a good agreement may hide."""

from __future__ import annotations

from torchbutterfly._evaluate.tasks.scores import Scores

POOR_AGREEMENT = 0.8
# Of the way from a constant answer's agreement to 1, a model must get this far.
_LEAST_GAIN = 0.5
_LARGE_DIVERGENCE = 0.5
_CONSTANT = 1 - 1e-6


def agreement_needed(asked: float, baseline: float) -> float:
    """More than was asked for, if a model that barely tells samples apart would reach that."""
    if baseline >= _CONSTANT:
        return asked
    return max(asked, baseline + min(asked, _LEAST_GAIN) * (1 - baseline))


def doubts(scores: Scores, parts: dict[str, Scores]) -> tuple[str, ...]:
    agreement, baseline, found = scores.agreement, scores.baseline, []
    if (least := scores.interval[0]) < POOR_AGREEMENT <= agreement:
        found.append(
            f"too few samples ({scores.samples}) were judged to rule out an agreement as low as "
            f"{least:.2f}"
        )
    if (divergence := scores.divergence or 0) > _LARGE_DIVERGENCE:
        found.append(
            f"the KL divergence of {divergence:.2g} is large: the probabilities have changed"
        )
    if baseline >= _CONSTANT and scores.samples > 1:
        found.append("every sample gets the same answer, so a constant would agree as well")
    elif 0 < baseline < _CONSTANT and agreement < baseline + _LEAST_GAIN * (1 - baseline):
        found.append(
            f"a constant answer would have an agreement of {baseline:.3f}, beside this model's "
            f"{agreement:.3f}: it has lost most of what tells samples apart"
        )
    found += [
        f"the result {name[1:]!r}, judged alone as {part.task.name}, has an agreement of only "
        f"{part.agreement:.3f}, where a constant answer has {part.baseline:.3f}"
        for name, part in parts.items()
        if part.agreement < agreement_needed(POOR_AGREEMENT, part.baseline)
    ]
    return (*found, *scores.losses())
