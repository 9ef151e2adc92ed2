"""The plain path that other devices take, and `compress(portable=True)`."""

import collections

import pytest
import torch
from helpers import correlated, mlp, operators_called
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, random_factors, relative
from strategies import chainable, chains, seeds
from torch import nn
from torch.profiler import ProfilerActivity, profile

import torchbutterfly as tb
from torchbutterfly import Architecture
from torchbutterfly._compress import families

ops = torch.ops.torchbutterfly
# What a device that the kernel does not serve runs.
OTHER_DEVICE = torch._C.DispatchKey.CompositeExplicitAutograd
ROWS = 50


def operands(chain, rows=None, cols=None, dtype=torch.float):
    blocks = [factor.permute(0, 3, 1, 2).contiguous() for factor in random_factors(chain, dtype)]
    height, width = (
        n if m is None else len(m) for n, m in zip(chain.shape, (rows, cols), strict=True)
    )
    return torch.randn(ROWS, width, dtype=dtype), blocks, torch.randn(height, dtype=dtype)


def backward(gradient, x, blocks, rows=None, cols=None):
    wanted = [1] * (len(blocks) + 2)
    return ops.multiply_backward.default._op_dk(
        OTHER_DEVICE, gradient, x, blocks, rows, cols, wanted
    )


def passes(call):
    """Operators other than products that go over values for every row, with their widths."""
    with profile(activities=[ProfilerActivity.CPU], record_shapes=True) as recorded:
        call()
    found = collections.Counter()
    for event in recorded.events():
        name, sizes = event.name.removeprefix("aten::"), torch.Size((event.input_shapes or [[]])[0])
        is_bias = name == "copy_" and event.cpu_parent.name == "aten::baddbmm"
        moving = ("copy_", "gather", "scatter", "index_select", "cat", "constant_pad_nd", "add")
        if name in moving and ROWS in sizes and not is_bias:
            found[name] += 1
    return found


@pytest.mark.parametrize(
    ("chain", "forward_copies", "backward_copies"),
    [
        (Architecture([(1, 96, 64, 1)]), 0, 0),
        (Architecture.low_rank(96, 64, 16), 0, 0),
        (Architecture.shared_bases(96, 64, (4, 4), 12), 0, 0),
        # Monarch interleaves its blocks' outputs, which no stride can do for a matrix product.
        (Architecture.monarch(96, 64, (4, 4), 3), 1, 2),
    ],
)
def test_copies(chain, forward_copies, backward_copies):
    x, blocks, bias = operands(chain)
    assert passes(lambda: ops.multiply_portable(x, blocks, bias)).total() == forward_copies
    gradient = torch.randn(ROWS, 96)
    assert passes(lambda: backward(gradient, x, blocks)).total() == backward_copies


def test_a_map_costs_one_gather_and_no_wait():
    chain = Architecture.shared_bases(96, 64, (4, 4), 12)
    rows, cols = (torch.randperm(3 * size).sub(2 * size + 3).clamp_min(-1) for size in chain.shape)
    x, blocks, bias = operands(chain, rows, cols)
    gradient = torch.randn(ROWS, len(rows))
    assert passes(lambda: ops.multiply_portable(x, blocks, bias, rows, cols)) == {"gather": 2}
    assert passes(lambda: backward(gradient, x, blocks, rows, cols)) == {"gather": 3}
    # A meta tensor has no values, so any reading of one would fail.
    x, bias, rows, cols, gradient, *blocks = (
        values.to("meta") for values in (x, bias, rows, cols, gradient, *blocks)
    )
    with operators_called() as names:
        assert ops.multiply_portable(x, blocks, bias, rows, cols).shape == gradient.shape
        assert backward(gradient, x, blocks, rows, cols)[0].shape == x.shape
    assert "aten::bmm" in names


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16, torch.float, torch.double])
def test_what_a_map_leaves_out_is_zero_whatever_its_neighbours_hold(dtype):
    rows, cols = torch.tensor([-1, 1, 0]), torch.tensor([-1, 2, 0])  # no input fills place 1
    block = torch.tensor([[[[1, 2, 3], [4, 5, 6]]]], dtype=dtype)
    x = torch.tensor([[torch.nan, 1, 2], [0, torch.inf, 0]], dtype=dtype)
    found = ops.multiply_portable(x, [block], None, rows, cols)
    assert found.tolist() == [[0, 14, 5], [0, torch.inf, torch.inf]]


@given(chains() | chainable(), st.booleans(), seeds)
def test_as_a_device_runs_it_with_nothing_following(chain, has_maps, seed):
    torch.manual_seed(seed)
    maps = [torch.randperm(n + 3).sub(4).clamp_min(-1) if has_maps else None for n in chain.shape]
    x, blocks, bias = operands(chain, *maps, torch.cdouble)
    leaves = [values.clone().requires_grad_() for values in (x, *blocks, bias)]
    factors = [values.permute(0, 2, 3, 1) for values in leaves[1:-1]]
    expected = leaves[0] @ dense(factors, *maps).T + leaves[-1]
    gradient = torch.randn_like(expected)
    torch.testing.assert_close(
        [ops.multiply_portable(x, blocks, bias, *maps), *backward(gradient, x, blocks, *maps)],
        [expected, *torch.autograd.grad(expected, leaves, gradient)],
    )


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
