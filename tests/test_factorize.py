"""The hierarchical algorithm: known answers, bounds and refusals."""

import math

import peers
import pytest
import scipy.linalg
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import (
    best_error,
    dense,
    dense_of,
    error_of,
    random_factors,
    relative,
    split_errors,
    support,
)
from strategies import chainable, chains, exact_dtypes, orders, seeds

import torchbutterfly as tb
from torchbutterfly import Architecture

pytestmark = pytest.mark.usefixtures("two_threads")


def rounding(dtype):
    return 1e-12 if dtype in (torch.double, torch.cdouble) else 1e-5


@pytest.mark.parametrize(
    "order", ["left_to_right", "right_to_left", "balanced", (3, 9, 1, 5, 2, 8, 4, 7, 6)]
)
def test_hadamard_is_exact_in_every_order(order):
    matrix = torch.tensor(scipy.linalg.hadamard(1024), dtype=torch.double)
    found = tb.factorize(matrix, Architecture.square_dyadic(1024), order=order)
    assert relative(found.to_dense(), matrix) < 1e-13


def test_the_dft_needs_its_bit_reversal():
    matrix, chain = (
        torch.fft.fft(torch.eye(64, dtype=torch.cdouble)),
        Architecture.square_dyadic(64),
    )
    reversal = [int(f"{index:06b}"[::-1], 2) for index in range(64)]
    # Its singular values tie, so rounding decides the second digit.
    assert relative(dense_of(tb.factorize(matrix, chain)), matrix) == pytest.approx(0.954, abs=0.02)
    assert relative(dense_of(tb.factorize(matrix, chain, cols=reversal)), matrix) < 1e-13
    assert tb.is_butterfly(matrix[:, reversal], chain)
    assert not tb.is_butterfly(matrix, chain)


def test_zero_rows_are_recovered():
    chain = Architecture.square_dyadic(8)
    matrix = torch.tensor([0.0, 1, 1, 1, 0, 1, 1, 1]).diag().double() @ support(chain).double()
    for order in ((1, 2), (2, 1)):
        assert error_of(tb.factorize(matrix, chain, order=order), matrix) < 1e-14


def test_the_noisy_experiment():
    chain = [(1, 128, 8, 8), (2, 8, 8, 4), (4, 8, 8, 2), (8, 8, 128, 1)]
    assert Architecture(chain).num_params == 17_408
    clean = tb.ButterflyMatrix([torch.rand(p, dtype=torch.double) for p in chain]).to_dense()
    noise = torch.randn_like(clean)
    matrix = clean + 0.1 * clean.norm() / noise.norm() * noise

    def error(**options):
        return relative(tb.factorize(matrix, chain, order=(2, 1, 3), **options).to_dense(), matrix)

    assert error() == pytest.approx(0.099, abs=1e-3)
    assert error(orthonormalize=False) == pytest.approx(0.108, abs=6e-3)
    assert error(refine=5) < error() < error(orthonormalize=False)


@settings(max_examples=150)
@given(chainable(depths=(2, 4)), exact_dtypes, st.booleans(), seeds, st.data())
def test_the_bounds_hold(chain, dtype, transpose, seed, data):
    torch.manual_seed(seed)
    chain = chain.T if transpose else chain
    order = data.draw(orders(chain))
    matrix = dense(random_factors(chain, dtype)).to(dtype)
    matrix += data.draw(st.sampled_from([0.01, 1])) * torch.randn_like(matrix)
    found = tb.factorize(matrix, chain, order=order)
    assert (found.architecture, found.dtype, found.shape) == (chain, dtype, matrix.shape)

    error, splits = error_of(found, matrix), split_errors(matrix, chain)
    slack = rounding(dtype) * float(matrix.norm())
    bound = math.hypot(*splits) if order in ("left_to_right", "right_to_left") else sum(splits)
    assert max(splits) - slack <= error <= bound + slack

    certificate = tb.certify(matrix, found, order=order)
    assert certificate.error == pytest.approx(error, rel=1e-6, abs=1e-12)
    assert certificate.split_errors == pytest.approx(splits, abs=slack)
    assert max(splits) - slack <= certificate.lower_bound <= max(splits) * (1 + 1e-14)
    assert certificate.error <= certificate.upper_bound <= bound + slack


def test_a_redundant_pair_in_a_transposed_chain_has_its_split_error():
    chain = Architecture([(1, 4, 3, 4), (1, 3, 1, 4), (1, 4, 4, 1)]).T
    matrix = torch.randn(chain.shape, dtype=torch.double)
    # Rank 1 and then rank 3, on every fourth column.
    values = torch.linalg.svdvals(matrix.view(4, 4, 4).permute(2, 0, 1))
    certificate = tb.certify(matrix, tb.factorize(matrix, chain))
    expected = [float(values[:, rank:].norm()) for rank in (1, 3)]
    assert certificate.split_errors == pytest.approx(expected)


@settings(max_examples=150)
@given(chainable(), exact_dtypes, st.sampled_from([0, 0.3, 0.7]), st.booleans(), seeds, st.data())
def test_products_are_recovered(chain, dtype, zeros, transpose, seed, data):
    torch.manual_seed(seed)
    chain = chain.T if transpose else chain
    factors = [f * (torch.rand(f.shape) >= zeros) for f in random_factors(chain, dtype)]
    matrix = dense(factors).to(dtype)
    found = tb.factorize(matrix, chain, order=data.draw(orders(chain)))
    assert error_of(found, matrix) <= rounding(dtype) * matrix.norm()
    assert tb.is_butterfly(matrix, chain)


