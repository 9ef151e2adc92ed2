"""A layer with one very long side costs what its weights do, and no square of that side."""

import math

import pytest
import torch
from helpers import converted, mlp, state_of
from reference import relative
from torch import nn
from torch.profiler import ProfilerActivity, profile

import torchbutterfly as tb
from torchbutterfly._matrices import ops

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LONG = 3000


def largest_tensor(work):
    """The most values in an input of any operator, those inside our own too."""
    with profile(activities=[ProfilerActivity.CPU], record_shapes=True) as run:
        work()
    events = run.profiler.kineto_results.events()
    return max(math.prod(shape) for event in events for shape in event.shapes())


TOOLS = {
    "compress": lambda model, batches: tb.compress(model, 0.5, calibration=batches),
    "estimate": lambda model, batches: tb.estimate(model, calibration=batches, keeps=[0.5]),
    "quantize": lambda model, batches: tb.quantize(model, calibration=batches),
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("sizes", [(LONG, 32), (32, LONG), (32, 32, LONG)], ids=str)
def test_no_tool_makes_a_square_of_the_long_side(tool, sizes):
    model, batches = mlp(*sizes), list(torch.randn(10, 12, sizes[0]))
    assert largest_tensor(lambda: TOOLS[tool](model, batches)) < LONG**2 / 5
    assert tool == "estimate" or converted(model)


@pytest.mark.parametrize("shape", [(16_385, 80), (5000, 10)])
def test_a_layer_too_wide_to_calibrate_stays_dense_outside_the_budget(shape):
    model = nn.Sequential(nn.Linear(*shape), nn.Linear(shape[1], 64), nn.Linear(64, 64))
    wide = state_of(model[0])
    report = tb.compress(model, 0.5, calibration=list(torch.randn(10, 16, shape[0])))
    assert state_of(model[0]) == wide
    assert "too many inputs" in report.skipped["0"]
    assert report.params_before == (shape[1] + 64) * 64
    assert converted(model)
    tb.compress(model, 0.5, calibration=None, include="0")
    assert "0" in converted(model)


@pytest.mark.parametrize("refine", [0, 3])
@pytest.mark.parametrize("side", ["input_cov", "output_cov"])
def test_a_diagonal_covariance_stays_a_vector(side, refine):
    matrix = torch.randn(LONG, 16) if side == "output_cov" else torch.randn(16, LONG)
    chain, options = tb.Architecture.low_rank(*matrix.shape, 4), {side: torch.rand(LONG)}
    size = largest_tensor(lambda: tb.factorize(matrix, chain, refine=refine, **options))
    assert size < LONG**2 / 5


@pytest.mark.parametrize("dtype", [torch.double, torch.cdouble])
@pytest.mark.parametrize("refine", [0, 4])
def test_a_diagonal_gives_what_its_matrix_gives(dtype, refine):
    chain, matrix = tb.Architecture.monarch(16, 24, (4, 2), 1), torch.randn(15, 22, dtype=dtype)
    rows, cols = torch.randperm(16)[:15], torch.randperm(24)[:22]
    cols[3] = -1
    inputs, outputs = torch.rand(22).double() + 0.01, torch.rand(15).double() + 0.01
    found, expected = (
        tb.factorize(matrix, chain, input_cov=h, output_cov=g, rows=rows, cols=cols, refine=refine)
        for h, g in ((inputs, outputs), (inputs.diag(), outputs.diag()))
    )
    assert relative(found.to_dense(), expected.to_dense()) < 1e-6
    with pytest.raises(ValueError, match="not positive semi-definite"):
        tb.factorize(matrix, chain, input_cov=inputs - 0.3)


def test_groups_of_many_rows_are_those_of_the_same_rows_in_more_columns():
    """Columns of zeros change no product of rows, but they do change the way that is taken."""
    matrix = torch.randn(90, 8, dtype=torch.double)
    padded = nn.functional.pad(matrix, (0, 40))
    assert torch.equal(ops.group_rows(matrix, 3), ops.group_rows(padded, 3))
