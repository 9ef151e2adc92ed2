"""Matrices that can only be applied."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, dense_of, error_of, random_factors, relative
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from strategies import chainable, orders, seeds

import torchbutterfly as tb
from torchbutterfly import Architecture

MONARCH = Architecture.monarch(120, 120, (3, 4), 2)


class Applied:
    def __init__(self, matrix, counts=None):
        self._matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype
        self.counts = [] if counts is None else counts

    def __matmul__(self, x):
        self.counts.append(x.shape[1])
        product = self._matrix @ x
        x.zero_()
        return product

    @property
    def mH(self):
        return Applied(self._matrix.mH, self.counts)


@given(chainable(), st.sampled_from([torch.double, torch.cdouble]), st.data(), seeds)
def test_an_exact_chain_comes_back(architecture, dtype, data, seed):
    torch.manual_seed(seed)
    architecture = architecture.T if seed % 3 == 0 else architecture
    matrix = dense(random_factors(architecture, dtype))
    operator = aslinearoperator(matrix.numpy()) if seed % 2 else Applied(matrix)
    order, extra = data.draw(orders(architecture)), data.draw(st.sampled_from([0, 1, 8]))
    found = tb.factorize(operator, architecture, order=order, oversampling=extra)
    assert (found.architecture, found.dtype) == (architecture, dtype)
    assert relative(dense_of(found), matrix) < 1e-9


def test_few_products_and_the_same_result_on_every_run():
    architecture = Architecture.from_factors([8] * 4, [8] * 4, [2] * 3)
    chain = tb.ButterflyMatrix(random_factors(architecture))
    operator, state = Applied(chain), torch.get_rng_state()
    found = tb.factorize(operator, architecture)
    assert torch.equal(state, torch.get_rng_state())
    assert sum(operator.counts) <= 2 * 64 * 12 + 4
    x = torch.randn(4096, 3, dtype=torch.double)
    assert relative(found @ x, chain @ x) < 1e-10
    assert all(map(torch.equal, found.factors, tb.factorize(chain, architecture).factors))


@pytest.mark.parametrize("architecture", [MONARCH, Architecture.low_rank(120, 120, 5)])
def test_noise_costs_little_more_than_with_the_entries(architecture):
    matrix = dense(random_factors(architecture)) + 1e-3 * torch.randn(120, 120)
    best = error_of(tb.factorize(matrix, architecture), matrix)
    found = tb.factorize(Applied(matrix), architecture)
    assert error_of(found, matrix) < 1.4 * best
    assert (
        error_of(tb.factorize(Applied(matrix), architecture, oversampling=120), matrix)
        < 1.0001 * best
    )
    certificate = tb.certify(Applied(matrix), found)
    assert certificate.is_estimate
    assert "estimate" in str(certificate)
    assert certificate.upper_bound is None
    assert certificate.error == pytest.approx(error_of(found, matrix), rel=0.1)
    assert certificate.relative_error == pytest.approx(relative(dense_of(found), matrix), rel=0.2)
    assert not tb.certify(matrix, found).is_estimate


@pytest.mark.parametrize("scale", [0, 1e-150, 1e150])
def test_maps_padding_and_scale(scale):
    rows = torch.cat([torch.randperm(120), torch.tensor([-1])])
    matrix = dense(random_factors(MONARCH), rows)[:, :111]
    found = tb.factorize(Applied(matrix * scale), MONARCH, rows=rows)
    assert (dense_of(found) - matrix * scale).abs().max() <= 1e-10 * scale


def test_whole_numbers_and_functions_of_one_vector():
    ones = LinearOperator(
        (120, 120), lambda x: np.full(120, x.sum()), lambda y: np.full(120, y.sum()), dtype=int
    )
    assert relative(dense_of(tb.factorize(ones, MONARCH)), torch.ones(120, 120)) < 1e-12


def test_progress(capsys):
    tb.factorize(Applied(torch.eye(120)), MONARCH, progress=True)
    assert "applying the operator" in capsys.readouterr().err


def altered(**changes):
    operator = Applied(torch.randn(120, 120, dtype=torch.cdouble))
    vars(operator).update(changes)
    return operator


class WithoutAdjoint(Applied):
    mH = property()


class WithoutConjugate(Applied):
    mH = property(lambda self: Applied(self._matrix.T))


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (LinearOperator((120, 120), lambda x: x), {}, "no adjoint"),
        (WithoutAdjoint(torch.eye(120)), {}, "no adjoint"),
        (WithoutConjugate(1j * torch.eye(120)), {}, "conjugates"),
        (Applied(torch.eye(120) / 0), {}, "NaN or infinity"),
        (Applied(torch.eye(121)), {}, "at least as large"),
        (altered(shape=(100, 120)), {}, "must have shape"),
        (altered(shape=(120,)), {}, "2 integers"),
        (altered(), {"refine": 3}, "need the entries"),
        (altered(), {"oversampling": -1}, "oversampling"),
        (altered(), {"order": [2]}, "order"),
        (altered(), {"rows": [0, 1]}, "one for each"),
        (LinearOperator((120, 120), lambda x: 1j * x, dtype=float), {}, "is complex"),
        (np.eye(120), {}, "as_tensor"),
    ],
)
def test_refusals(operator, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tb.factorize(operator, MONARCH, **options)


def test_what_cannot_be_sketched_is_refused_before_any_product():
    operator = altered()
    with pytest.raises(ValueError, match="chainable"):
        tb.factorize(operator, Architecture.kaleidoscope(128))
    with pytest.raises(ValueError, match="too large"):
        tb.factorize(operator, Architecture.square_dyadic(2**24))
    assert operator.counts == []


@pytest.mark.parametrize(
    "apply",
    [
        lambda x: np.flip(x, -1),  # on a column it does nothing
        lambda x: np.arange(1, 17) * x,  # and this fails
        lambda x: x - np.mean(x, axis=-1),
    ],
)
def test_an_operator_that_is_right_only_on_flat_vectors(apply):
    operator = LinearOperator((16, 16), apply, apply, dtype=float)
    dense = torch.tensor(np.stack([operator @ x for x in np.eye(16)], 1))
    found = tb.factorize(operator, tb.Architecture.low_rank(16, 16, 16))
    assert relative(found.to_dense(), dense) < 1e-10
    identity = tb.ButterflyMatrix([torch.eye(16, dtype=torch.double)[None, :, :, None]])
    truth = relative(identity.to_dense(), dense)
    assert tb.certify(operator, identity).relative_error == pytest.approx(truth, rel=0.3)


@pytest.mark.parametrize("apply", [np.abs, lambda x: x + 1])
def test_no_certificate_for_what_is_not_linear(apply):
    with pytest.raises(ValueError, match="not linear"):
        tb.certify(LinearOperator((16, 16), apply, dtype=float), tb.transforms.hadamard(16))


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix, sparse.dia_array])
@pytest.mark.parametrize("dtype", [int, float, complex])
def test_scipys_sparse_matrices(kind, dtype):
    dense = (np.eye(16, k=1) - 2 * np.eye(16)).astype(dtype) * (1j if dtype is complex else 1)
    found = tb.factorize(kind(dense), tb.Architecture.low_rank(16, 16, 16))
    assert np.allclose(found.to_dense(), dense)
    assert tb.certify(kind(dense), found).relative_error < 1e-10
