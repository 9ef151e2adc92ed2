"""What tools do to an nn.Linear either works on a butterfly layer, or is refused with a remedy."""

import copy
import io

import pytest
import torch
from helpers import mlp
from torch import func, fx, nn
from torch.nn.utils import prune
from torch.optim import swa_utils
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torchbutterfly as tb


def with_maps():
    """Permuted, and with rows and columns of zeros."""
    maps = [torch.randperm(1200).sub(100).clamp_min(-1) for _ in range(2)]
    factors = torch.randn(1, 1100, 2, 1), torch.randn(1, 2, 1100, 1)
    return tb.ButterflyLinear.from_matrix(tb.ButterflyMatrix(factors, *maps), torch.randn(1200))


def test_a_memory_format_leaves_factors_and_gradients_contiguous():
    model = nn.Sequential(tb.ButterflyConv2d(8, 16, 1), tb.ButterflyLinear(16, 64))
    model(torch.randn(2, 8, 3, 16)).sum().backward()
    model.to(memory_format=torch.channels_last)
    assert all(p.is_contiguous() and p.grad.is_contiguous() for p in model.parameters())


@pytest.mark.parametrize("decay", [0.9, 0.999, 0.9999])
@pytest.mark.parametrize("way", ["AveragedModel", "state_dict", "data", "checkpoints"])
def test_an_average_of_a_constant_layer_is_that_layer(way, decay):
    layer, x = with_maps(), torch.randn(3, 1200)
    update = swa_utils.get_ema_multi_avg_fn(decay)
    ema = swa_utils.AveragedModel(layer, multi_avg_fn=update, use_buffers=True)
    for _ in range(4):
        own, new = ema.module.state_dict(), layer.state_dict()
        mixed = {name: decay * own[name] + (1 - decay) * new[name] for name in own}
        if way == "AveragedModel":
            ema.update_parameters(layer)
        elif way == "checkpoints":
            ema.module.load_state_dict(mixed)
        for name in own if way in ("state_dict", "data") else ():
            (own[name].data if way == "data" else own[name]).copy_(mixed[name])
    if way != "data":
        assert torch.equal(copy.deepcopy(ema).module.state_dict()["rows"], layer.rows)
    assert_close(ema(x), layer(x), atol=1e-3, rtol=1e-4)


def test_maps_survive_casts_and_take_valid_writes():
    layer, other, x = with_maps(), with_maps(), torch.randn(3, 1200)
    expected = layer(x)
    assert_close(layer.type(torch.double)(x.double()).float(), expected, atol=1e-3, rtol=1e-4)
    for own, new in zip(*(m.float().state_dict().values() for m in (layer, other)), strict=True):
        own.copy_(new)
    assert torch.equal(layer(x), other(x))
    rows = other.rows.clone()
    assert torch.equal(other.to("meta").to_empty(device="cpu").rows, rows)


def test_flops_are_those_of_the_same_chain_in_dense_layers():
    def counts(model):
        x = torch.randn(2, 5, 64, requires_grad=True)
        with FlopCounterMode(display=False) as forward:
            output = model(x).sum()
        with FlopCounterMode(display=False) as backward:
            output.backward()
        return forward.get_total_flops(), backward.get_total_flops()

    first, both = nn.Linear(64, 8), nn.Sequential(nn.Linear(64, 8), nn.Linear(8, 48))
    found = counts(tb.ButterflyLinear(64, 48, architecture=tb.Architecture.low_rank(48, 64, 8)))
    assert found == (counts(both)[0], counts(both)[1] + counts(first)[0])  # one is recomputed


