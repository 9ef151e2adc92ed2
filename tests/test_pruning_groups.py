"""Finding the layers that act together, and fitting them as one."""

import copy

import pytest
import torch
import transformers as hf
from helpers import TINY, mlp
from reference import relative
from torch import nn
from torch.nn import functional

import torchbutterfly as tb
from torchbutterfly._calibration.offload import offload_cache
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.tracing import Trace
from torchbutterfly._compress.groups.verify import find_groups
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._model.selection import select
from torchbutterfly._model.surgery import operating_on


def groups_in(model, batch):
    """Each as its kind, and the size of its heads."""
    runner = Runner(model.eval(), Preserved(None))
    with torch.no_grad(), operating_on(model), offload_cache() as offload:
        trace = Trace.of(runner, select(model, None, None)[0], batch)
        found = find_groups(runner, trace, batch, offload)
    return [f"{c.kind.name.lower()} {c.producers[0].places.shape[1]}" for c in found]


TEXT = TINY | {"vocab_size": 50, "bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
SHARED_KEYS = TEXT | {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8}
ALL, ROTARY = ["scores 16", "values 16", "neurons 1"], ["values 8", "neurons 1"]
MODELS = {
    "separate": (lambda: hf.BertModel(hf.BertConfig(**TEXT), False), ALL),
    "fused Conv1D": (lambda: hf.GPT2Model(hf.GPT2Config(**TEXT)), ALL),
    "fused by head": (
        lambda: hf.BloomModel(hf.BloomConfig(vocab_size=50, hidden_size=32, n_layer=1, n_head=2)),
        ALL,
    ),
    "partly rotary": (lambda: hf.GPTNeoXModel(hf.GPTNeoXConfig(**TEXT)), ALL[1:]),
    "gated, shared keys": (lambda: hf.LlamaModel(hf.LlamaConfig(**SHARED_KEYS)), ROTARY),
    "fused gate and keys": (lambda: hf.Phi3Model(hf.Phi3Config(**SHARED_KEYS)), ROTARY),
}


@pytest.mark.parametrize("name", MODELS)
def test_groups_are_found_in_any_layout(name):
    build, expected = MODELS[name]
    assert groups_in(build(), {"input_ids": torch.randint(3, 50, (2, 7))}) == expected


@pytest.mark.filterwarnings("ignore:.*agreement", "ignore:the model is slower")
@pytest.mark.parametrize("name", MODELS)
def test_any_layout_beats_its_layers_alone(name):
    dense, batches = MODELS[name][0]().eval(), torch.randint(3, 50, (10, 16, 12)).unbind()
    model, alone = copy.deepcopy(dense), copy.deepcopy(dense)

    def low_rank(_, layer):
        shape = layer.weight.shape if isinstance(layer, nn.Linear) else layer.weight.shape[::-1]
        return tb.Architecture.low_rank(*shape, int(0.5 * layer.weight.numel() / sum(shape)))

    coupled = tb.compress(model, 0.5, calibration=batches)
    apart = tb.compress(alone, 0.5, calibration=batches, architecture=low_rank)
    assert any(name.endswith("cols") and (cols < 0).any() for name, cols in model.named_buffers())
    assert coupled.output_error < 0.9 * apart.output_error


class Attention(nn.Module):
    def __init__(self, twist=None, width=32, heads=2):
        super().__init__()
        self.twist, self.heads = twist, heads
        # Keys come first, and names say nothing.
        self.a, self.b, self.c, self.d = (nn.Linear(width, width) for _ in range(4))

    def forward(self, x):
        k, v, q = (
            f(x).unflatten(2, (self.heads, -1)).transpose(1, 2) for f in (self.a, self.b, self.c)
        )
        if self.twist == "normalized":
            q, k = functional.normalize(q, dim=-1), functional.normalize(k, dim=-1)
        weights = (q @ k.mT / 4).softmax(-1)
        mixed = weights @ (v.tanh() if self.twist == "squashed" else v)
        output = self.d(mixed.transpose(1, 2).flatten(2))
        if self.twist == "leaking":  # out of the trace's sight
            output = output + torch.from_numpy(v.detach().numpy()).sum((1, 3))[..., None]
        return output


@pytest.mark.parametrize(
    ("twist", "expected"),
    [(None, ALL[:2]), ("normalized", ["values 16"]), ("squashed", []), ("leaking", [])],
)
def test_only_what_holds_is_proved(twist, expected):
    assert groups_in(Attention(twist), torch.randn(2, 6, 32)) == expected


@pytest.mark.parametrize("sharpness", [0.2, 0.5, 1, 10])
def test_heads_that_attend_nearly_alike_are_told_apart_in_bfloat16(sharpness):
    model = Attention()
    model.c.weight.data *= sharpness
    model.c.bias.data *= sharpness
    assert groups_in(model.bfloat16(), torch.randn(2, 6, 32))[-1] == "values 16"


@pytest.mark.parametrize(
    ("between", "expected"),
    [
        (nn.PReLU(64), ["neurons 1"]),
        (nn.LayerNorm(64, elementwise_affine=False), []),
        (nn.Softmax(-1), []),
    ],
)
def test_neurons_must_not_depend_on_each_other(between, expected):
    model = nn.Sequential(nn.Linear(32, 64), between, nn.Linear(64, 32))
    assert groups_in(model, torch.randn(4, 32)) == expected


def test_twin_neurons_are_merged():
    dense = mlp(48, 96, 48)
    for values in dense[0].parameters():
        values.data = torch.cat([values.data[:24]] * 4) * 3
    model, x = copy.deepcopy(dense), torch.randn(100, 48)
    tb.compress(model, 0.25, calibration=torch.randn(20, 100, 48).unbind())
    assert torch.equal(model[0].rows < 0, model[2].cols < 0)
    assert sorted((model[0].rows >= 0).nonzero()[:, 0].remainder(24).tolist()) == list(range(24))
    assert relative(model(x), dense(x)) < 0.01


def test_heads_of_low_rank_lose_nothing_and_still_train():
    dense, x = Attention(width=64, heads=4), torch.randn(8, 12, 64)
    for layer in (dense.b, dense.c):  # each layer keeps a rank that low rank could not afford
        projection = torch.block_diag(
            *(torch.randn(16, 6) @ torch.randn(6, 16) / 4 for _ in range(4))
        )
        layer.weight.data, layer.bias.data = projection @ layer.weight, projection @ layer.bias
    model = copy.deepcopy(dense)
    tb.compress(model, 0.375, calibration=torch.randn(20, 16, 12, 64).unbind())
    assert relative(model(x), dense(x)) < 0.01
    assert (model.b.rows.view(4, 16) >= 0).sum(1).tolist() == [6] * 4

    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    before = model(x).square().mean()
    before.backward()
    optimizer.step()
    assert model(x).square().mean() < before
    assert all(layer.factor_0.grad.any() for layer in model.children())
    assert not model.c.bias[model.c.rows < 0].any()
