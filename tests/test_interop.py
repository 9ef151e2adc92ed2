"""Other libraries' layouts, against the libraries themselves."""

import numpy as np
import peers
import pytest
import torch
from reference import dense_of, random_factors
from torch.testing import assert_close

import torchbutterfly as tb
from torchbutterfly import interop


@pytest.mark.parametrize(
    "maps", [(None, None), ([3, 1, 10], [7, 0, 2, 5]), ([-1, 11, -1], [7, -1, -1, 5])]
)
def test_to_lazylinop(maps):
    matrix = tb.ButterflyMatrix(
        random_factors(tb.Architecture.monarch(12, 8, (3, 2)), torch.cdouble), *maps
    )
    operator = interop.to_lazylinop(matrix)
    x, y = (torch.randn(size, 3, dtype=torch.cdouble) for size in matrix.shape[::-1])
    assert_close(operator @ x, dense_of(matrix) @ x)
    assert_close(operator.H @ y, dense_of(matrix).mH @ y)


def test_from_lazylinop():
    lazy = peers.lazylinop()
    fitted = lazy.ksd(
        np.random.default_rng(0).normal(size=(16, 16)), lazy.Chain.square_dyadic((16, 16))
    )
    for operator in (fitted, fitted.T, lazy.dft(16), lazy.dft(16).H):
        expected = operator @ np.eye(16, dtype=operator.ks_values[0].dtype)
        assert_close(dense_of(interop.from_lazylinop(operator)), torch.tensor(expected))


def test_from_btt():
    m1, m0, n0, n1, rank = 2, 3, 4, 5, 6
    first, second, x = (
        torch.randn(m1, m0, n0, rank),
        torch.randn(n0, m1, rank, n1),
        torch.randn(m1, m0),
    )
    expected = torch.einsum("ab,abcr,card->cd", x, first, second).flatten()
    assert_close(interop.from_btt(first.flatten(2), second.flatten(1, 2)) @ x.flatten(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: interop.from_lazylinop(torch.ones(2, 2)), "ks_values"),
        (lambda: interop.from_twiddle(torch.ones(1, 1, 3, 2, 2, 2)), "log n"),
        (
            lambda: interop.from_monarch(torch.ones(2, 2, 2), torch.ones(2, 2, 2), shape=(5, 4)),
            "within",
        ),
        (lambda: interop.from_btt(torch.ones(2, 2, 2), torch.ones(2, 3, 2)), "cores"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
