"""The multiply on the device, against dense algebra in float64 on the CPU."""

import functools
import itertools

import gpu as benchmark
import pytest
import torch
from device import DEVICE, allowing_tf32, logged, on_device, only_simulated, without_float64
from hypothesis import given
from hypothesis import strategies as st
from products import TOLERANCES, check
from reference import dense, random_factors, relative
from strategies import chainable, chains, seeds

import torchbutterfly as tb
from torchbutterfly import Architecture
from torchbutterfly._matrices.ops import rounding_as_on_cpu, without_tf32

ops = torch.ops.torchbutterfly
ROUTES = benchmark.ROUTES
FAMILIES = {
    "low rank": Architecture.low_rank(96, 64, 13),
    "tall bases": Architecture.shared_bases(96, 64, (4, 4), 13),
    "wide bases": Architecture.shared_bases(64, 96, (2, 4), 21),
    "Monarch": Architecture.monarch(96, 64, (4, 4), 3),
    "dyadic": Architecture.square_dyadic(256),
}
families = pytest.mark.parametrize("chain", FAMILIES.values(), ids=FAMILIES)


class OnRoute(torch.autograd.Function):
    @staticmethod
    def forward(context, route, maps, x, bias, *blocks):
        context.route, context.maps = route, maps
        context.save_for_backward(x, *blocks)
        return ops.forward_on_route(route, x, blocks, bias, *maps)

    @staticmethod
    def backward(context, gradient):
        x, *blocks = context.saved_tensors
        _, _, of_x, of_bias, *of_blocks = context.needs_input_grad
        wanted = [of_x, *of_blocks, of_bias]
        found = iter(
            ops.backward_on_route(context.route, gradient, x, blocks, *context.maps, wanted)
        )
        of_x, *of_blocks, of_bias = (next(found) if flag else None for flag in wanted)
        return None, None, of_x, of_bias, *of_blocks


def multiply(route, *operands):
    """From the CPU and back. With no route, the rule chooses."""
    x, blocks, bias, *maps = on_device(operands)
    if route is None:
        return ops.multiply(x, blocks, bias, *maps).cpu()
    return OnRoute.apply(route, maps, x, bias, *blocks).cpu()


def operands(chain, count, dtype=torch.float, has_maps=False):
    blocks = [factor.permute(0, 3, 1, 2).contiguous() for factor in random_factors(chain, dtype)]
    maps = [torch.randperm(n + 8).sub(8).clamp_min(-1) if has_maps else None for n in chain.shape]
    m, n = (size + 8 * has_maps for size in chain.shape)
    return torch.randn(count, n, dtype=dtype), blocks, torch.randn(m, dtype=dtype), *maps


def exactly(x, blocks, bias, rows, cols):
    return x.double() @ dense([each.permute(0, 2, 3, 1) for each in blocks], rows, cols).T + bias


@pytest.mark.parametrize("route", [None, *ROUTES])
@given(
    chain=chains() | chainable(),
    count=st.integers(0, 20),
    dtype=st.sampled_from([torch.float, torch.double, torch.cfloat, torch.cdouble]),
    layout=st.sampled_from(["plain", "transposed"]),
    maps=st.tuples(st.booleans(), st.booleans()),
    wanted=st.lists(st.booleans(), min_size=1, max_size=6),
    seed=seeds,
)
def test_ragged_shapes(route, chain, count, dtype, layout, maps, wanted, seed):
    torch.manual_seed(seed)
    check(chain, count, dtype, layout, maps, wanted, functools.partial(multiply, route))


@pytest.mark.parametrize("dtype", list(TOLERANCES), ids=str)
@families
def test_every_route_in_every_dtype(chain, dtype):
    for route, has_maps in itertools.product([None, *ROUTES], [False, True]):
        check(chain, 197, dtype, maps=(has_maps, has_maps), op=functools.partial(multiply, route))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.half], ids=str)
@families
def test_16_bits_lose_less_than_twice_one_rounding_at_any_depth(chain, dtype):
    given = operands(chain, 197, dtype)
    expected = exactly(*given)
    for route in ROUTES:
        with allowing_tf32():
            found = multiply(route, *given)
        assert relative(found, expected) < 2 * relative(expected.to(dtype), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.half], ids=str)
