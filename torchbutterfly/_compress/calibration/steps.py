"""Calibrated compression from start to end. docs/method.md gives the reasons."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from torchbutterfly._architecture import Architecture
from torchbutterfly._compress import budget
from torchbutterfly._compress.calibration import settings
from torchbutterfly._compress.calibration.judge import Judge
from torchbutterfly._compress.calibration.pipeline import fit_in_order
from torchbutterfly._compress.calibration.plan import Order, plan_within
from torchbutterfly._compress.calibration.workspace import Workspace
from torchbutterfly._compress.calibration.worth import measure_worth
from torchbutterfly._compress.fit import Fit, Outcome
from torchbutterfly._compress.menu import at_least, menu_of
from torchbutterfly._compress.units.channels import Cut
from torchbutterfly._models.sites import Site

# Trials cut about as deep as the result will, but within these shares.
_TRIAL_SHARES = (0.1, 0.5)
# A model nearer its dense size than this would be no faster.
_LARGEST_SHARE = 0.9
# The verdict comes from other samples than the choice, so the choice leaves room for chance.
_STANDARD_ERRORS = 1.5


def _outcome(work: Workspace, fits: dict[Site, Fit], reason: str) -> Outcome:
    return Outcome(fits, {s: reason for s in work.sensitivity if s not in fits}, work.unseen)


def _fitter(work: Workspace, trial_share: float) -> Callable[[int], dict[Site, Fit]]:
    """Measures once, for fits to any number of weights."""
    worths = measure_worth(work, min(max(trial_share, _TRIAL_SHARES[0]), _TRIAL_SHARES[1]))
    menus = [menu_of(worth) for worth in worths]
    sites = list(work.sensitivity)

    def fit(weights: int) -> dict[Site, Fit]:
        # What is fitted from its weights alone gets at least the size that it would get that way.
        even = budget.shares_of(sites, weights) if any(map(work.is_blind, sites)) else {}
        floors = [sum(even[s] for s in w.unit.sites if work.is_blind(s)) for w in worths]
        return fit_in_order(work, plan_within(weights, worths, list(map(at_least, menus, floors))))

    return fit


def fit_architectures(work: Workspace, given: Mapping[Site, Architecture], keep: float) -> Outcome:
    work.measure_gradients()
    budget.check_given({site: given[site] for site in work.sensitivity}, keep)
    plan = {site: Order(Cut.whole(site), given[site]) for site in work.sensitivity}
    return Outcome(fit_in_order(work, plan), left_out=work.unseen)


def fit_to_size(work: Workspace, keep: float) -> Outcome:
    work.measure_gradients()
    budget.check_room(list(work.sensitivity), keep)
    fits = _fitter(work, keep)(budget.budget_of(work.sensitivity, keep))
    return _outcome(work, fits, "the budget does the most good with this layer dense")


def fit_to_agreement(work: Workspace, agreement: float) -> Outcome:
    """Halves the range of sizes, on the scale of their square roots."""
    if not all(work.processes.gather(bool(work.splits.choosing and work.splits.verdict))):
        raise ValueError(
            "min_agreement needs separate samples to fit, to choose a size and to judge it: pass "
            "at least three calibration batches, and better some hundreds of samples"
        )
    work.measure_gradients()
    fit, judge = _fitter(work, 1), Judge(work, work.in_pieces(work.splits.choosing))
    sites = list(work.sensitivity)
    least, most = budget.least_weights(sites), budget.budget_of(sites, _LARGEST_SHARE)

    def attempt(root: float) -> dict[Site, Fit] | None:
        fits = fit(max(least, round(root**2)))
        scores = judge.scores({site: found.layer(site) for site, found in fits.items()})
        is_enough = scores.agreement - _STANDARD_ERRORS * scores.standard_error >= agreement
        return fits if is_enough else None

    low, high, best = least**0.5, max(least, most) ** 0.5, None
    for _ in range(settings.SEARCH_STEPS):
        middle = (low + high) / 2
        if (fits := attempt(middle)) is None:
            low = middle
        else:
            high, best = middle, fits
    if (best := best or attempt(high)) is None:
        return _outcome(work, {}, f"no smaller model reached min_agreement={agreement}")
    return _outcome(work, best, "the budget does the most good with this layer dense")
