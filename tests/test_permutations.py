"""Finding the orders of a shuffled matrix."""

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from reference import dense, error_of, random_factors, split_errors
from strategies import chainable, exact_dtypes, seeds

import torchbutterfly as tb
from torchbutterfly import Architecture

pytestmark = pytest.mark.usefixtures("two_threads")


def shuffled(matrix):
    return matrix[torch.randperm(matrix.shape[0])][:, torch.randperm(matrix.shape[1])]


def error_after_search(matrix, architecture):
    rows, cols = tb.find_permutations(matrix, architecture)
    found = tb.factorize(matrix, architecture, rows=rows, cols=cols)
    return error_of(found, matrix) / float(matrix.norm())


def orthogonal(architecture):
    blocks = [torch.randn(a, d, b, c, dtype=torch.double) for a, b, c, d in architecture]
    return dense([torch.linalg.qr(x).Q.permute(0, 2, 3, 1) for x in blocks])


DYADIC = Architecture.square_dyadic(64)
RADICES = [2, 3, 4, 5]
EXACT = {
    "DFT": (DYADIC, lambda _: torch.from_numpy(scipy.linalg.dft(64))),
    "DFT as Monarch": (
        Architecture.monarch(144, 144, (12, 12)),
        lambda _: torch.from_numpy(scipy.linalg.dft(144)),
    ),
    "mixed radices": (
        Architecture.from_factors(RADICES, RADICES, [1] * 3),
        lambda _: torch.from_numpy(scipy.linalg.dft(120)),
    ),
    "Hadamard": (DYADIC, lambda _: torch.from_numpy(scipy.linalg.hadamard(64, float))),
    "orthogonal": (DYADIC, orthogonal),
    "Gaussian": (DYADIC, None),
    "transposed": (DYADIC.T, None),
    "Monarch of rank 3": (Architecture.monarch(96, 60, (6, 4), 3), None),
    "ranks 2": (Architecture.from_factors([4, 3, 6], [6, 4, 4], [2, 2]), None),
    "several dense parts": (Architecture([(2, 4, 4, 12), (8, 4, 4, 3)]), None),
    "one factor": (Architecture([(3, 4, 5, 2)]), None),
}


@pytest.mark.parametrize("name", EXACT)
def test_an_exact_matrix_comes_back(name):
    architecture, make = EXACT[name]
    matrix = shuffled(make(architecture) if make else dense(random_factors(architecture)))
    assert error_of(tb.factorize(matrix, architecture), matrix) > 0.3 * matrix.norm()
    assert error_after_search(matrix, architecture) < 1e-12


@pytest.mark.parametrize("dtype", [torch.float, torch.cfloat])
def test_noise_costs_no_more_than_in_the_true_order(dtype):
    noise = torch.randn(64, 64, dtype=dtype)
    matrix = (orthogonal(DYADIC) + 0.01 * 8 * noise / noise.norm()).to(dtype)
    true = error_of(tb.factorize(matrix, DYADIC), matrix) / float(matrix.norm())
    assert error_after_search(shuffled(matrix), DYADIC) < 1.1 * true


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_and_padding(scale):
    architecture = Architecture.monarch(36, 36, (6, 6))
    matrix = shuffled(dense(random_factors(architecture)))
    rows, cols = tb.find_permutations(matrix * scale, architecture)
    placed = matrix[rows.argsort()][:, cols.argsort()]
    assert max(split_errors(placed, architecture)) < 1e-12
    rows, cols = tb.find_permutations(matrix[:33, :35] * scale, architecture)
    assert (len(rows.unique()), len(cols.unique())) == (33, 35)


@settings(max_examples=25)
@given(chainable(depths=(1, 3)), exact_dtypes, seeds)
def test_never_worse_and_always_the_same(architecture, dtype, seed):
    torch.manual_seed(seed)
    exact = dense(random_factors(architecture, dtype)).to(dtype)
    matrix = exact + (seed % 3) * torch.randn_like(exact) / 4
    matrix[0] = 0
    state = torch.get_rng_state()
    rows, cols = tb.find_permutations(matrix, architecture)
    assert torch.equal(state, torch.get_rng_state())
    assert [sorted(x.tolist()) for x in (rows, cols)] == [list(range(n)) for n in matrix.shape]
    found = tb.factorize(matrix, architecture, rows=rows, cols=cols)
    assert error_of(found, matrix) <= error_of(tb.factorize(matrix, architecture), matrix) + 1e-12
    if seed % 4 == 0:
        assert torch.equal(rows, tb.find_permutations(matrix, architecture)[0])


@pytest.mark.parametrize(
    ("matrix", "architecture", "message"),
    [
        (torch.ones(8, 8), Architecture.kaleidoscope(8), "chainable"),
        (torch.ones(9, 8), Architecture.square_dyadic(8), "at least as large"),
        (torch.full((8, 8), torch.nan), Architecture.square_dyadic(8), "finite"),
        (torch.ones(8, 8), Architecture.square_dyadic(2**20), "at most 4096"),
        (np.ones((8, 8)), Architecture.square_dyadic(8), "as_tensor"),
    ],
)
def test_refusals(matrix, architecture, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.find_permutations(matrix, architecture)