@families
def test_autocast(chain, dtype):
    x, blocks, *rest = operands(chain, 197, has_maps=True)
    for factor in blocks:
        factor.requires_grad_()
    with torch.autocast(DEVICE.type, dtype):
        found = multiply(None, x, blocks, *rest)
    expected = exactly(x, blocks, *rest)
    assert found.dtype == dtype
    gradients = (torch.autograd.grad(y.float().square().sum(), blocks) for y in (found, expected))
    for ours, exact in [(found, expected), *zip(*gradients, strict=True)]:
        assert relative(ours, exact) < 4 * TOLERANCES[dtype]


def test_a_layer_follows_tf32_as_a_dense_one_does():
    given = operands(Architecture.low_rank(512, 512, 128), 512)
    expected = exactly(*given)
    with allowing_tf32():
        assert 1e-5 < relative(multiply(None, *given), expected) < 2e-3
        with without_tf32():
            assert relative(multiply(None, *given), expected) < 2e-6


def test_higher_derivatives():
    x, blocks, bias, *maps = on_device(
        operands(Architecture.monarch(6, 4, (2, 2), 1), 2, torch.double, has_maps=True)
    )
    leaves = [values.requires_grad_() for values in (x, *blocks)]

    def second_derivatives(device):
        x, *blocks = (values.to(device) for values in leaves)
        output = ops.multiply(x, blocks, *(values.to(device) for values in (bias, *maps)))
        first = torch.autograd.grad(output.pow(3).sum(), leaves, create_graph=True)
        return torch.autograd.grad(sum(each.square().sum() for each in first), leaves)

    for found, expected in zip(second_derivatives(DEVICE), second_derivatives("cpu"), strict=True):
        assert relative(found.cpu(), expected.cpu()) < 1e-12


def in_8_bits(chain, count, dtype, has_maps=True):
    """The operands of multiply_rounded, and the floats that they stand for."""
    x, blocks, bias, rows, cols = operands(chain, count, has_maps=has_maps)
    flags = [index != 1 or len(chain) != 3 for index in range(len(chain))]
    values, scales, gains = ops.round_factors(blocks, flags, x, cols, dtype)
    x, bias, remaining = x.to(dtype), bias.to(dtype), iter(scales)
    floats = [
        v.double() if v.is_floating_point() else v * next(remaining)[..., None] for v in values
    ]
    expected = exactly(x.double() * gains, floats, bias, rows, cols)
    return (x, values, scales, gains, bias, rows, cols), expected


@pytest.mark.parametrize("dtype", [torch.float, torch.bfloat16, torch.half], ids=str)
@pytest.mark.parametrize("has_maps", [False, True])
@families
def test_8_bit_factors(chain, has_maps, dtype):
    given, expected = in_8_bits(chain, 50, dtype, has_maps)
    x, *rest = on_device(given)
    found = ops.multiply_rounded(x.requires_grad_(), *rest)
    allowed = 2e-6 if dtype == torch.float else 2**-7
    assert found.dtype == dtype
    assert relative(found.cpu(), expected) < allowed

    twin, upstream = given[0].requires_grad_(), torch.randn_like(expected, dtype=dtype)
    found.backward(upstream.to(DEVICE))
    ops.multiply_rounded(twin, *given[1:]).backward(upstream)
    assert relative(x.grad.cpu(), twin.grad) < allowed


def test_8_bit_factors_keep_large_values_within_float16():
    (x, values, scales, gains, bias, *maps), expected = in_8_bits(
        FAMILIES["tall bases"], 50, torch.half, has_maps=False
    )
    found = ops.multiply_rounded(*on_device([x * 4096, values, scales, gains, None, *maps]))
    assert relative(found.cpu(), 4096 * (expected - bias)) < 2**-7


@pytest.mark.parametrize("family", ["low rank", "tall bases", "Monarch"])
def test_8_bit_factors_can_round_their_inputs_as_the_cpu_does(family):
    given, unrounded = in_8_bits(FAMILIES[family], 50, torch.float)
    expected = ops.multiply_rounded(*given)
    with rounding_as_on_cpu():
        found = ops.multiply_rounded(*on_device(given)).cpu()
    # A value that lies between two levels may go either way.
    assert (found - expected).abs().median() < (unrounded - expected).abs().median() / 100
    assert relative(ops.multiply_rounded(*on_device(given)).cpu(), unrounded) < 2e-6


