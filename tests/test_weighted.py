"""Weighted norms and refinement."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, dense_of, random_factors, relative, split_errors, support, wide
from strategies import chainable, chains, seeds

import torchbutterfly as tb
from torchbutterfly import Architecture


def covariance(size, dtype=torch.double, samples=None):
    x = torch.randn(samples or 3 * size, size, dtype=dtype) * torch.logspace(0, -1, size)
    return x.mH @ x


def objective(matrix, found, output_cov, input_cov):
    error = wide(matrix) - dense_of(found)
    return float((wide(output_cov) @ error @ wide(input_cov) @ error.mH).trace().real)


def objectives_after(sweeps, matrix, chain, g, h):
    return [
        objective(matrix, tb.factorize(matrix, chain, output_cov=g, input_cov=h, refine=n), g, h)
        for n in sweeps
    ]


@given(chainable(depths=(2, 4)), st.sampled_from([torch.double, torch.cdouble]), seeds)
def test_the_guarantee_holds_in_the_norm_of_the_diagonal_blocks(chain, dtype, seed):
    torch.manual_seed(seed)
    matrix = torch.randn(chain.shape, dtype=dtype)
    g, h = (covariance(size, dtype) for size in chain.shape)
    found = tb.factorize(matrix, chain, output_cov=g, input_cov=h)
    (a, b, _, d), last = chain[0], chain[-1]
    g, h = g * support([(a, b, b, d)]), h * support([(last.a, last.c, last.c, last.d)])
    splits = split_errors(torch.linalg.cholesky(g).mH @ matrix @ torch.linalg.cholesky(h), chain)
    error, slack = math.sqrt(abs(objective(matrix, found, g, h))), 1e-6 * float(g.norm() * h.norm())
    assert max(splits) - slack <= error <= math.hypot(*splits) + slack


@pytest.mark.parametrize("sweeps", [0, 8])
@pytest.mark.parametrize("samples", [1, 5])
def test_singular_covariances_and_dead_channels(samples, sweeps):
    matrix, chain = torch.randn(32, 48), Architecture.monarch(32, 48, (2, 2), 3)
    g, h = covariance(32, torch.float, samples), covariance(48, torch.float, samples)
    h[:30], h[:, :30] = 0, 0
    found = tb.factorize(matrix, chain, output_cov=g, input_cov=h, refine=sweeps)
    assert all(factor.isfinite().all() for factor in found.factors)
    assert objective(matrix, found, g, h) < 0.5 * objective(
        matrix, tb.factorize(matrix, chain), g, h
    )


@given(
    chains(depths=(1, 3), widest=6, limit=60), st.sampled_from([torch.double, torch.cdouble]), seeds
)
def test_more_sweeps_never_raise_the_objective(chain, dtype, seed):
    torch.manual_seed(seed)
    matrix = torch.randn(chain.shape, dtype=dtype)
    g, h = (covariance(size, dtype) for size in chain.shape)
    values = objectives_after((0, 1, 8) if chain.is_chainable else (1, 8), matrix, chain, g, h)
    slack = 1e-8 * float(g.norm() * h.norm())
    assert all(later <= earlier + slack for earlier, later in itertools.pairwise(values))


@pytest.mark.parametrize(("dtype", "slack"), [(torch.float, 1e-4), (torch.cdouble, 1e-8)])
@pytest.mark.parametrize(
    "chain",
    [
        [(2, 1, 2, 2), (2, 2, 5, 2), (4, 5, 2, 1)],
        [(5, 2, 6, 1), (5, 3, 6, 2), (5, 12, 1, 1)],
        [(4, 1, 2, 1), (4, 2, 6, 1), (12, 1, 2, 2), (6, 8, 1, 1)],
    ],
)
def test_redundant_channels_do_not_undo_earlier_sweeps(chain, dtype, slack):
    for seed in range(20):
        torch.manual_seed(seed)
        matrix = torch.randn(Architecture(chain).shape, dtype=dtype)
        g, h = (covariance(size, dtype) for size in matrix.shape)
        first, last = objectives_after((1, 8), matrix, chain, g, h)
        assert last <= first + slack * float((g @ matrix @ h @ matrix.mH).trace().real)


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16])
def test_refinement_is_judged_after_rounding_to_16_bits(dtype):
    chain = Architecture.square_dyadic(16)
    for _ in range(20):
        matrix = dense(random_factors(chain)).to(dtype)
        g, h = (covariance(size, torch.float) for size in matrix.shape)
        start, refined = objectives_after((0, 8), matrix, chain, g, h)
        assert refined <= start * 1.0001


def test_refinement_hides_no_huge_error_behind_singular_covariances():
    chain = Architecture([(2, 2, 3, 36), (2, 9, 4, 12), (2, 12, 8, 4), (4, 8, 2, 2)])
    for _ in range(20):
        matrix = torch.randn(40, 7)
        g, h = (covariance(size, torch.float, samples=1) for size in matrix.shape)
        found = tb.factorize(matrix, chain, output_cov=g, input_cov=h, refine=8)
        assert relative(dense_of(found), matrix) < 1e3


def test_refinement_goes_on_after_a_step_along_a_null_space():
    chain = Architecture.monarch(64, 96, (4, 4), 2)
    for _ in range(10):
        matrix = torch.randn(61, 90)
        g, h = covariance(61, torch.float, samples=3), covariance(90, torch.float, samples=10)
        start, refined = objectives_after((0, 20), matrix, chain, g, h)
        assert refined < start / 100  # 30 equations in over a thousand unknowns


def test_refinement_reaches_the_least_squares_solution_and_stops():
    chain, matrix = [(2, 3, 4, 1)], torch.randn(6, 8, dtype=torch.double)
    g, h = covariance(6), covariance(8)
    free = support(chain).flatten()
    normal = torch.kron(g, h)
    values = torch.linalg.solve(normal[free][:, free], (normal @ matrix.flatten())[free])
    found = tb.factorize(matrix, chain, output_cov=g, input_cov=h, refine=10**9)
    assert relative(dense_of(found).flatten()[free], values) < 1e-2


def test_shared_bases_start_from_the_best_low_rank_and_improve():
    chain = Architecture.shared_bases(48, 48, (4, 4), 6)
    matrix = dense(random_factors(chain))
    start, refined = (
        relative(dense_of(tb.factorize(matrix, chain, refine=n)), matrix) for n in (0, 60)
    )
    assert start == pytest.approx(float(torch.linalg.svdvals(matrix)[6:].norm() / matrix.norm()))
    assert refined < start / 3
