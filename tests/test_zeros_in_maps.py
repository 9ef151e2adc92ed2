"""The index -1, which stands for a row or a column of zeros."""

import pytest
import torch
from reference import dense_of, error_of, random_factors
from torch import nn
from torch.testing import assert_close

import torchbutterfly as tb

ROWS = torch.tensor([2, -1, 0, -1, 5, 1, 4, 3, -1])
COLS = torch.tensor([-1, 3, 0, 1, -1, -1, 2])
CHAIN = tb.Architecture.low_rank(6, 4, 2)


def layer():
    matrix = tb.ButterflyMatrix(random_factors(CHAIN, torch.float), ROWS, COLS)
    return tb.ButterflyLinear.from_matrix(matrix, torch.randn(9))


def test_what_an_ignored_input_holds_does_not_matter():
    small = layer()
    for count in (1, 100):
        x = torch.randn(count, 7)
        spoiled = x.masked_fill(COLS < 0, torch.nan)
        assert torch.equal(small(spoiled), small(x))
        assert torch.equal(small(x)[:, ROWS < 0], small.bias[ROWS < 0].expand(count, -1))


def test_a_layer_larger_than_its_factors_is_saved_and_made_dense(tmp_path):
    small, x = layer(), torch.randn(3, 7)
    assert (small.in_features, small.out_features) == (7, 9)
    assert_close(small.to_linear()(x), small(x))
    tb.save(small, tmp_path / "bare")
    assert torch.equal(tb.load(None, tmp_path / "bare")(x), small(x))
    tb.save(nn.Sequential(small), tmp_path / "model")
    assert torch.equal(tb.load(nn.Sequential(nn.Linear(7, 9)), tmp_path / "model")(x), small(x))
    small.to_empty(device="cpu").reset_parameters()
    assert torch.equal(small.rows, ROWS)


def test_the_bounds_count_what_is_left_out():
    target = torch.randn(9, 7, dtype=torch.double)
    found = tb.factorize(target, CHAIN, rows=ROWS, cols=COLS)
    kept = target[ROWS >= 0][:, COLS >= 0]
    best = (target.square().sum() - torch.linalg.svdvals(kept)[:2].square().sum()).sqrt()
    certificate = tb.certify(target, found)
    for figure in (error_of(found, target), certificate.lower_bound, certificate.upper_bound):
        assert figure == pytest.approx(float(best))


@pytest.mark.parametrize("dtype", [torch.double, torch.cdouble])
def test_kept_rows_and_columns_make_up_for_the_others(dtype):
    target = torch.randn(9, 7, dtype=dtype)
    left, right = torch.randn(9, 30, dtype=dtype).mH, torch.randn(7, 30, dtype=dtype)
    covariances = {"output_cov": left.mH @ left, "input_cov": right @ right.mH}
    found = tb.factorize(target, [(1, 6, 4, 1)], rows=ROWS, cols=COLS, **covariances)
    best = left[:, ROWS >= 0].pinverse() @ left @ target @ right @ right[COLS >= 0].pinverse()
    assert_close(dense_of(found)[ROWS >= 0][:, COLS >= 0], best)
