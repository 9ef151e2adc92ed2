"""Inverses, the DCT, and SciPy's solvers."""

import numpy as np
import pytest
import scipy.fft
import torch
from hypothesis import given
from reference import dense, dense_of, random_factors, relative
from scipy.sparse.linalg import gmres, svds
from strategies import chains, exact_dtypes, seeds
from torch.autograd import gradcheck

import torchbutterfly as tb


def invertible(patterns, dtype=torch.double):
    factors = random_factors(patterns, dtype)
    return [x + 4 * torch.eye(x.shape[1])[:, :, None] for x in factors]


@given(chains(depths=(1, 1)), exact_dtypes, seeds)
def test_solve_and_inverse(one, dtype, seed):
    torch.manual_seed(seed)
    ((a, b, _, d),) = one
    size = a * b * d
    factors = invertible([(a, b, b, d), (b, d, d, a), (d, a, a, b)][: 1 + seed % 3], dtype)
    matrix = tb.ButterflyMatrix(
        factors, torch.randperm(size), torch.randperm(size) if seed % 2 else None
    )
    expected, y = torch.linalg.inv(dense_of(matrix)), torch.randn(2, size, 3, dtype=dtype)
    tolerance = 100 * torch.finfo(dtype).eps
    assert relative(dense_of(matrix.inverse()), expected) < tolerance
    for part in (y, y[0, :, 0]):
        assert relative(matrix.solve(part), expected @ part.to(expected.dtype)) < tolerance


@pytest.mark.parametrize("dtype", [torch.double, torch.cdouble])
def test_solve_is_differentiable(dtype):
    inputs = [*invertible([(1, 2, 2, 3), (2, 3, 3, 1)], dtype), torch.randn(6, dtype=dtype)]
    inputs = [x.requires_grad_() for x in inputs]
    assert gradcheck(lambda *x: tb.ButterflyMatrix(x[:2]).solve(x[2]), inputs)


def test_what_has_no_inverse_says_why():
    with pytest.raises(ValueError, match="factor 1 has blocks of 2 by 3"):
        tb.ButterflyMatrix(random_factors([(1, 2, 3, 1), (1, 3, 2, 1)])).inverse()
    for rows in ([0, 1], [0, 1, -1]):
        with pytest.raises(ValueError, match="pads or drops"):
            tb.ButterflyMatrix(invertible([(1, 3, 3, 1)]), rows).inverse()
    for dtype in (torch.float, torch.double):
        nearly = torch.arange(1, 10, dtype=dtype).view(3, 3) / 10
        for block in (0 * nearly, nearly, torch.nan * nearly):
            factors = invertible([(1, 6, 6, 1), (2, 3, 3, 1)], dtype)
            factors[1][1, :, :, 0] = block
            with pytest.raises(torch.linalg.LinAlgError, match="block 2 of factor 2"):
                tb.ButterflyMatrix(factors).solve(torch.ones(6, dtype=dtype))


def test_badly_scaled_is_not_singular():
    block = torch.tensor([[1e-12, 2e-12], [1.0, 1.0]])
    for one in (block, block.T):
        found = tb.ButterflyMatrix([one[None, :, :, None]]).inverse().to_dense()
        torch.testing.assert_close(found, torch.linalg.inv(one.double()).float())


@pytest.mark.parametrize("n", [1, 2, 3, 7, 12, 45, 64, 210])
def test_the_dct_is_scipys(n):
    matrix = tb.transforms.dct(n, dtype=torch.double)
    expected = scipy.fft.dct(np.eye(n), axis=0, norm="ortho")
    assert relative(dense_of(matrix), torch.from_numpy(expected)) < 1e-14
    assert set(matrix.architecture.ranks) <= {2}
    assert tb.transforms.dct(n).dtype == torch.float


def test_a_large_dct():
    x = torch.randn(2**16, dtype=torch.double)
    expected = torch.from_numpy(scipy.fft.dct(x.numpy(), norm="ortho"))
    assert relative(tb.transforms.dct(2**16, dtype=torch.double) @ x, expected) < 1e-14


@pytest.mark.parametrize("dtype", [torch.float, torch.double, torch.cdouble])
def test_scipy_solves_and_decomposes(dtype):
    factors = [x.requires_grad_() for x in invertible([(1, 4, 4, 5), (4, 5, 5, 1)], dtype)]
    rows = torch.randperm(20)
    operator = tb.interop.to_scipy(tb.ButterflyMatrix(factors, rows))
    expected = dense(factors, rows).detach().numpy()
    y = np.arange(20) + 1j
    np.testing.assert_allclose(operator.H @ y, expected.conj().T @ y)
    np.testing.assert_allclose(
        operator @ np.eye(20, dtype=int)[::-1], expected[:, ::-1], atol=1e-12
    )
    np.testing.assert_allclose(
        gmres(operator, y, atol=0)[0], np.linalg.solve(expected, y), atol=1e-3
    )
    found = svds(operator, 2, return_singular_vectors=False)
    np.testing.assert_allclose(sorted(found), np.linalg.svd(expected)[1][1::-1], rtol=1e-4)
