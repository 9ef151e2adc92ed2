"""The kernels against dense algebra. builds/ reruns this file on other instruction sets."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from products import TOLERANCES, check
from reference import dense, random_factors, relative, wide
from strategies import chains, seeds

import torchbutterfly as tb

LARGE = [
    [(1, 192, 48, 2), (2, 48, 192, 1)],
    [(1, 128, 128, 3), (6, 64, 256, 1)],
    [(8, 96, 50, 1), (1, 8, 8, 50), (8, 50, 24, 1)],
    [(1, 1100, 300, 1), (1, 300, 1301, 1)],
    [(1, 8, 32, 32), (8, 16, 16, 8), (32, 32, 8, 1)],
    list(tb.Architecture.square_dyadic(512)),
    list(tb.Architecture.kaleidoscope(32)),
]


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


def test_a_result_larger_than_the_caches():
    factors, x = random_factors([(1, 272, 2, 4), (4, 2, 3, 1)], torch.float), torch.randn(8003, 12)
    expected = x.double() @ dense(factors).T
    for _ in range(2):  # the second reuses the memory of the first
        assert relative(x @ tb.ButterflyMatrix(factors).T, expected) < 1e-6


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
