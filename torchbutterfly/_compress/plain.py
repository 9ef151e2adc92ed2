"""Compression from the weights alone."""

from collections.abc import Mapping, Sequence

from torchbutterfly._architecture import Architecture
from torchbutterfly._certificate import bounds
from torchbutterfly._compress import budget, families
from torchbutterfly._compress.fit import Fit, Outcome
from torchbutterfly._compress.team import Team
from torchbutterfly._factorize import factorize
from torchbutterfly._models.sites import Site

SWEEPS = 20


def _least_error(site: Site, params: int) -> Fit:
    # At depth 2 the lower bound is the error that factorizing will leave.
    options = families.chainable(*site.shape, params)
    found = [(b, option) for option in options if (b := bounds(site.matrix, option)) is not None]
    best, architecture = min(found, key=lambda pair: pair[0].splits[0])
    figures = (best.splits[0] / best.norm, best.lower / best.norm) if best.norm > 0 else (0.0, 0.0)
    is_exact = site.matrix.dtype.itemsize > 2 and figures[0] > 1e-3  # else rounding shows
    return Fit(factorize(site.matrix, architecture), site.bias, None, figures if is_exact else None)


def _as_given(site: Site, architecture: Architecture) -> Fit:
    is_solved = architecture.is_chainable or len(architecture) <= 2
    return Fit(factorize(site.matrix, architecture, refine=0 if is_solved else SWEEPS), site.bias)


def fit_plainly(
    sites: Sequence[Site], keep: float, given: Mapping[Site, Architecture], team: Team
) -> Outcome:
    if given:
        fits = team.map(lambda site: _as_given(site, given[site]), sites, "factorizing")
        return Outcome(dict(zip(sites, fits, strict=True)))
    shares = budget.evenly(sites, keep)
    chosen = [site for site in sites if shares[site] < site.size]
    fits = team.map(lambda site: _least_error(site, shares[site]), chosen, "factorizing")
    reason = "it is narrow, so factors would lose much and save little"
    return Outcome(
        dict(zip(chosen, fits, strict=True)),
        {site: reason for site in sites if shares[site] >= site.size},
    )
