"""A layer under PyTorch's own transformations."""

import copy

import pytest
import torch
from helpers import operators_called
from torch import func, nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchbutterfly as tb


@pytest.fixture
def model():
    return nn.Sequential(tb.ButterflyLinear(37, 64), nn.Tanh(), tb.ButterflyLinear(64, 21))


def gradients(output, *leaves):
    return torch.autograd.grad(output.square().sum(), leaves)


def test_compile_with_dynamic_shapes_and_any_strides(model):
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    inputs = (
        torch.randn(5, 37),
        torch.randn(9, 37),
        torch.randn(37, 7).T,
        torch.randn(6, 50)[:, 3:40],
    )
    for x in (*inputs, torch.randn(1, 37).expand(4, 37)):
        leaves = x.requires_grad_(), *model.parameters()
        assert_close(compiled(x), model(x))
        assert_close(gradients(compiled(x), *leaves), gradients(model(x), *leaves))
    with operators_called() as names:
        compiled(inputs[0]).sum().backward()
    assert names.count("torchbutterfly::multiply_backward") == 2


class ReadsWeight(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = tb.ButterflyLinear(37, 21)

    def forward(self, x):
        weight = self.layer.weight
        return functional.linear(x.to(weight.dtype), weight, self.layer.bias) / weight.shape[0]


def test_traced_code_that_reads_the_weight_builds_no_dense_matrix():
    module, x = ReadsWeight(), torch.randn(4, 37)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for traced in (compiled, torch.export.export(module, (x,)).module()):
        assert_close(traced(x), module(x))
        with operators_called() as names:
            traced(x)
        assert (names.count("torchbutterfly::multiply"), names.count("aten::eye")) == (1, 0)
    doubled = torch.compile(lambda: 2 * module.layer.weight.T, fullgraph=True, backend="aot_eager")
    assert_close(doubled(), 2 * module.layer.matrix.to_dense().T)


@pytest.mark.parametrize("strict", [False, True])
def test_export(model, strict):
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(
        model, (torch.randn(4, 37),), dynamic_shapes=shapes, strict=strict
    )
    x = torch.randn(9, 37)
    assert_close(program.module()(x), model(x))
    assert "torchbutterfly.multiply" in program.graph_module.code


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("dynamo", [True, False])
def test_onnx(tmp_path, dynamo):
    import onnx
    import onnxruntime

    layers = tb.ButterflyConv2d(3, 32, 2, 2), nn.Flatten(), tb.ButterflyLinear(512, 510)
    spread = [torch.randperm(510).sub(310).clamp_min(-1) for _ in range(2)]
    zeros = tb.ButterflyLinear.from_matrix(
        tb.ButterflyMatrix([torch.randn(1, 200, 200, 1) / 15], *spread)
    )
    model, path = nn.Sequential(*layers, zeros).eval(), tmp_path / "model.onnx"
    options = (
        {"dynamic_shapes": ({0: "batch"},), "external_data": False}
        if dynamo
        else {"dynamic_axes": {"x": {0: "batch"}}}
    )
    torch.onnx.export(
        model, (torch.randn(2, 3, 8, 8),), path, input_names=["x"], dynamo=dynamo, **options
    )
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    assert path.stat().st_size < 1.3 * sum(p.nbytes for p in model.parameters())
    x = torch.randn(5, 3, 8, 8)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    assert_close(torch.from_numpy(session.run(None, {"x": x.numpy()})[0]), model(x))


def test_autocast(model):
    x = torch.randn(20, 37)
    with torch.autocast("cpu", torch.bfloat16):
        output = model(x)
    assert output.dtype == torch.bfloat16
    found = gradients(output.float(), *model.parameters())
    for ours, exact in zip(found, gradients(model(x), *model.parameters()), strict=True):
        assert ours.dtype == torch.float
        assert (ours - exact).norm() < 0.03 * exact.norm()


@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd, func.hessian])
def test_jacobians(model, transform):
    x, dense = torch.randn(37), tb.decompress(copy.deepcopy(model))
    assert_close(transform(model)(x), transform(dense)(x))


def test_per_sample_gradients(model):
    x, parameters = torch.randn(5, 37), dict(model.named_parameters())

    def loss(parameters, sample):
        return func.functional_call(model, parameters, sample).square().sum()

    found = func.vmap(func.grad(loss), (None, 0))(parameters, x)
    for index, sample in enumerate(x):
        expected = gradients(model(sample), *parameters.values())
        assert_close([values[index] for values in found.values()], list(expected))


def test_an_ensemble():
    layers, x = [tb.ButterflyLinear(37, 21) for _ in range(3)], torch.randn(4, 37)
    parameters, _ = func.stack_module_state(layers)
    found = func.vmap(lambda own: func.functional_call(layers[0], own, x))(parameters)
    assert_close(found, torch.stack([layer(x) for layer in layers]))


def test_second_derivatives(model):
    x, dense = torch.randn(3, 37, requires_grad=True), tb.decompress(copy.deepcopy(model))

    def penalty_gradient(module):
        (slope,) = torch.autograd.grad(module(x).square().sum(), x, create_graph=True)
        return gradients(slope, x, module[0].bias)

    assert_close(penalty_gradient(model), penalty_gradient(dense))


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(model, reentrant):
    x = torch.randn(3, 37, requires_grad=True)
    checkpoint(model, x, use_reentrant=reentrant).square().sum().backward()
    assert_close(
        [p.grad for p in model.parameters()], list(gradients(model(x), *model.parameters()))
    )


def test_inference_mode(model):
    x = torch.randn(3, 37)
    with torch.inference_mode():
        output = model(x)
    assert torch.equal(output, model(x))
