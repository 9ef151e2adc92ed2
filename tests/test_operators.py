"""What PyTorch asks of a registered operator."""

import pytest
import torch
from reference import dense_of
from torch._subclasses import FakeTensorMode
from torch.autograd import gradcheck, gradgradcheck
from torch.library import opcheck
from torch.testing import assert_close

import torchbutterfly as tb

ops = torch.ops.torchbutterfly


def operands(dtype):
    shapes = [(3, 5), (1, 2, 3, 2), (2, 1, 2, 4), (4,)]
    x, *blocks, bias = (torch.randn(shape, dtype=dtype, requires_grad=True) for shape in shapes)
    return x, blocks, bias, torch.tensor([5, 0, 2, 3]), torch.tensor([7, 1, 0, 4, 2])


@pytest.mark.parametrize("dtype", [torch.float, torch.cdouble])
def test_opcheck(dtype):
    x, blocks, bias, rows, cols = operands(dtype)
    assert set(opcheck(ops.multiply.default, (x, blocks, bias, rows, cols)).values()) == {"SUCCESS"}
    backward = torch.randn(3, 4, dtype=dtype), x, blocks, rows, cols, [1, 0, 1, 1]
    assert set(opcheck(ops.multiply_backward.default, backward).values()) == {"SUCCESS"}


def test_opcheck_of_factorize():
    arguments = torch.randn(6, 8), [1, 3, 2, 2, 2, 2, 4, 1], [1]
    assert set(opcheck(ops.factorize.default, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("dtype", [torch.double, torch.cdouble])
def test_derivatives(dtype):
    x, blocks, bias, rows, cols = operands(dtype)

    def function(x, left, right, bias):
        return ops.multiply(x, [left, right], bias, rows, cols)

    assert gradcheck(function, (x, *blocks, bias), check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(function, (x, *blocks, bias))


def test_what_is_saved_does_not_grow_with_depth():
    layer = tb.ButterflyLinear(256, 256, architecture=tb.Architecture.square_dyadic(256))
    x, saved = torch.randn(100, 256), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        layer(x)
    assert sum(saved) == x.numel() + layer.architecture.num_params


@pytest.mark.parametrize("count", [64, 101, 300])
def test_values_between_large_blocks_are_saved(count):
    chain = tb.Architecture.monarch(200, 198, (2, 2), 25)
    layer, saved = tb.ButterflyLinear(198, 200, architecture=chain, dtype=torch.double), []
    x = torch.randn(count, 198, dtype=torch.double, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t.clone(), lambda t: t
    ):
        found = layer(x)
    assert 0 < sum(saved) - x.numel() - chain.num_params <= x.numel() + found.numel()
    expected, inputs = x @ dense_of(layer.matrix).T + layer.bias, (x, *layer.parameters())
    torch.set_num_threads(1)  # the forward pass had others
    assert_close(*(torch.autograd.grad(y.square().sum(), inputs) for y in (found, expected)))


def test_fake_tensors_of_another_device():
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        weight = torch.empty(30, 20, device="cuda")
        matrix = tb.factorize(weight, tb.Architecture.monarch(30, 20, (2, 2), 3))
        output = ops.multiply(torch.empty(7, 20, device="cuda"), matrix._blocks)
    assert (output.shape, output.device.type) == ((7, 30), "cuda")