@pytest.mark.parametrize("shape", [(96, 24), (24, 96)])
def test_rectangular_monarch_is_recovered(shape):
    chain = Architecture.monarch(*shape, (4, 3), 2)
    matrix = dense(random_factors(chain))
    assert relative(dense_of(tb.factorize(matrix, chain)), matrix) < 1e-13


@given(chains(depths=(2, 2)), exact_dtypes, seeds)
def test_any_pair_is_solved_optimally(chain, dtype, seed):
    torch.manual_seed(seed)
    matrix = torch.randn(chain.shape, dtype=dtype)
    found, best = tb.factorize(matrix, chain), split_errors(matrix, chain)[0]
    slack = rounding(dtype) * float(matrix.norm())
    assert error_of(found, matrix) == pytest.approx(best, abs=slack)
    assert tb.certify(matrix, found).lower_bound == pytest.approx(best, abs=slack)


@given(chainable(depths=(2, 4)), seeds)
def test_lazylinop_gets_the_same_error(chain, seed):
    assume(not chain.is_redundant and support(chain).all())
    torch.manual_seed(seed)
    matrix, lazy = torch.randn(chain.shape, dtype=torch.double), peers.lazylinop()
    theirs = lazy.ksd(matrix, lazy.Chain(list(map(tuple, chain))), order="l2r").ks_values
    assert error_of(tb.factorize(matrix, chain), matrix) == pytest.approx(
        float((dense(theirs) - matrix).norm()), rel=1e-9
    )


def test_padding_keeps_the_bounds():
    matrix, chain = torch.randn(13, 11, dtype=torch.double), Architecture.square_dyadic(16)
    found = tb.factorize(matrix, chain)
    certificate = tb.certify(matrix, found)
    assert found.shape == (13, 11)
    assert certificate.lower_bound <= error_of(found, matrix) <= certificate.upper_bound


def test_the_lower_bound_holds_for_a_padded_product():
    chain = Architecture.monarch(15, 15, (4, 4))
    exact = tb.ButterflyMatrix(random_factors(chain), torch.arange(15), torch.arange(15))
    assert tb.certify(exact.to_dense(), exact).lower_bound <= 1e-13


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16])
def test_half_precision_gets_balanced_factors(dtype):
    matrix = (1e4 * torch.rand(64, 64)).to(dtype)
    found = tb.factorize(matrix, Architecture.monarch(64, 64, (2, 2), 4))
    left, right = (float(factor.float().norm()) for factor in found.factors)
    assert (found.dtype, left) == (dtype, pytest.approx(right, rel=0.02))
    assert error_of(found, matrix) == pytest.approx(
        split_errors(matrix, found.architecture)[0], rel=0.01
    )


def test_results_repeat_and_leave_the_random_state_alone():
    matrix, state = torch.randn(64, 64), torch.get_rng_state()
    for chain, sweeps in ((Architecture.square_dyadic(64), 0), (Architecture.kaleidoscope(64), 2)):
        first, second = (tb.factorize(matrix, chain, refine=sweeps).factors for _ in range(2))
        assert all(map(torch.equal, first, second))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (torch.ones(8, 8).index_fill(0, torch.tensor(3), torch.nan), {}, "NaN at row 3"),
        (torch.ones(8, 8).index_fill(1, torch.tensor(5), -torch.inf), {}, "infinite.*column 5"),
        (torch.ones(9, 8), {}, r"shape \[9, 8\]"),
        (torch.ones(8), {}, "must be a matrix"),
        (torch.ones(8, 8).long(), {}, "floating-point"),
        (torch.ones(8, 8).numpy(), {}, "must be a tensor"),
        (torch.ones(8, 8), {"order": (1, 1)}, "order"),
        (torch.ones(8, 8), {"order": (0, 1)}, "order"),
        (torch.ones(8, 8), {"order": "sideways"}, "left_to_right"),
        (torch.ones(8, 8), {"refine": -1}, "refine"),
        (torch.ones(8, 8), {"rows": [0, 1]}, "one index for each"),
        (torch.ones(8, 8), {"input_cov": torch.ones(3, 3)}, "input_cov has shape"),
        (torch.ones(8, 8), {"output_cov": -torch.eye(8)}, "positive semi-definite"),
    ],
)
def test_bad_input_is_refused_by_name(matrix, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tb.factorize(matrix, Architecture.square_dyadic(8), **options)


def test_beyond_the_guarantee():
    matrix, chain = torch.randn(8, 8), Architecture.kaleidoscope(8)
    with pytest.raises(ValueError, match=r"does not divide.*refine="):
        tb.factorize(matrix, chain)
    certificate = tb.certify(matrix, tb.factorize(matrix, chain, refine=3))
    assert (certificate.lower_bound, certificate.upper_bound) == (None, None)


def test_fixed_supports_that_are_equal_or_disjoint():
    chain = Architecture.monarch(12, 9, (3, 3), 2)
    left, right = support(chain[:1])[torch.randperm(12)], support(chain[1:])[:, torch.randperm(9)]
    matrix = torch.randn(12, 9, dtype=torch.cdouble)
    x, y = pair = tb.factorize_fixed_support(matrix, left, right)
    assert pair.is_optimal
    assert not x[~left].any()
    assert not y[~right].any()
    assert float((matrix - x @ y).norm()) == pytest.approx(best_error(matrix, left, right))


def test_fixed_supports_that_overlap():
    matrix, lower = torch.randn(6, 6), torch.ones(6, 6).tril().bool()
    with pytest.warns(UserWarning, match="not proven optimal"):
        x, y = pair = tb.factorize_fixed_support(matrix, lower, lower.T)
    assert not pair.is_optimal
    assert (matrix - x @ y).norm() < matrix.norm()
    assert torch.equal(x, x.tril())