class Everything(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(16, 32, 2, 2, 1)
        self.attention, self.out = nn.MultiheadAttention(32, 2), nn.Linear(32, 63)

    def forward(self, images):
        x = self.conv(images).flatten(2).permute(2, 0, 1)
        x = self.attention(x, x, x, need_weights=False)[0]
        return self.out(x) + x @ self.out.weight.T


def test_fx_gives_the_dense_models_nodes():
    model, x = Everything(), torch.randn(2, 16, 4, 4)
    dense = fx.symbolic_trace(model).graph.find_nodes(op="call_module")
    assert len(tb.compress(model, 0.4, calibration=None).layers) == 4
    traced = fx.symbolic_trace(model)
    nodes = traced.graph.find_nodes(op="call_module")
    assert [node.target for node in nodes] == [node.target for node in dense]
    assert_close(traced(x), model(x))
    assert_close(fx.symbolic_trace(model.out)(x.view(-1, 32)), model.out(x.view(-1, 32)))


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
def test_scripting():
    conv = tb.ButterflyConv2d(3, 32, 3, 2, 1, padding_mode="reflect")
    layers = nn.Flatten(), tb.ButterflyLinear(512, 61, False), tb.ButterflyLinear(61, 64)
    model, x, file = nn.Sequential(conv, *layers), torch.randn(2, 3, 8, 8), io.BytesIO()
    torch.jit.save(scripted := torch.jit.script(model), file)
    assert_close(torch.jit.load(io.BytesIO(file.getvalue()))(x), model(x))
    scripted(x).sum().backward()
    assert all(p.grad.any() for p in model.parameters())
    tb.compress(block := nn.TransformerEncoderLayer(32, 2, 64), 0.5, calibration=None)
    with pytest.raises(RuntimeError, match=r"butterfly layers: use torch\.export"):
        torch.jit.script(block)


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("layout", [torch.jagged, torch.strided])
def test_nested_tensors(layout):
    layer, parts = tb.ButterflyLinear(32, 32), [torch.randn(3, 32), torch.randn(5, 32)]
    batch = torch.nested.nested_tensor(parts, layout=layout)
    found = (layer(batch) + batch).unbind()  # the sum needs the same ragged size
    assert_close(list(found), [layer(part) + part for part in parts])
    expected = torch.autograd.grad(layer(torch.cat(parts)).sum(), layer.factor_0)
    assert_close(torch.autograd.grad(sum(x.sum() for x in found), layer.factor_0), expected)


@pytest.mark.parametrize(
    "transform",
    [func.vmap, func.jacrev, func.jacfwd, lambda f: lambda x: func.jvp(f, (x,), (x,))[1]],
)
def test_transforms_under_autocast(transform):
    tb.compress(model := mlp(), 0.5, calibration=None)
    x, dense = torch.randn(3, 32), tb.decompress(copy.deepcopy(model))
    with torch.autocast("cpu", torch.bfloat16):
        found, expected = transform(model)(x), transform(dense)(x)
    assert_close(found.float(), expected.float(), atol=0.01, rtol=0.05)


class Product(torch.autograd.Function):
    @staticmethod
    def forward(context, x, matrix):
        context.save_for_backward(x, matrix)
        return x @ matrix

    @staticmethod
    def backward(context, gradient):
        x, matrix = context.saved_tensors
        return gradient @ matrix.T, x.T @ gradient


@pytest.mark.parametrize(
    "use",
    [
        lambda x, weight: Product.apply(x, weight.T),
        lambda x, weight: Product.apply(weight, x.T).T,
        lambda x, weight: (weight @ x.T).T,
        lambda x, weight: torch.stack([weight @ row for row in x]),
        lambda x, weight: torch.einsum("bi,oi->bo", x, weight),
        lambda x, weight: torch.cat([x @ part.T for part in weight.chunk(3)], 1),
    ],
)
def test_any_use_of_the_weight_trains_the_factors(use):
    layer, x, seen = tb.ButterflyLinear(24, 21, False), torch.randn(4, 24), []
    expected = torch.autograd.grad(layer(x).square().sum(), list(layer.parameters()))
    layer.factor_0.register_hook(seen.append)
    use(x, layer.weight).square().sum().backward()
    assert_close([p.grad for p in layer.parameters()], list(expected))
    assert len(seen) == 1


@pytest.mark.parametrize(
    "write",
    [
        lambda layer: layer.weight.data.zero_(),
        lambda layer: nn.init.xavier_uniform_(layer.weight),
        lambda layer: nn.init.orthogonal_(layer.weight),
        lambda layer: nn.init.eye_(layer.weight),
        lambda layer: nn.init.zeros_(layer.weight[:4]),
        lambda layer: layer.weight.data.view(-1)[3:].normal_(),
        lambda layer: layer.weight.detach().chunk(2)[1].T.mul_(2),
        lambda layer: layer.weight.data[0].__setitem__(1, 0),
        lambda layer: layer.weight.detach().numpy().fill(0),
        lambda layer: torch._foreach_zero_([layer.weight.data]),
        lambda layer: nn.functional.relu(layer.weight.data, inplace=True),
        lambda layer: torch.ones(24, out=layer.weight.data[0]),
        lambda layer: setattr(layer, "weight", nn.Parameter(torch.ones(16, 24))),
        lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
        lambda layer: layer.load_state_dict(nn.Linear(24, 16).state_dict(), strict=False),
    ],
)
def test_a_write_to_the_weight_is_refused(write):
    layer = tb.ButterflyLinear(24, 16)
    state = copy.deepcopy(layer.state_dict())
    with pytest.raises((RuntimeError, AttributeError, ValueError), match=r"be written|read-only"):
        write(layer)
    assert_close(layer.state_dict(), state)


def test_copies_of_the_weight_are_free_to_change():
    layer = tb.ButterflyLinear(24, 16)
    with torch.no_grad():
        for own in (layer.weight.clone(), layer.weight[:4].clone(), nn.Parameter(layer.weight[:4])):
            assert not own.zero_().any()
    layer.weight.detach().requires_grad_(False)
    assert layer.weight.requires_grad
    layer.weight.requires_grad = False
    assert not layer.factor_0.requires_grad


@pytest.mark.parametrize(
    "wait",
    [
        lambda weight: weight.register_hook(print),
        lambda weight: weight.retain_grad(),
        lambda weight: torch.optim.SGD([weight]),
        lambda weight: torch.autograd.grad(weight.sum(), weight, allow_unused=True),
        lambda weight: nn.Parameter(weight.data),
    ],
)
def test_waiting_for_the_weights_own_gradient_is_refused(wait):
    with pytest.raises(RuntimeError, match="butterfly layer"):
        wait(tb.ButterflyLinear(24, 16).weight)
