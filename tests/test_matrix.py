import functools

import pytest
import scipy.linalg
import torch
from hypothesis import given
from reference import dense, dense_of, random_factors, relative
from strategies import chains, seeds
from torch.testing import assert_close

import torchbutterfly as tb


@given(chains(), seeds)
def test_it_acts_as_its_dense_form(chain, seed):
    torch.manual_seed(seed)
    factors = random_factors(chain, torch.cdouble)
    rows, cols = (torch.randperm(size)[: max(1, size - 1)] for size in chain.shape)
    matrix, expected = tb.ButterflyMatrix(factors, rows, cols), dense(factors, rows, cols)
    m, n = expected.shape
    assert (matrix.shape, matrix.architecture) == ((m, n), chain)
    assert_close(matrix.to_dense(), expected)
    assert_close(matrix.T.to_dense(), expected.T)
    assert_close(matrix.mH.to_dense(), expected.mH)
    for right, left in (((n,), (m,)), ((n, 3), (3, m)), ((2, n, 3), (2, 3, m))):
        x, y = torch.randn(right, dtype=torch.cdouble), torch.randn(left, dtype=torch.cdouble)
        assert_close(matrix @ x.conj(), expected @ x.conj())
        assert_close(y @ matrix, y @ expected)


def test_gradients_reach_the_factors():
    factors = [f.requires_grad_() for f in random_factors(tb.Architecture.monarch(6, 4, (2, 2)))]
    assert torch.autograd.gradcheck(lambda *f: tb.ButterflyMatrix(f).T.to_dense(), factors)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda f: tb.ButterflyMatrix([f[0], f[1].float()]), "convert it"),
        (lambda f: tb.ButterflyMatrix([f[0][0]]), r"\(a, b, c, d\)"),
        (lambda f: tb.ButterflyMatrix(f, rows=[0, 0]), "repeats"),
        (lambda f: tb.ButterflyMatrix(f, cols=[4]), "out of range"),
        (lambda f: tb.ButterflyMatrix(f, cols=[0.5]), "integer"),
        (lambda f: tb.ButterflyMatrix(f) @ torch.ones(3, 4), "x @ B.T"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        build(random_factors(tb.Architecture.monarch(6, 4, (2, 2))))


@pytest.mark.parametrize("n", [1, 2, 7, 12, 64, 90])
def test_dft(n):
    expected = torch.fft.fft(torch.eye(n, dtype=torch.cdouble), dim=0)
    assert_close(dense_of(tb.transforms.dft(n, dtype=torch.cdouble)), expected)


def test_a_dft_too_large_for_a_dense_matrix():
    x = torch.randn(2**18, dtype=torch.cfloat)
    assert relative(tb.transforms.dft(2**18) @ x, torch.fft.fft(x.cdouble())) < 1e-6


@pytest.mark.parametrize("n", [1, 2, 64])
def test_hadamard(n):
    assert tb.transforms.hadamard(n).to_dense().tolist() == scipy.linalg.hadamard(n).tolist()


def test_kronecker():
    cores = [torch.randn(shape, dtype=torch.double) for shape in ((2, 3), (4, 1), (3, 5))]
    assert_close(dense_of(tb.transforms.kronecker(cores)), functools.reduce(torch.kron, cores))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tb.transforms.hadamard(12), "power of two"),
        (lambda: tb.transforms.dft(1_000_003), "too large"),
        (lambda: tb.transforms.dft(0), "between 1 and"),
        (lambda: tb.transforms.kronecker([]), "one or more"),
    ],
)
def test_transforms_refuse_bad_sizes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
