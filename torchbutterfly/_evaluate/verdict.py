"""What is refused, and what a user is warned of, once a changed model has been judged."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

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


def _sentences(parts: Iterable[str]) -> str | None:
    first, *others = *parts, ""
    return ". ".join([first, *(x[0].upper() + x[1:] for x in others if x)]) or None


def _doubts(found: Comparison, model: str, reference: str, remedy: str) -> list[str]:
    poor = f"the {model} model's agreement with the {reference} one is only {found.agreement:.2f}"
    doubts = [poor] * (found.agreement < POOR_AGREEMENT) + list(found.doubts)
    return [*doubts, remedy] if doubts else []


def _slowness(found: Comparison, is_slower: bool) -> list[str]:
    return is_slower * [
        f"the model is slower than before, at {found.speedup:.2f} times the speed: these layers "
        "are too small to gain here, or its time goes to others"
    ]


def _unreached(skipped: Mapping[str, str]) -> list[str]:
    names = [name for name, reason in skipped.items() if reason == NEVER_REACHED]
    return bool(names) * [
        f"calibration never reached {some_of(names)}, so what inputs that do would lose is not "
        "known: add such samples if you will have any"
    ]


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
    parts = []
    if found is not None:
        parts += _doubts(found, "compressed", "dense", _COMPRESS_AGAIN)
        parts += _slowness(found, is_slower)
    return _sentences(parts + _unreached(skipped))


def after_quantize(
    found: Comparison | None, is_slower: bool, skipped: Mapping[str, str]
) -> str | None:
    parts = [] if found is None else _doubts(found, "quantized", "float", _QUANTIZE_AGAIN)
    parts += [] if found is None else _slowness(found, is_slower)
    return _sentences(parts + _unreached(skipped))
