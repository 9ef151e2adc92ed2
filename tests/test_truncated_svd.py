"""One split on hard spectra, against LAPACK's SVD in double precision."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import wide
from strategies import exact_dtypes, seeds

import torchbutterfly as tb

SPECTRA = {
    "flat": lambda k, rank: torch.ones_like(k),
    "graded": lambda k, rank: 10 ** (-k / 2),
    "steep": lambda k, rank: 10 ** (-3 * k),
    "clustered": lambda k, rank: 1 + 1e-7 * k,
    "repeated": lambda k, rank: 0.5 ** (k // 3),
    "deficient": lambda k, rank: (k < rank / 2).double(),
    "exact": lambda k, rank: (k < rank) * 1e-2**k,
    "spiked": lambda k, rank: torch.where(k == 0, 1.0, 1e-4 / (1 + k)),
    "slow": lambda k, rank: 1 / (1 + k) ** 0.5,
    "zero": lambda k, rank: 0 * k,
}


def check(grid, height, width, rank, spectrum, dtype, scale):
    size, precise = min(height, width), wide(torch.ones((), dtype=dtype)).dtype
    u, v = (
        torch.linalg.qr(torch.randn(grid, grid, n, size, dtype=precise))[0] for n in (height, width)
    )
    blocks = (u * SPECTRA[spectrum](torch.arange(size).double(), rank) @ v.mH * scale).to(dtype)
    matrix = blocks.permute(2, 0, 1, 3).reshape(grid * height, grid * width)
    found = tb.factorize(matrix, tb.Architecture.monarch(*matrix.shape, (grid, grid), rank))
    certificate = tb.certify(matrix, found)

    values = torch.linalg.svdvals(wide(blocks) / scale)
    best, norm = float(values[..., rank:].norm()), float(values.norm())
    error = float((found.to(precise).to_dense() / scale - wide(matrix) / scale).norm())
    slack = (1e-13 if dtype == precise else 3e-6) * norm
    assert error <= 1.0001 * best + slack
    assert (
        0.9999 * best - max(slack, 1e-12 * norm)
        <= certificate.lower_bound / scale
        <= best + 1e-15 * norm
    )
    assert certificate.error <= certificate.upper_bound


@settings(max_examples=300)
@given(
    grid=st.integers(1, 3),
    sides=st.tuples(*[st.integers(1, 9) | st.integers(10, 70)] * 2),
    rank=st.integers(1, 4) | st.integers(5, 30),
    spectrum=st.sampled_from(list(SPECTRA)),
    dtype=exact_dtypes,
    power=st.sampled_from([0, 0, -100, 120]),
    seed=seeds,
)
def test_small_blocks(grid, sides, rank, spectrum, dtype, power, seed):
    torch.manual_seed(seed)
    scale = 2.0 ** (power * (8 if dtype in (torch.double, torch.cdouble) else 1))
    check(grid, *sides, rank, spectrum, dtype, scale)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("dtype", [torch.float, torch.cdouble])
@pytest.mark.parametrize("sides", [(150, 330), (330, 270)])
def test_large_blocks(sides, dtype, spectrum):
    check(1, *sides, 40, spectrum, dtype, 1.0)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("dtype", [torch.float, torch.cfloat, torch.double])
def test_large_blocks_of_low_rank(dtype, spectrum):
    check(1, 450, 400, 3, spectrum, dtype, 2.0**-70)


def test_a_large_block_with_no_spectral_gap():
    matrix = torch.randn(1000, 900)
    found = tb.factorize(matrix, tb.Architecture.low_rank(1000, 900, 2))
    best = float(torch.linalg.svdvals(matrix.double())[2:].norm())
    assert float((found.to_dense() - matrix).double().norm()) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("dtype", [torch.double, torch.cdouble])
def test_the_bounds_enclose_an_error_that_the_gram_matrix_blurs(dtype):
    chain = tb.Architecture.low_rank(2, 2, 1)
    for _ in range(300):
        u, v = torch.linalg.qr(torch.randn(2, 2, 2, dtype=dtype))[0]
        matrix = u * torch.tensor([1, 3.5e-4], dtype=torch.double) @ v
        certificate = tb.certify(matrix, tb.factorize(matrix, chain))
        assert certificate.lower_bound <= 3.5e-4 <= certificate.upper_bound
        assert certificate.error <= certificate.upper_bound


def test_the_upper_bound_covers_near_ties_in_a_large_float32_block():
    chain = tb.Architecture.low_rank(300, 300, 20)
    # The least tail for which a float32 Gram matrix is used, and so the most that it costs.
    values = 0.0379 * torch.linspace(1.005, 1, 300, dtype=torch.double)
    values[0] = 1
    for _ in range(40):
        u, v = torch.linalg.qr(torch.randn(2, 300, 300, dtype=torch.double))[0]
        matrix = (u * values @ v).float()
        certificate = tb.certify(matrix, tb.factorize(matrix, chain))
        assert certificate.error <= certificate.upper_bound <= 1.0002 * values[20:].norm()
