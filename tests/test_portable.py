"""The plain path that other devices take, and `compress(portable=True)`."""

import pytest
import torch
from helpers import correlated, mlp
from reference import dense, random_factors, relative
from torch import nn

import torchbutterfly as tb
from torchbutterfly import Architecture
from torchbutterfly._compress import families


def test_the_count_of_work():
    assert families.standard_work(Architecture.low_rank(768, 512, 100)) == 100 * (768 + 512)
    chain = Architecture.shared_bases(768, 512, (4, 4), 100)
    assert families.standard_work(chain) == chain.num_params + 20 * (768 + 512 + 4 * 400)


@pytest.mark.filterwarnings("ignore:the compressed model's agreement")
@pytest.mark.parametrize("is_calibrated", [False, True])
def test_a_portable_model_has_no_chain_that_is_slow_elsewhere(is_calibrated):
    reports, chain = {}, Architecture.monarch(256, 128, (2, 2), 16)
    for portable in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(128, 256))
        model[0].weight.data = dense(random_factors(chain)).float()
        calibration = torch.randn(10, 64, 128).unbind() if is_calibrated else None
        (reports[portable],) = tb.compress(
            model, 0.4, calibration=calibration, portable=portable
        ).layers
    assert not families.is_portable(reports[False].architecture)
    assert families.is_portable(reports[True].architecture)


def test_a_shrunk_portable_mlp_has_no_map_left():
    model, batches = mlp(64, 256, 64), correlated(10, 64)
    expected = model(batches[0])
    tb.compress(model, 0.1, calibration=batches, portable=True)
    assert len(tb.shrink(model, batches[0]).narrowed) == 2
    assert not list(model.buffers())
    assert relative(model(batches[0]), expected) < 0.1


def test_bad_arguments():
    with pytest.raises(TypeError, match="True or False"):
        tb.compress(mlp(), 0.5, calibration=None, portable="yes")
    with pytest.raises(ValueError, match="portable has none to choose"):
        tb.compress(mlp(), 0.5, calibration=None, portable=True, architecture=lambda *_: None)


def test_batched_gradients_through_maps():
    chain = Architecture.shared_bases(12, 8, (2, 2), 3)
    rows, cols = (torch.randperm(size + 4).sub(5).clamp_min(-1) for size in chain.shape)
    factors = random_factors(chain)
    layer = tb.ButterflyLinear.from_matrix(tb.ButterflyMatrix(factors, rows, cols))
    x, expected = torch.randn(len(cols), dtype=torch.double), dense(factors, rows, cols)
    jacobian = torch.autograd.functional.jacobian(layer, x, vectorize=True)
    for found in (jacobian, torch.func.jacrev(layer)(x), torch.func.jacfwd(layer)(x)):
        torch.testing.assert_close(found, expected)
