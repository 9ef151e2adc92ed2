"""Chooses which sizes to fit. Each fit corrects the forecast that picks the next."""

from __future__ import annotations

import bisect
import dataclasses
import math
from collections.abc import Iterator

from torchbutterfly._compress.allocate.costs import Time
from torchbutterfly._compress.allocate.plan import Planner
from torchbutterfly._compress.pipeline import fit, measure
from torchbutterfly._compress.settings import Effort
from torchbutterfly._compress.sizing import rough_fit
from torchbutterfly._optimize.candidates import Candidate, Workshop
from torchbutterfly._optimize.loss import Loss

# As shares of the dense layers' time: the rough fit's size, and the largest that is worth a fit.
_ROUGH_SHARE, _LARGEST_SHARE = 0.4, 0.9
# A fit aims at this share of the loss that is allowed, and must promise to save this much time.
_AIM, _WORTH_A_FIT = 0.85, 0.08
_MOST_FITS = 3
# A loss that is too small to see says little of how far to go, and a fit far too small tells
# nothing. So the first full fit and the later ones keep these shares of the last size that passed,
# where one point is allowed. A looser goal takes longer steps.
_FIRST_STEP, _LATER_STEP = 0.5, 0.7
# A size that seems to lose nothing, with no known error, is taken to lose this share of the limit.
_UNSEEN_SHARE = 0.1
_SIZES = 400


def compressed(
    workshop: Workshop, effort: Effort, uncompressed: Candidate, allowed: float
) -> Iterator[Candidate]:
    """A rough fit, and then a few full ones that close in on the loss that is `allowed`.

    The loss is taken to be that of the `uncompressed` model, and a multiple of the planned loss.
    """
    work, runtime = workshop.work, workshop.runtime
    rounding = uncompressed.is_rounded, uncompressed.has_fixed_ranges
    # At equal time low rank beats shared bases, and it needs no refinement.
    effort = dataclasses.replace(effort, sweeps=0)
    measured = measure(work, effort)
    costs = Time(runtime.portable, runtime.prices, workshop.tokens(), workshop.batch_size)
    planner = Planner(measured, measured.saliencies, costs)
    step = (planner.most - planner.least) / _SIZES
    base = max(uncompressed.loss.points, 0)

    size = round(_ROUGH_SHARE * _SIZES)
    fits, left = rough_fit(work, measured, planner.plan(planner.least + size * step))
    yield (candidate := workshop.make(fits, *rounding))
    failed, passed = (
        -1,
        size if candidate.loss.points <= allowed else round(_LARGEST_SHARE * _SIZES),
    )
    has_passed = passed == size

    def planned(size: int) -> float:
        return max(planner.loss(planner.least + size * step), 1e-30)

    def lost(loss: Loss) -> float:
        return max(loss.points - base, loss.error / 2) or _UNSEEN_SHARE * (allowed - base)

    # Sums over all the fits so far, which are steadier than one fit's few changed answers.
    all_lost, all_planned = left * lost(candidate.loss), planned(size)
    scale = all_lost / all_planned
    for attempt in range(_MOST_FITS):
        # The last try is the last chance to beat the uncompressed model.
        is_last_chance = attempt == _MOST_FITS - 1 and not has_passed
        aim = (allowed - base) * _AIM / (1 + is_last_chance) / scale
        size = bisect.bisect_left(range(passed), -aim, failed + 1, key=lambda x: -planned(x))
        if has_passed:
            share = (_LATER_STEP if attempt else _FIRST_STEP) ** math.sqrt(allowed)
            size = max(size, round(passed * share))
        if failed >= 0:
            size = max(size, round(failed * (1 + _WORTH_A_FIT)))
        if size >= passed * (1 - _WORTH_A_FIT * has_passed):
            return
        fits = fit(work, measured, planner.plan(planner.least + size * step), effort)
        candidate = workshop.make(fits, *rounding)
        all_lost += lost(candidate.loss)
        all_planned += planned(size)
        points = candidate.loss.nearest_to(base + all_lost / all_planned * planned(size))
        candidate.loss = candidate.loss._replace(points=points)
        yield candidate
        scale = lost(candidate.loss) / planned(size)
        if points <= allowed:
            passed, has_passed = size, True
        else:
            failed = size
