"""Random architectures."""

import math

import torch
from hypothesis import assume
from hypothesis import strategies as st

import torchbutterfly as tb

seeds = st.integers(0, 2**31)
exact_dtypes = st.sampled_from([torch.float, torch.double, torch.cfloat, torch.cdouble])


def _divisors(n):
    return [k for k in range(1, n + 1) if n % k == 0]


@st.composite
def chains(draw, depths=(1, 4), widest=12, limit=400):
    """Any patterns whose sizes fit, chainable or not."""
    size = draw(st.integers(1, 4)) * draw(st.integers(1, widest)) * draw(st.integers(1, 4))
    patterns = []
    for _ in range(draw(st.integers(*depths))):
        a = draw(st.sampled_from(_divisors(size)))
        d = draw(st.sampled_from(_divisors(size // a)))
        c = draw(st.integers(1, max(1, min(widest, limit // (a * d)))))
        patterns.append((a, size // (a * d), c, d))
        size = a * c * d
    return tb.Architecture(patterns)


@st.composite
def chainable(draw, depths=(1, 4)):
    """Redundant or not, and with a product that may be block diagonal or interleaved."""
    depth = draw(st.integers(*depths))
    sizes = st.lists(st.integers(1, 4), min_size=depth, max_size=depth)
    rows, cols = draw(sizes), draw(sizes)
    ranks = draw(st.lists(st.integers(1, 3), min_size=depth - 1, max_size=depth - 1))
    a, d = draw(st.sampled_from([(1, 1), (1, 1), (2, 1), (1, 3), (2, 2)]))
    assume(max(math.prod(rows), math.prod(cols)) * a * d <= 200)
    whole = tb.Architecture.from_factors(rows, cols, ranks)
    return tb.Architecture([(a * p.a, p.b, p.c, d * p.d) for p in whole])


def orders(architecture):
    points = st.permutations(range(1, len(architecture)))
    return st.sampled_from(["left_to_right", "right_to_left", "balanced"]) | points
