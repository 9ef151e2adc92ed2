"""What is refused, and what a user is warned of, once a changed model has been judged."""

from __future__ import annotations

from collections.abc import Mapping

from torchbutterfly._evaluate.caveats import POOR_AGREEMENT, agreement_needed
from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.report import Report
from torchbutterfly._matrices.text import some_of
from torchbutterfly._model.selection import NEVER_REACHED

_COMPRESS_AGAIN = (
    "start again from the dense model with a larger keep or a min_agreement, give more "
    "calibration samples, or train this one with distill"
)
_QUANTIZE_AGAIN = (
    "start again with more samples, and exclude the layers whose weighted error is largest"
)
UNJUDGED = (
    "the compressed model's agreement was not measured, as its one calibration batch cannot be "
    "parted: pass at least two batches, or call compare"
)


class GoalMissed(ValueError):
    """The final model falls short of what the user asked for."""


def check_goal(
    found: Comparison | Report, min_agreement: float | None, keep: float | None = None
) -> None:
    """`keep` is the size that was judged, if a larger one can be suggested."""
    if min_agreement is None or found.agreement is None or found.agreement >= min_agreement:
        return
    size = "" if keep is None else f" above the {keep:.2f} that was tried"
    raise GoalMissed(
        f"the result misses min_agreement={min_agreement}: it has {found.agreement:.4f} on the "
        f"{found.samples:,} samples that had no part in choosing it, so it was discarded. Give "
        f"more calibration samples, or a keep{size}"
    )


def is_ruined(found: Comparison | Report) -> bool:
    """Whether it is surely nearer to the best constant answer than to its reference."""
    interval = found.agreement_interval
    return interval is not None and interval[1] < agreement_needed(0.5, found.baseline or 0)


def _warning(
    found: Comparison | None, is_slower: bool, skipped: Mapping[str, str], names: tuple[str, ...]
) -> str | None:
    """`names` are the words for the model, for its reference and for the remedy."""
    (model, reference, remedy), parts = names, []
    if found is not None and found.agreement < POOR_AGREEMENT:
        parts.append(
            f"the {model} model's agreement with the {reference} one is only {found.agreement:.2f}"
        )
    if found is not None and (parts or found.doubts):
        parts += [*found.doubts, remedy]
    if found is not None and is_slower:
        parts.append(
            f"the model is slower than before, at {found.speedup:.2f} times the speed: these "
            "layers are too small to gain here, or its time goes to others"
        )
    if unreached := [name for name, reason in skipped.items() if reason == NEVER_REACHED]:
        parts.append(
            f"calibration never reached {some_of(unreached)}, so what inputs that do would lose "
            "is not known: add such samples if you will have any"
        )
    return ". ".join(parts[:1] + [x[0].upper() + x[1:] for x in parts[1:]]) or None


def after_compress(
    found: Comparison | None,
    is_slower: bool,
    skipped: Mapping[str, str],
    min_agreement: float | None,
    is_changed: bool,
) -> str | None:
    if min_agreement is not None and not is_changed:
        return (
            f"no smaller model reached min_agreement={min_agreement} and stayed well above a "
            "constant answer, so the model is unchanged. Try a lower one, or more calibration "
            "samples"
        )
    return _warning(found, is_slower, skipped, ("compressed", "dense", _COMPRESS_AGAIN))


def after_quantize(
    found: Comparison | None, is_slower: bool, skipped: Mapping[str, str]
) -> str | None:
    return _warning(found, is_slower, skipped, ("quantized", "float", _QUANTIZE_AGAIN))
