"""Each step of the operator that runs a block, against float64."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, random_factors, relative
from strategies import chains, seeds
from torch.library import opcheck
from torch.nn import functional

from torchbutterfly._fuse.program import Kind, Operand, Program

ops = torch.ops.torchbutterfly
sequences, lengths = st.integers(1, 4), st.sampled_from([1, 2, 3, 5, 9, 13, 16, 17, 33, 70])


def seeded(seed):
    torch.manual_seed(seed)
    torch.set_num_threads(1 + seed % 3)


def starting_with(*inputs):
    program = Program()
    for x in inputs:
        program.add(Kind.INPUT, x.shape[-1], tensors=[x])
    return program


def one_step(kind, *inputs, width=None, **rest):
    program = starting_with(*inputs)
    program.add(kind, width or inputs[0].shape[-1], list(map(Operand, range(len(inputs)))), **rest)
    return program.run([])


def add_linear(program, step, weight):
    tensors = [weight, None, None, None, None]
    return program.add(Kind.LINEAR, len(weight), [Operand(step)], integers=[1, 0], tensors=tensors)


def add_8_bit_layer(program):
    """Nothing reads it."""
    rounded = [torch.ones(1, 1, 1, 1, dtype=torch.int8), torch.ones(1, 1, 1), torch.ones(1)]
    program.add(Kind.LINEAR, 1, [Operand(0)], integers=[1, 1], tensors=[*rounded, None, None, None])


def test_gelu_beside_8_bit_layers():
    x = torch.linspace(-12, 12, 10000).view(1, 100, 100)
    add_8_bit_layer(program := starting_with(x))
    program.add(Kind.GELU, 100, [Operand(0)])
    assert (program.run([]) - functional.gelu(x.double())).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("kind", "numbers", "function"),
    [
        (Kind.GELU, [], functional.gelu),
        (Kind.RELU, [], functional.relu),
        (Kind.LOGISTIC, [1, 0], functional.silu),
        (Kind.LOGISTIC, [1.5957691216, 0.0713548163], torch.nn.GELU("tanh")),
    ],
)
def test_activations_everywhere(kind, numbers, function):
    far = torch.logspace(-30, 30, 500)
    x = torch.cat([torch.linspace(-12, 12, 9000), far, -far]).view(1, 100, 100)
    found = one_step(kind, x, numbers=numbers)
    assert ((found - function(x.double())).abs() <= 5e-7 * x.abs()).all()
    assert one_step(kind, torch.full((1, 1, 1), torch.nan), numbers=numbers).isnan().all()


@given(sequences, lengths, st.integers(1, 90), seeds)
def test_sums_products_and_scales(count, length, width, seed):
    seeded(seed)
    (x, y), (weight, bias) = torch.randn(2, count, length, width), torch.randn(2, width)
    assert torch.equal(one_step(Kind.ADD, x, y), x + y)
    assert torch.equal(one_step(Kind.MULTIPLY, x, y), x * y)
    found = one_step(Kind.AFFINE, x, tensors=[weight, bias])
    assert torch.allclose(found.double(), x.double() * weight + bias, atol=1e-6)


@given(sequences, lengths, st.integers(8, 200), st.sampled_from([0, 100]), st.booleans(), seeds)
def test_norms(count, length, width, offset, has_layer, seed):
    """With a layer, few rows take another path than tiles."""
    seeded(seed)
    x, (weight, bias) = torch.randn(count, length, width) + offset, torch.randn(2, width).double()
    expected = (
        functional.rms_norm(x.double(), [width], weight, 1e-3) + bias,
        functional.layer_norm(x.double(), [width], weight, bias, 1e-3),
    )
    for subtracts_mean in (0, 1):
        program = starting_with(x)
        step = add_linear(program, 0, torch.eye(width)) if has_layer else 0
        rest = {"integers": [subtracts_mean], "tensors": [weight.float(), bias.float()]}
        program.add(Kind.NORM, width, [Operand(step)], numbers=[1e-3], **rest)
        assert relative(program.run([]), expected[subtracts_mean]) < 1e-6 * (1 + offset / 5)


@st.composite
def shared_bases(draw):
    p, q, rank, b, c = (draw(st.integers(1, most)) for most in (5, 5, 20, 30, 30))
    return [(p, b, rank, 1), (1, p, q, rank), (q, rank, c, 1)]


@given(chains(widest=24) | shared_bases(), sequences, lengths, st.booleans(), seeds)
def test_chains(chain, count, length, has_maps, seed):
    seeded(seed)
    factors = random_factors(chain, torch.float)
    m, n = dense(factors).shape
    rows, cols = (torch.randperm(x + 2).sub(2).clamp_min(-1) if has_maps else None for x in (m, n))
    matrix = dense(factors, rows, cols)
    x, bias = torch.randn(count, length, matrix.shape[1]), torch.randn(len(matrix)) / 100
    blocks = [factor.permute(0, 3, 1, 2).contiguous() for factor in factors]

    def run(values, scales, gains):
        tensors = [*values, *scales, gains, bias, rows, cols]
        counts = len(values), len(scales)
        return one_step(Kind.LINEAR, x, width=len(bias), integers=counts, tensors=tensors)

    assert relative(run(blocks, [], None), x.double() @ matrix.T + bias) < 1e-5
    flags = [(seed >> index) & 1 or index == seed % len(chain) for index in range(len(chain))]
    parts = ops.round_factors(blocks, list(map(int, flags)), x.flatten(0, 1), cols, torch.float)
    # The 8-bit multiply has its own tests. A value between two levels may go either way.
    expected = ops.multiply_rounded(x, *parts, bias, rows, cols)
    errors = (run(*parts) - expected).abs() / expected.abs().max()
    assert errors.median() < 1e-5
    assert errors.max() < 0.02


def attention_in_float64(q, k, v, mask, is_causal, scale):
    scores = q.double() @ k.double().mT * scale
    if is_causal:
        scores = scores + torch.full(scores.shape[-2:], -torch.inf).triu(1)
    if mask is not None:
        scores = (
            scores.masked_fill(~mask, -torch.inf) if mask.dtype == torch.bool else scores + mask
        )
    return (scores.softmax(-1).nan_to_num() @ v.double()).transpose(1, 2).flatten(2)


def padding(count, length):
    ends = torch.randint(length + 1, (2, count, 1, 1, 1)).sort(0).values
    return (torch.arange(length) >= ends[0] // 2) & (torch.arange(length) <= ends[1])


MASKS = {
    "none": lambda count, heads, length: None,
    "padding": lambda count, heads, length: padding(count, length),
    "added padding": lambda count, heads, length: ~padding(count, length) * -3e38,
    "holes": lambda count, heads, length: torch.rand(length, length) < 0.4,
    "whole rows": lambda count, heads, length: torch.rand(count, 1, length, 1) < 0.7,
    "bias": lambda count, heads, length: torch.randn(heads, length, length).mT,
}


@pytest.mark.parametrize("kind", MASKS)
@given(sequences, lengths | st.just(250), st.integers(1, 3), st.booleans(), st.booleans(), seeds)
def test_attention(kind, count, length, heads, is_causal, has_layer, seed):
    seeded(seed)
    key_width, value_width = torch.randint(1, 20, (2,)).tolist()
    x = torch.randn(count, length, heads, stride := 2 * key_width + value_width)
    mask, program = MASKS[kind](count, heads, length), starting_with(x.flatten(2))
    step = add_linear(program, 0, torch.eye(heads * stride)) if has_layer else 0
    program.add(
        Kind.ATTENTION,
        heads * value_width,
        [Operand(step, part * key_width, stride) for part in range(3)],
        integers=[heads, key_width, is_causal],
        numbers=[0.7],
        tensors=[mask],
    )
    parts = x.transpose(1, 2).split([key_width, key_width, value_width], -1)
    expected = attention_in_float64(*parts, mask, is_causal, 0.7)
    assert (program.run([]) - expected).abs().max() < 2e-5
    assert (program.run([], first_tokens=True) - expected[:, :1]).abs().max() < 2e-5


@pytest.mark.parametrize("kind", MASKS)
@given(sequences, lengths | st.just(250), st.integers(1, 4), st.booleans(), seeds)
def test_attention_beside_8_bit_layers_with_channels_of_zeros(
    kind, count, length, heads, is_causal, seed
):
    """It may work in 16 bits there, whatever the sizes of its tokens."""
    seeded(seed)
    width = int(torch.randint(1, 70, ()))
    x = torch.randn(count, length, heads, 3 * width) * (torch.rand(heads, 3 * width) < 0.7)
    x[..., 2 * width :] *= 10 ** (4 * torch.rand(count, length, 1, 1) - 2)
    mask, program = MASKS[kind](count, heads, length), starting_with(x.flatten(2))
    add_8_bit_layer(program)
    operands = [Operand(0, part * width, 3 * width) for part in range(3)]
    rest = {"integers": [heads, width, is_causal], "numbers": [width**-0.5], "tensors": [mask]}
    program.add(Kind.ATTENTION, heads * width, operands, **rest)
    q, k, v = x.transpose(1, 2).chunk(3, -1)
    expected = attention_in_float64(q, k, v, mask, is_causal, width**-0.5)
    uncancelled = attention_in_float64(q, k, v.abs(), mask, is_causal, width**-0.5)
    assert (program.run([]) - expected).norm() <= 5e-4 * uncancelled.norm()


@given(sequences, lengths | st.just(197), st.booleans(), st.sampled_from(range(3)), seeds)
def test_attention_between_layers_that_have_dropped_channels(
    count, length, has_bytes, ending, seed
):
    """Those channels are skipped, unless they have a bias or something reads them."""
    seeded(seed)
    x, heads, width = torch.randn(count, length, 24), 2, 24
    program = starting_with(x)

    def dropping(share):
        return torch.arange(width).masked_fill(torch.rand(width) < share, -1)

    def add_layer(step, inputs, rows, cols):
        values, scales = torch.randint(-3, 4, (1, 1, width, width)), torch.full((1, 1, width), 0.1)
        matrix = dense([values.double().permute(0, 2, 3, 1) * 0.1], rows, cols)
        bias = torch.randn(width) * (torch.rand(width) < 0.5 * (seed % 2))
        if has_bytes and step == 0:
            parts, counts = [values.to(torch.int8), scales, torch.ones(width)], [1, 1]
        else:
            parts, counts = [values * 0.1, None], [1, 0]
        rest = {"integers": counts, "tensors": [*parts, bias, rows, cols]}
        return program.add(Kind.LINEAR, width, [Operand(step)], **rest), inputs @ matrix.T + bias

    maps = [dropping(share) for share in torch.rand(3) * 1.2]
    steps, parts = zip(*(add_layer(0, x.double(), rows, None) for rows in maps), strict=True)
    rest = {"integers": [heads, 12, 0], "numbers": [0.2], "tensors": [None]}
    mixed = program.add(Kind.ATTENTION, width, [Operand(step, 0, 12) for step in steps], **rest)
    parts_by_head = (part.unflatten(2, (heads, 12)).transpose(1, 2) for part in parts)
    expected = attention_in_float64(*parts_by_head, None, False, 0.2)
    if ending == 1:
        expected = add_layer(mixed, expected, None, maps[2].maximum(dropping(0.8)))[1]
    if ending == 2:
        program.add(Kind.ADD, width, [Operand(mixed), Operand(steps[0])])
        expected = expected + parts[0]
    one_step(Kind.RELU, torch.full((count, length, 500), torch.nan))  # leaves NaN in spare memory
    for found in program.run([]), program.run([], first_tokens=True):
        error = (found - expected[:, : found.shape[1]]).abs().max()
        assert error < (0.1 if has_bytes else 1e-4)


def whole_block(x, weights):
    program, width = starting_with(x), x.shape[-1]
    parts = add_linear(program, 0, weights[0])
    operands = [Operand(parts, part * width, width // 4) for part in range(3)]
    rest = {"integers": [4, width // 4, 0], "numbers": [0.2], "tensors": [None]}
    mixed = program.add(Kind.ATTENTION, width, operands, **rest)
    total = program.add(Kind.ADD, width, [Operand(mixed), Operand(0)])
    both = add_linear(program, total, weights[1])
    gate = program.add(Kind.GELU, width, [Operand(both)])
    gated = program.add(Kind.MULTIPLY, width, [Operand(gate), Operand(both, width)])
    program.add(Kind.ADD, width, [Operand(add_linear(program, gated, weights[2])), Operand(total)])
    return program


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(
    ("count", "length"), [(1, 1), (1, 9), (2, 20), (1, 197), (45, 30), (2, 700)]
)
def test_a_whole_block_however_threads_share_it(count, length, threads):
    torch.set_num_threads(threads)
    width = 320 if count * length < 200 else 32
    x = torch.randn(count, length, width)
    weights = [torch.randn(parts * width, width) / width**0.5 for parts in (3, 2, 1)]
    first, second, third = (weight.double().T for weight in weights)
    parts = (x.double() @ first).unflatten(2, (3, 4, -1)).permute(2, 0, 3, 1, 4)
    total = x + attention_in_float64(*parts, None, False, 0.2)
    gate, value = (total @ second).chunk(2, -1)
    expected = total + (functional.gelu(gate) * value) @ third
    assert relative(whole_block(x, weights).run([]), expected) < 2e-6
    assert relative(whole_block(x, weights).run([], first_tokens=True), expected[:, :1]) < 2e-6


@given(st.integers(1, 9), lengths | st.just(197), st.booleans(), seeds)
def test_first_tokens_with_queries_from_a_layer_of_their_own(count, length, has_attention, seed):
    seeded(seed)
    (x, y), weights = torch.randn(2, count, length, 96), torch.randn(3, 96, 96) / 10
    program = starting_with(x)
    parts = [Operand(add_linear(program, 0, weight), 0, 32) for weight in weights]
    mixed, expected = 1, x.double() @ weights[0].T.double()
    if has_attention:
        rest = {"integers": [3, 32, 0], "numbers": [0.2], "tensors": [None]}
        mixed = program.add(Kind.ATTENTION, 96, parts, **rest)
        heads = (x.double() @ weights[:, None].mT.double()).unflatten(3, (3, 32)).transpose(2, 3)
        expected = attention_in_float64(*heads, None, False, 0.2)
    later = program.add(Kind.INPUT, 96, tensors=[y])
    program.add(Kind.ADD, 96, [Operand(mixed), Operand(later)])
    assert relative(program.run([], first_tokens=True), (expected + y)[:, :1]) < 2e-6


@pytest.mark.parametrize("length", [3, 11, 40])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_bad_sequence_shows_and_reaches_no_other(length, poison):
    x, weights = (
        torch.randn(3, length, 16),
        [torch.randn(parts * 16, 16) / 4 for parts in (3, 2, 1)],
    )
    clean = whole_block(x, weights).run([])
    x[1, 1, 3] = poison
    found = whole_block(x, weights).run([])
    assert not found[1, 1].isfinite().any()
    assert torch.equal(found[::2], clean[::2])


@pytest.mark.parametrize(
    ("integers", "tensors", "message"),
    [
        ([4, 8, 1, 0, 0], [], "no earlier step"),
        ([4, 8, 0, 1, 0], [], "no earlier step"),
        ([4, 8, 0, 0], [], "missing"),
        ([99, 8], [], "no known kind"),
        ([3, 8, 0, 0, 0], [torch.ones(7), None], "of shape"),
        ([3, 8, 0, 0, 0], [torch.ones(8).double(), None], "float32"),
        ([1, 8, 0, 0, 0, 1, 0], [torch.ones(8, 9), *[None] * 4], "no earlier step"),
        ([1, 8, 0, 0, 0, 1, 0], [torch.ones(9, 8), *[None] * 4], "9 outputs"),
    ],
)
def test_unsound_steps_are_refused(integers, tensors, message):
    with pytest.raises(ValueError, match=message):
        ops.run_block([torch.ones(1, 2, 8), *tensors], [0, 8, *integers], [], 8)


@pytest.mark.parametrize("first_tokens", [False, True])
def test_opcheck_of_a_block(first_tokens):
    arguments = [torch.randn(2, 3, 8)], [0, 8, 4, 8, 0, 0, 0], [], 8, first_tokens
    assert set(opcheck(ops.run_block.default, arguments).values()) == {"SUCCESS"}