def chosen_route(chain, count, has_maps=False):
    times = benchmark.reckoned_times(chain, count, has_maps)
    return min(ROUTES, key=times.get)


def test_the_rule():
    small, large = (3072, 768), (11008, 4096)
    assert chosen_route(Architecture.shared_bases(*small, (8, 8), 302), 12608, True) == "rebuilt"
    assert chosen_route(Architecture.low_rank(*small, 304), 12608) == "factors"
    assert chosen_route(Architecture.low_rank(*small, 307), 12608) == "aligned"
    assert chosen_route(Architecture.shared_bases(*large, (8, 8), 1486), 1) == "factors"
    assert chosen_route(Architecture.shared_bases(*large, (8, 8), 1488), 12607) == "aligned"
    assert chosen_route(Architecture.square_dyadic(1 << 20), 64) == "factors"


def test_the_benchmark_runs():
    rows = benchmark.timed_rows(DEVICE, [(64, 32)], [5], rounds=1)
    assert [len(row) for row in rows] == [len(benchmark.TIMED)] * len(benchmark.chains(64, 32))


@only_simulated
def test_the_device_refuses_what_a_real_one_would():
    with pytest.raises(RuntimeError, match="two devices"):
        torch.ones(2, device=DEVICE) + torch.ones(2)
    with without_float64(), pytest.raises(TypeError, match="no float64"):
        torch.ones(2, device=DEVICE).double()
    with logged() as entries:
        float(torch.ones(2).to(DEVICE).nonzero().sum())
    assert entries.count("wait") == 3


@only_simulated
@pytest.mark.parametrize(
    ("family", "has_maps", "route", "forward", "backward"),
    [
        ("low rank", False, "factors", 2, 6),
        ("low rank", False, "aligned", 8, 16),
        ("Monarch", False, "factors", 4, 8),
        ("tall bases", False, "factors", 3, 9),
        ("tall bases", True, "factors", 10, 17),
        ("tall bases", False, "rebuilt", 3, 13),
        ("tall bases", True, "rebuilt", 6, 18),
        ("wide bases", True, "rebuilt", 6, 21),
    ],
)
def test_counts_of_operators(family, has_maps, route, forward, backward):
    x, blocks, bias, *maps = on_device(operands(FAMILIES[family], 197, torch.bfloat16, has_maps))
    with logged() as in_forward:
        output = ops.forward_on_route(route, x, blocks, bias, *maps)
    with logged() as in_backward:
        ops.backward_on_route(route, output, x, blocks, *maps, [1] * (len(blocks) + 2))
    assert "wait" not in in_forward + in_backward
    assert (len(in_forward), len(in_backward)) == (forward, backward), (in_forward, in_backward)


@only_simulated
def test_many_rows_of_a_small_layer_meet_only_dense_products():
    chain = Architecture.shared_bases(96, 64, (4, 4), 13)
    _, blocks, bias, rows, cols = operands(chain, 0, has_maps=True)
    matrix = tb.ButterflyMatrix([factor.permute(0, 2, 3, 1) for factor in blocks], rows, cols)
    layer = tb.ButterflyLinear.from_matrix(matrix, bias).to(DEVICE, torch.bfloat16)
    x = torch.randn(4000, 72).to(DEVICE, torch.bfloat16).requires_grad_()
    layer(x)  # the first call checks the maps
    with logged() as entries:
        output = layer(x)
    assert entries == ["mul", "bmm", "fill_", "copy_", "index", "addmm"]
    with logged() as entries:
        output.backward(output.detach())
    assert (entries.count("mm"), entries.count("wait")) == (2, 0)


@only_simulated
def test_8_bit_factors_take_one_pass_each():
    given = on_device(in_8_bits(FAMILIES["low rank"], 8, torch.bfloat16, has_maps=False)[0])
    with logged() as entries:
        ops.multiply_rounded(*given)
    assert entries == ["mul", "mul", "mul", "bmm", "addmm"]  # the third applies the gains
