"""Judges the compressed model beside the dense one, on the samples that were kept for that."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from contextlib import nullcontext

from torch import nn

from torchbutterfly._compress.calibration.workspace import Workspace
from torchbutterfly._evaluate.compare import Contest, Size, run_contest
from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.scores import Scores
from torchbutterfly._models.surgery import Surgery

POOR_AGREEMENT = 0.8


def judged(
    work: Workspace, surgery: Surgery, swaps: Mapping[nn.Module, nn.Module], before: Size
) -> Comparison | None:
    """Once the layers are swapped. None if no samples could be kept aside."""
    processes, subject = work.processes, work.subject
    if not all(processes.gather(bool(work.splits.verdict))):
        return None
    with processes.together():
        contest = run_contest(
            lambda: nullcontext(subject.model),
            functools.partial(surgery.undone, swaps),
            subject.forward,
            processes.tracked(work.in_pieces(work.splits.verdict), "judging"),
            work.is_logits,
            work.batches,  # the verdict's own may be slivers, whose speed says little
        )
    contests = processes.gather(contest)
    scores = Scores.joined(part.scores for part in contests)
    joined = Contest(scores, [speedup for part in contests for speedup in part.speedups])
    return joined.comparison(before, Size.of(subject.model))


def advice(found: Comparison | None, min_agreement: float | None, is_changed: bool) -> str | None:
    """What the user should be warned of, if anything."""
    if min_agreement is not None and not is_changed:
        return (
            f"no smaller model reached min_agreement={min_agreement}, so the model is unchanged. "
            "Try a lower one, or more calibration samples"
        )
    if found is None:
        return None
    if found.agreement < POOR_AGREEMENT:
        return (
            f"the compressed model's agreement with the dense one is only {found.agreement:.2f}. "
            "Start again from the dense model with a larger keep or a min_agreement, give more "
            "calibration samples, or train this one with distill"
        )
    if min_agreement is not None and found.agreement < min_agreement:
        return (
            f"the model reached min_agreement={min_agreement} on the samples that chose its size, "
            f"but has {found.agreement:.3f} on others. More samples would narrow the gap"
        )
    return None
