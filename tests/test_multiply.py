"""The kernels against dense algebra. builds/ reruns this file on other instruction sets."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense, random_factors, relative, wide
from strategies import chains, seeds

import torchbutterfly as tb

ops = torch.ops.torchbutterfly
TOLERANCES = {
    torch.float: 2e-6,
    torch.double: 1e-14,
    torch.cfloat: 2e-6,
    torch.cdouble: 1e-14,
    torch.bfloat16: 2**-8,
    torch.half: 2**-11,
}
LARGE = [
    [(1, 192, 48, 2), (2, 48, 192, 1)],
    [(1, 128, 128, 3), (6, 64, 256, 1)],
    [(8, 96, 50, 1), (1, 8, 8, 50), (8, 50, 24, 1)],
    [(1, 1100, 300, 1), (1, 300, 1301, 1)],
    [(1, 8, 32, 32), (8, 16, 16, 8), (32, 32, 8, 1)],
    list(tb.Architecture.square_dyadic(512)),
    list(tb.Architecture.kaleidoscope(32)),
]


def strided(values, layout):
    if layout == "transposed":
        return values.T.contiguous().T
    if layout == "sliced":
        return values.repeat_interleave(2, 0).repeat_interleave(3, 1)[::2, 1::3]
    if layout == "padded":
        return torch.cat([values, values], 1)[:, : values.shape[1]]
    return values[:1].expand_as(values) if layout == "expanded" and len(values) else values


def random_map(size, is_given):
    """Some of the indices, and in two cases of three some -1 among them."""
    if not is_given:
        return None
    indices = torch.randperm(size)[: int(torch.randint(1, size + 1, ()))]
    indices = torch.cat([indices, torch.full(((0, 1, size)[int(torch.randint(3, ()))],), -1)])
    return indices[torch.randperm(len(indices))]


def check(chain, count, dtype, layout="plain", maps=(False, False), wanted=None, op=ops.multiply):
    """Compares the output and the wanted gradients with dense algebra on the same values."""
    height, width = tb.Architecture(chain).shape
    rows, cols = random_map(height, maps[0]), random_map(width, maps[1])
    height, width = height if rows is None else len(rows), width if cols is None else len(cols)
    x = strided(torch.randn(count, width, dtype=dtype), layout)
    upstream = strided(torch.randn(count, height, dtype=dtype), layout)
    leaves = [x, *random_factors(chain, dtype), torch.randn(height, dtype=dtype)]
    flags = list(itertools.islice(itertools.cycle(wanted or [True]), len(leaves)))

    def results(convert, function):
        inputs = [
            convert(leaf).detach().requires_grad_(flag)
            for leaf, flag in zip(leaves, flags, strict=True)
        ]
        output = function(inputs[0], inputs[1:-1], inputs[-1])
        asked = [tensor for tensor in inputs if tensor.requires_grad]
        return output, *(torch.autograd.grad(output, asked, convert(upstream)) if asked else ())

    def ours(x, factors, bias):
        return op(x, [factor.permute(0, 3, 1, 2) for factor in factors], bias, rows, cols)

    def by_dense(x, factors, bias):
        if rows is not None or cols is not None:
            return x @ dense(factors, rows, cols).T + bias
        for factor in reversed(factors):  # far less work than their product
            x = x @ dense([factor]).T
        return x + bias

    found, expected = results(lambda leaf: leaf, ours), results(wide, by_dense)
    # Rounding is relative to the terms of a sum, which may cancel.
    sizes = results(lambda leaf: wide(leaf).abs(), by_dense)
    for ours_, exact, size in zip(found, expected, sizes, strict=True):
        assert (ours_.shape, ours_.dtype) == (exact.shape, dtype)
        allowed = TOLERANCES[dtype] * (size.norm() if exact.numel() < 1000 else 2 * exact.norm())
        assert (wide(ours_) - exact).norm() <= allowed + (1e-7 if dtype == torch.half else 0)


@settings(max_examples=400)
@given(
    chain=chains(widest=40),
    count=st.integers(0, 40) | st.integers(41, 200),
    dtype=st.sampled_from(list(TOLERANCES)),
    layout=st.sampled_from(["plain", "plain", "transposed", "sliced", "padded", "expanded"]),
    maps=st.tuples(st.booleans(), st.booleans()),
    wanted=st.lists(st.booleans(), min_size=1, max_size=6),
    threads=st.integers(1, 3),
    seed=seeds,
)
def test_ragged_shapes(chain, count, dtype, layout, maps, wanted, threads, seed):
    torch.manual_seed(seed)
    torch.set_num_threads(threads)
    check(chain, count, dtype, layout, maps, wanted)


@pytest.mark.parametrize("dtype", [torch.float, torch.double])
def test_one_row_on_blocks_of_whole_vectors(dtype):
    for b, c in itertools.product((16, 48), range(4, 148, 4)):
        check([(2, b, c, 3)], 1, dtype)


@pytest.mark.parametrize("maps", [(True, False), (False, True), (True, True)])
@pytest.mark.parametrize("chain", LARGE)
def test_threads_that_share_each_factor(chain, maps):
    for count, threads in ((1, 7), (16, 2), (23, 3), (70, 7)):  # often more threads than cores
        torch.set_num_threads(threads)
        check(chain, count, torch.double, maps=maps)


@pytest.mark.parametrize("dtype", [torch.float, torch.cfloat, torch.bfloat16, torch.double])
@pytest.mark.parametrize("chain", LARGE)
def test_every_route_on_large_chains(chain, dtype):
    for count, threads in ((1, 2), (5, 2), (16, 2), (43, 3), (197, 2)):
        torch.set_num_threads(threads)
        check(chain, count, dtype)


@pytest.mark.parametrize("dtype", [torch.float, torch.double, torch.half])
@pytest.mark.parametrize("left", [[], [(2, 5, 16, 1)]])
@pytest.mark.parametrize("right", [[], [(1, 8, 3, 4)]])
def test_pairs_in_place_beside_other_factors(left, right, dtype):
    dyadic = list(tb.Architecture.square_dyadic(32))
    for middle, count, maps in itertools.product((dyadic, dyadic[:4]), (9, 70), (False, True)):
        check(left + middle + right, count, dtype, maps=(maps, maps))


@pytest.mark.parametrize("dtype", [torch.float, torch.double, torch.cfloat, torch.cdouble])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("depth", [2, 3, 5])
def test_pairs_that_are_multiplied_out(depth, order, dtype):
    dyadic = list(tb.Architecture.square_dyadic(32))[:depth][::order]
    for chain in (dyadic, [(2, 5, 16, 1), *dyadic, (1, 8, 3, 4)]):
        for wanted in ([True], [True, False], [False, True], [False, False, True]):
            check(chain, 131, dtype, wanted=wanted)
        check(chain, 131, dtype, maps=(True, True))


@pytest.mark.parametrize("dtype", [torch.float, torch.cfloat])
@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_pairs_whose_product_is_out_of_range(size, dtype):
    factors = [size * f for f in random_factors(tb.Architecture.square_dyadic(4), dtype)]
    x = (torch.randn(131, 4, dtype=dtype) / size).requires_grad_()
    output = x @ tb.ButterflyMatrix(factors).T
    (gradient,) = torch.autograd.grad(output, x, x)
    assert relative(output, wide(x) @ dense(factors).T) < 1e-5
    assert relative(gradient, wide(x) @ dense(factors).conj()) < 1e-5


@pytest.mark.parametrize("dtype", list(TOLERANCES))
def test_blocks_of_four_by_four(dtype):
    for count, threads in ((9, 1), (16, 3), (40, 2), (131, 2)):
        torch.set_num_threads(threads)
        check([(4**i, 4, 4, 4 ** (4 - i)) for i in range(5)], count, dtype)


@pytest.mark.parametrize("dtype", [torch.float, torch.double, torch.cfloat])
@pytest.mark.parametrize("layout", ["plain", "padded"])
def test_gradients_that_read_the_input_as_rows(layout, dtype):
    for c in (*range(1, 20), 31, 32, 33, 70):
        for b in (c, 5):
            check([(3, b, c, 1)], 37, dtype, layout)
    check([(1, 9, 3, 8), (3, 8, 35, 1)], 150, dtype, layout)  # with saved values


@pytest.mark.parametrize("dtype", [torch.float, torch.double, torch.bfloat16])
@pytest.mark.parametrize("depth", [8, 12, 16, 24, 32])
def test_kernels_of_a_fixed_depth(depth, dtype):
    for outputs in range(3, 18):
        check([(2, outputs, depth, 3)], 70, dtype)


@given(chains(), st.integers(0, 9), st.tuples(st.booleans(), st.booleans()), seeds)
def test_the_path_of_other_devices(chain, count, maps, seed):
    torch.manual_seed(seed)
    check(chain, count, torch.cdouble, maps=maps, op=ops.multiply_portable)


def test_blocks_that_go_to_blas():
    factor, x = torch.randn(1, 1, 128, 70_000), torch.randn(130, 70_000)
    assert relative(ops.multiply(x, [factor]), x.double() @ factor[0, 0].double().T) < 1e-5


def test_a_result_larger_than_the_caches():
    factors, x = random_factors([(1, 272, 2, 4), (4, 2, 3, 1)], torch.float), torch.randn(8003, 12)
    expected = x.double() @ dense(factors).T
    for _ in range(2):  # the second reuses the memory of the first
        assert relative(x @ tb.ButterflyMatrix(factors).T, expected) < 1e-6


def test_integers_take_the_plain_path():
    factors = [torch.randint(-3, 4, pattern) for pattern in tb.Architecture.square_dyadic(8)]
    x = torch.randint(-3, 4, (8, 5))
    assert torch.equal(tb.ButterflyMatrix(factors) @ x, (dense(factors) @ x.double()).long())


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("count", [2, 7, 16, 37])
def test_a_bad_row_reaches_no_other(count, poison):
    layer = tb.ButterflyLinear(45, 37)
    x = torch.randn(count, 45, requires_grad=True)
    clean = layer(x)
    for row in (0, count - 1):
        bad = x.detach().index_fill(0, torch.tensor(row), poison)
        others = torch.arange(count) != row
        assert torch.equal(layer(bad)[others], clean[others])
        assert not layer(bad)[row].isfinite().any()
        upstream = torch.ones_like(clean).index_fill(0, torch.tensor(row), poison)
        assert torch.autograd.grad(layer(x), x, upstream)[0][others].isfinite().all()
    assert torch.equal(layer(x), clean)  # and nothing lingers in scratch memory


def test_gradients_stay_accurate_over_many_rows():
    layer = tb.ButterflyLinear(8, 8, architecture=[(1, 8, 8, 1)])
    count = 2_000_000
    layer(torch.full((1, 8), 0.1).expand(count, 8)).backward(
        torch.full((1, 8), 0.3).expand(count, 8)
    )
    assert relative(layer.factor_0.grad, torch.full((1, 1, 8, 8), 0.03 * count)) < 1e-5
    assert relative(layer.bias.grad, torch.full((8,), 0.3 * count)) < 1e-5


def test_python_threads_get_the_same_bits():
    layers = [tb.ButterflyLinear(n, n) for n in (64, 200, 384)]
    jobs = [(layer, torch.randn(rows, layer.in_features)) for layer in layers for rows in (1, 197)]

    def work(job):
        layer, x = job
        output = layer(x)
        return output, *torch.autograd.grad(output.square().sum(), list(layer.parameters()))

    expected = [work(job) for job in jobs]
    with ThreadPoolExecutor(4) as pool:
        for found, known in zip(pool.map(work, jobs * 10), expected * 10, strict=True):
            assert all(map(torch.equal, found, known))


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
