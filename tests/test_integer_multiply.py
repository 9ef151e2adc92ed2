"""The 8-bit kernel against exact integer arithmetic."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, random_factors, relative
from strategies import chains, seeds
from torch.library import opcheck

ops = torch.ops.torchbutterfly
counts = st.sampled_from([1, 2, 3, 5, 8, 9, 16, 17, 40, 100])


def whole_rows(count, a, c, d):
    """Each block's inputs reach from 0 to 255, so their 256 levels are the whole numbers."""
    x = torch.randint(0, 256, (count, a, c, d))
    x[:, :, 0], x[:, :, -1] = 0, 255
    return x.flatten(1)


@given(st.integers(1, 3), st.integers(1, 40), st.integers(2, 150), st.integers(1, 3), counts, seeds)
def test_whole_numbers_are_exact(a, b, c, d, count, seed):
    torch.manual_seed(seed)
    torch.set_num_threads(1 + seed % 3)
    values = torch.randint(-32, 33, (a, d, b, c), dtype=torch.int8)
    x = whole_rows(count, a, c, d) - seed % 200
    found = ops.multiply_rounded(
        x.float(), [values], [torch.ones(a, d, b)], torch.ones(a * c * d), None, None, None
    )
    assert torch.equal(found.long(), x @ dense([values.permute(0, 2, 3, 1)]).long().T)


@pytest.mark.parametrize("count", [1, 4, 40])
@pytest.mark.parametrize(
    "eight", [[32] * 8, [-32] * 8, [127, 1, -128, 0, 0, 0, 0, 0], [64] * 4 + [-64] * 4]
)
def test_the_largest_sums_do_not_saturate(eight, count):
    values = torch.tensor(eight * 128, dtype=torch.int8).repeat(1, 1, 9, 1)
    assert ops.keeps_quartet_limit(values)
    x = torch.full((count, 1024), 255)
    x[:, -1] = 0
    found = ops.multiply_rounded(
        x.float(), [values], [torch.ones(1, 1, 9)], torch.ones(1024), None, None, None
    )
    assert torch.equal(found.long(), x @ values[0, 0].long().T)


def rounded(factors, flags, x, cols=None):
    blocks = [factor.permute(0, 3, 1, 2).contiguous() for factor in factors]
    return ops.round_factors(blocks, flags, x, cols, torch.float)


def simulated(x, values, scales):
    """The arithmetic of docs/kernel.md, in double precision."""
    scales = list(scales)
    for factor in reversed(values):
        a, d, _, c = factor.shape
        x, weights = x.double().view(-1, a, c, d), factor.double()
        if factor.dtype == torch.int8:
            low = x.amin(2, keepdim=True)
            step = (x.amax(2, keepdim=True) - low).clamp_min(1e-35) / 255
            x = low + step * ((x - low) / step).round()
            weights = weights * scales.pop()[..., None]
        x = torch.einsum("nacd,adbc->nabd", x, weights).flatten(1)
    return x


@given(chains(widest=24), counts, seeds)
def test_chains_with_maps_and_float_factors(chain, count, seed):
    torch.manual_seed(seed)
    m, n = chain.shape
    rows, cols = (torch.randperm(size + 2).sub(2).clamp_min(-1) for size in (m, n))
    flags = [(seed >> index) & 1 for index in range(len(chain))]
    flags[seed % len(chain)] = 1
    x, bias = torch.randn(count, n + 2), torch.randn(m + 2) / 100
    values, scales, gains = rounded(random_factors(chain, torch.float), flags, x, cols)
    assert all(ops.keeps_quartet_limit(v) for v in values if v.dtype == torch.int8)
    placed = torch.zeros(count, n + 1).index_copy(1, cols % (n + 1), x * gains)[:, :n]
    expected = torch.nn.functional.pad(simulated(placed, values, scales), (0, 1))[:, rows] + bias
    found = ops.multiply_rounded(x, values, scales, gains, bias, rows, cols)
    # A value that lies between two levels may go either way.
    errors = (found - expected).abs() / expected.abs().max()
    assert errors.median() < 1e-5
    assert errors.max() < 0.02


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_that_share_the_inputs_each_take_their_own_gains(threads):
    torch.set_num_threads(threads)
    values = torch.randint(-32, 33, (1, 1, 700, 500), dtype=torch.int8)
    gains, x = 2.0 ** torch.randint(-3, 4, (500,)), whole_rows(16, 1, 500, 1)
    scales = [torch.ones(1, 1, 700)]
    found = ops.multiply_rounded(x / gains, [values], scales, gains, None, None, None)
    assert torch.equal(found.long(), x @ values[0, 0].long().T)


@pytest.mark.parametrize("count", [2, 33])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_bad_row_shows_and_reaches_no_other(count, poison):
    x = torch.randn(count, 50)
    parts = rounded(random_factors([(1, 20, 50, 1)], torch.float), [1], x)
    clean = ops.multiply_rounded(x, *parts, None, None, None)
    x[0, 7] = poison
    found = ops.multiply_rounded(x, *parts, None, None, None)
    assert not found[0].isfinite().any()
    assert torch.equal(found[1:], clean[1:])


def test_balancing_saves_a_layer_with_loud_channels():
    sizes = torch.ones(128).index_fill(0, torch.tensor([3, 70]), 100)
    x, factor = torch.randn(200, 128) * sizes, torch.randn(1, 64, 128, 1) / sizes[:, None]
    found = ops.multiply_rounded(x, *rounded([factor], [1], x), None, None, None)
    assert relative(found, x.double() @ dense([factor]).T) < 0.025


def test_opcheck_of_the_integer_multiply():
    x = torch.randn(5, 12)
    parts = rounded(random_factors([(1, 4, 6, 2), (2, 6, 6, 1)], torch.float), [1, 0], x)
    results = opcheck(ops.multiply_rounded.default, (x, *parts, torch.randn(8), None, None))
    assert set(results.values()) == {"SUCCESS"}
