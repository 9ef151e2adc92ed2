"""The multiply in plain operators, which transforms and exporters take, and its refusals."""

import collections

import pytest
import torch
from helpers import operators_called
from hypothesis import given
from hypothesis import strategies as st
from products import check
from reference import dense, random_factors, relative
from strategies import chainable, chains, seeds
from torch.profiler import ProfilerActivity, profile

import torchbutterfly as tb
from torchbutterfly import Architecture

ops = torch.ops.torchbutterfly
ROWS = 50


def operands(chain, rows=None, cols=None, dtype=torch.float):
    blocks = [factor.permute(0, 3, 1, 2).contiguous() for factor in random_factors(chain, dtype)]
    height, width = (
        n if m is None else len(m) for n, m in zip(chain.shape, (rows, cols), strict=True)
    )
    return torch.randn(ROWS, width, dtype=dtype), blocks, torch.randn(height, dtype=dtype)


def backward(gradient, x, blocks, rows=None, cols=None):
    wanted = [1] * (len(blocks) + 2)
    return ops.backward_on_route("factors", gradient, x, blocks, rows, cols, wanted)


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
    assert passes(lambda: ops.multiply_plain(x, blocks, bias)).total() == forward_copies
    gradient = torch.randn(ROWS, 96)
    assert passes(lambda: backward(gradient, x, blocks)).total() == backward_copies


def test_a_map_costs_one_gather_and_no_wait():
    chain = Architecture.shared_bases(96, 64, (4, 4), 12)
    rows, cols = (torch.randperm(3 * size).sub(2 * size + 3).clamp_min(-1) for size in chain.shape)
    x, blocks, bias = operands(chain, rows, cols)
    gradient = torch.randn(ROWS, len(rows))
    assert passes(lambda: ops.multiply_plain(x, blocks, bias, rows, cols)) == {"gather": 2}
    assert passes(lambda: backward(gradient, x, blocks, rows, cols)) == {"gather": 3}
    # A meta tensor has no values, so any reading of one would fail.
    x, bias, rows, cols, gradient, *blocks = (
        values.to("meta") for values in (x, bias, rows, cols, gradient, *blocks)
    )
    with operators_called() as names:
        assert ops.multiply_plain(x, blocks, bias, rows, cols).shape == gradient.shape
        assert backward(gradient, x, blocks, rows, cols)[0].shape == x.shape
    assert "aten::bmm" in names


@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16, torch.float, torch.double])
def test_what_a_map_leaves_out_is_zero_whatever_its_neighbours_hold(dtype):
    rows, cols = torch.tensor([-1, 1, 0]), torch.tensor([-1, 2, 0])  # no input fills place 1
    block = torch.tensor([[[[1, 2, 3], [4, 5, 6]]]], dtype=dtype)
    x = torch.tensor([[torch.nan, 1, 2], [0, torch.inf, 0]], dtype=dtype)
    found = ops.multiply_plain(x, [block], None, rows, cols)
    assert found.tolist() == [[0, 14, 5], [0, torch.inf, torch.inf]]


@given(chains() | chainable(), st.booleans(), seeds)
def test_with_nothing_following(chain, has_maps, seed):
    torch.manual_seed(seed)
    maps = [torch.randperm(n + 3).sub(4).clamp_min(-1) if has_maps else None for n in chain.shape]
    x, blocks, bias = operands(chain, *maps, torch.cdouble)
    leaves = [values.clone().requires_grad_() for values in (x, *blocks, bias)]
    factors = [values.permute(0, 2, 3, 1) for values in leaves[1:-1]]
    expected = leaves[0] @ dense(factors, *maps).T + leaves[-1]
    gradient = torch.randn_like(expected)
    torch.testing.assert_close(
        [ops.multiply_plain(x, blocks, bias, *maps), *backward(gradient, x, blocks, *maps)],
        [expected, *torch.autograd.grad(expected, leaves, gradient)],
    )


@given(chains(), st.integers(0, 9), st.tuples(st.booleans(), st.booleans()), seeds)
def test_with_autograd_following(chain, count, maps, seed):
    torch.manual_seed(seed)
    check(chain, count, torch.cdouble, maps=maps, op=ops.multiply_plain)


def test_blocks_that_go_to_blas():
    factor, x = torch.randn(1, 1, 128, 70_000), torch.randn(130, 70_000)
    assert relative(ops.multiply(x, [factor]), x.double() @ factor[0, 0].double().T) < 1e-5


def test_integers_take_the_plain_path():
    factors = [torch.randint(-3, 4, pattern) for pattern in tb.Architecture.square_dyadic(8)]
    x = torch.randint(-3, 4, (8, 5))
    assert torch.equal(tb.ButterflyMatrix(factors) @ x, (dense(factors) @ x.double()).long())


BLOCKS = [torch.ones(1, 2, 3, 2), torch.ones(2, 1, 2, 4)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input": torch.ones(2, 7)}, "last dimension must be 8"),
        ({"input": torch.ones(2, 8).double()}, "dtype"),
        ({"input": torch.ones(())}, "last dimension"),
        ({"bias": torch.ones(5)}, "bias has shape"),
        ({"blocks": BLOCKS[::-1]}, "do not fit|does not fit"),
        ({"blocks": [torch.ones(3, 8)]}, "four dimensions"),
        ({"blocks": [torch.ones(1, 1, 1, 1).expand(2**20, 2**20, 2**10, 8)]}, "too large"),
        ({"rows": torch.tensor([0, 6])}, "out of range"),
        ({"rows": torch.tensor([-2])}, "out of range"),
        ({"rows": torch.tensor([1, 1])}, "repeats"),
        ({"cols": torch.arange(1, 9)}, "out of range"),
        ({"cols": torch.arange(8).int()}, "int64"),
    ],
)
def test_bad_operands_are_refused_by_the_operator(changes, message):
    with pytest.raises((RuntimeError, ValueError), match=message):
        ops.multiply(**{"input": torch.ones(2, 8), "blocks": BLOCKS} | changes)
