import copy
import io
import pickle

import pytest
import torch
from helpers import operators_called
from hypothesis import assume, given
from hypothesis import strategies as st
from reference import dense_of, relative
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchbutterfly as tb
from torchbutterfly import Architecture


@pytest.mark.parametrize("leading", [(), (0,), (3, 0), (2, 3, 5)])
@pytest.mark.parametrize("sizes", [(1, 1), (97, 1000), (64, 13)])
def test_any_sizes(sizes, leading):
    layer = tb.ButterflyLinear(*sizes, dtype=torch.double)
    x = torch.randn(*leading, sizes[0], dtype=torch.double)
    output = layer(x)
    assert_close(output, x @ dense_of(layer.matrix).T + layer.bias)
    output.sum().backward()
    assert torch.equal(layer.bias.grad, torch.full_like(layer.bias, x[..., 0].numel()))


def test_the_default_keeps_about_a_quarter():
    assert tb.ButterflyLinear(768, 3072).architecture.num_params / (768 * 3072) == pytest.approx(
        0.25, abs=0.01
    )


@pytest.mark.parametrize(
    "chain",
    [
        None,
        Architecture.low_rank(256, 512, 16),
        Architecture.square_dyadic(512),
        Architecture.kaleidoscope(512),
        Architecture.shared_bases(256, 512, (4, 8), 20),
    ],
)
def test_a_fresh_layer_has_the_variance_of_a_dense_one(chain):
    x = torch.randn(64, 512)
    found = sum(tb.ButterflyLinear(512, 256, architecture=chain)(x).var() for _ in range(20)) / 20
    assert found.item() == pytest.approx(nn.Linear(512, 256)(x).var().item(), rel=0.3)


def test_from_and_to_linear():
    linear = nn.Linear(10, 7).eval()
    linear.weight.requires_grad_(False)
    back = tb.ButterflyLinear.from_linear(
        linear, Architecture.monarch(7, 10, (2, 2), 4)
    ).to_linear()
    assert_close(back.state_dict(), linear.state_dict())
    assert (back.training, back.weight.requires_grad, back.bias.requires_grad) == (
        False,
        False,
        True,
    )


def test_copies_keep_a_permutation():
    layer = tb.ButterflyLinear.from_matrix(tb.transforms.dft(8))
    fresh = tb.ButterflyLinear(8, 8, False, architecture=layer.architecture, dtype=torch.cfloat)
    stream = io.BytesIO()
    torch.save(layer.state_dict(), stream)
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue())))
    x = torch.randn(3, 8, dtype=torch.cfloat)
    for other in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(other(x), torch.fft.fft(x))


def test_from_the_meta_device():
    layer = tb.ButterflyLinear(37, 21, device="meta")
    assert layer(torch.empty(5, 37, device="meta")).shape == (5, 21)
    layer.to_empty(device="cpu").reset_parameters()
    x = torch.randn(5, 37)
    assert relative(layer(x), x.double() @ dense_of(layer.matrix).T + layer.bias) < 1e-6
    assert layer.to(torch.bfloat16)(x.bfloat16()).dtype == torch.bfloat16


def test_reading_the_weight():
    layer, x = tb.ButterflyLinear(24, 16), torch.randn(3, 24)
    assert "weight" not in layer.state_dict()
    with operators_called() as names:
        facts = layer.weight.shape, layer.weight.dtype, layer.weight.device.type
        outputs = functional.linear(x, layer.weight, layer.bias), x @ layer.weight.T + layer.bias
    assert facts == ((16, 24), torch.float, "cpu")
    assert (names.count("torchbutterfly::multiply"), names.count("aten::eye")) == (2, 0)
    for output in outputs:
        assert_close(output, layer(x))
    assert_close(layer.weight[2:5].double(), dense_of(layer.matrix)[2:5], atol=1e-6, rtol=0)
    layer.weight.square().sum().backward()
    assert layer.factor_0.grad.any()


sides = st.tuples(st.integers(1, 3), st.integers(1, 3))


@given(
    kernel=sides,
    stride=sides,
    dilation=sides,
    padding=st.sampled_from([0, 1, (2, 0), "same", "valid"]),
    mode=st.sampled_from(["zeros", "reflect", "replicate", "circular"]),
    form=st.sampled_from(["batch", "channels_last", "single", "empty"]),
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_convolution(kernel, stride, dilation, padding, mode, form):
    assume(padding != "same" or stride == (1, 1))
    conv = nn.Conv2d(3, 5, kernel, stride, padding, dilation, padding_mode=mode, dtype=torch.double)
    layer = tb.ButterflyConv2d.from_conv(
        conv, Architecture.monarch(5, conv.weight[0].numel(), (2, 2), 3)
    )
    x = torch.randn(2, 3, 9, 8, dtype=torch.double)
    last = x.contiguous(memory_format=torch.channels_last)
    x = {"batch": x, "channels_last": last, "single": x[0], "empty": x[:0]}[form].requires_grad_()
    found, expected = layer(x), conv(x)
    assert_close(found, expected)
    layout = torch.channels_last if form == "channels_last" else torch.contiguous_format
    assert found.is_contiguous(memory_format=layout)
    assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in (found, expected)))
    assert_close(layer.to_conv().weight, conv.weight)


@pytest.mark.parametrize(("size", "stride"), [(1, 1), (5, 1), (9, 2), (14, 1)])
def test_a_pointwise_convolution_and_its_gradients(size, stride):
    layer = tb.ButterflyConv2d(24, 37, 1, stride, dtype=torch.double)
    x = torch.randn(3, 24, size, size, dtype=torch.double, requires_grad=True)
    weight = dense_of(layer.matrix)[:, :, None, None]
    found, expected = layer(x), nn.functional.conv2d(x, weight, layer.bias, stride)
    assert found.is_contiguous()
    assert_close(found, expected)
    with torch.no_grad():
        assert_close(layer(x), expected)
    inputs = x, *layer.parameters()
    assert_close(*(torch.autograd.grad(y.square().sum(), inputs) for y in (found, expected)))


def test_a_convolution_survives_a_change_of_memory_format():
    layer, x = tb.ButterflyConv2d(8, 16, 3), torch.randn(2, 8, 6, 6)
    expected = layer(x)
    assert_close(layer.to(memory_format=torch.channels_last)(x), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tb.ButterflyLinear(8, 4, architecture=[(1, 8, 4, 1)]), r"\(out, in\)"),
        (lambda: tb.ButterflyLinear(0, 4), "at least one"),
        (lambda: tb.ButterflyLinear(8, 4)(torch.ones(7)), "must be 8"),
        (lambda: tb.ButterflyConv2d(4, 4, 1, groups=2), "groups"),
        (lambda: tb.ButterflyConv2d(4, 4, 1)(torch.ones(1, 3, 5, 5)), r"\(N, 4, H, W\)"),
        (lambda: tb.ButterflyConv2d(4, 4, 3)(torch.ones(1, 4, 5, 2)), "kernel spans 3"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        call()
