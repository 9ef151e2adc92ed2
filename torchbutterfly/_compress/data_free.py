"""Compression from the weights alone."""

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from torchbutterfly._architecture import Architecture
from torchbutterfly._certificate import bounds
from torchbutterfly._compress import budget, families
from torchbutterfly._compress.fit import Fit, Outcome
from torchbutterfly._compress.processes import Processes
from torchbutterfly._compress.units.channels import widened
from torchbutterfly._factorize import factorize
from torchbutterfly._models.sites import Site

_SWEEPS = 20
# Up to this many weights, a layer takes one thread about a second.
_SHORT_SIZE = 1 << 22
# How far a split may be from the optimum: by this factor, plus this share of the norm.
_EXCESS, _ROUNDING = 1.0001, 1e-5


def _norm(matrix: Tensor) -> float:
    """By rows first, because one long float32 sum loses digits."""
    return float(matrix.norm(dim=1).cpu().double().norm())


def least_error(site: Site, params: int) -> Fit:
    """At depth 2, a bound is the error that factorizing leaves, and costs less.

    Low rank is factorized at once all the same, because it usually wins.
    """
    weight = widened(site.matrix)
    low_rank, *monarchs = families.chainable(*site.shape, params)
    matrix = factorize(weight, low_rank)
    error = _norm(matrix.to_dense().sub_(weight)) / (_norm(weight) or math.nan)
    best, lower = low_rank, max(0.0, (error - _ROUNDING) / _EXCESS)
    for chain in monarchs:
        found = bounds(weight, chain)
        if found is not None and found.splits[0] < error * found.norm:
            best, error, lower = chain, found.splits[0] / found.norm, found.lower / found.norm
    matrix = matrix if best is low_rank else factorize(weight, best)
    # Where rounding would show in these figures, the report measures its own.
    are_exact = weight.dtype == site.matrix.dtype and error > 1000 * _ROUNDING
    return Fit(matrix, site.bias, None, (error, lower) if are_exact else None)


def as_given(site: Site, architecture: Architecture) -> Fit:
    is_solved = architecture.is_chainable or len(architecture) <= 2
    return Fit(factorize(site.matrix, architecture, refine=0 if is_solved else _SWEEPS), site.bias)


def fit_without_data(
    sites: Sequence[Site], keep: float, given: Mapping[Site, Architecture], processes: Processes
) -> Outcome:
    if given:
        fits = processes.map(lambda site: as_given(site, given[site]), sites, "factorizing")
        return Outcome(dict(zip(sites, fits, strict=True)))
    shares = budget.evenly(sites, keep)
    chosen = [site for site in sites if shares[site] < site.size]
    are_short = all(site.size <= _SHORT_SIZE and site.matrix.is_cpu for site in chosen)
    fits = processes.map(
        lambda s: least_error(s, shares[s]), chosen, "factorizing", are_short=are_short
    )
    reason = "it is narrow, so factors would lose much and save little"
    return Outcome(
        dict(zip(chosen, fits, strict=True)),
        {site: reason for site in sites if shares[site] >= site.size},
    )
