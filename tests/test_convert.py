"""Fresh butterfly layers for a whole model."""

import copy

import pytest
import torch
import transformers as hf
from helpers import TINY, converted, mlp, state_of
from torch import nn
from torch.testing import assert_close

import torchbutterfly as tb


@pytest.mark.parametrize("keep", [0.03, 0.25, 0.9])
@pytest.mark.parametrize("spread", [0.01, 1])
def test_layers_fill_their_share_and_keep_their_variance(keep, spread):
    model = nn.ModuleList([nn.Linear(256, 1024), nn.Linear(301, 203, bias=False)])
    for layer in model:
        nn.init.normal_(layer.weight, std=spread)
    dense, report = copy.deepcopy(model), tb.convert(model, keep, include="*")
    for layer, old, entry in zip(model, dense, report.layers, strict=True):
        assert 0.75 * keep <= entry.params_after / old.weight.numel() <= keep
        assert float(layer.weight.norm() / old.weight.norm()) == pytest.approx(1, abs=0.1)
        for block in layer.factor_0.flatten(0, 1):
            values = torch.linalg.svdvals(block)
            assert_close(values[0], values[-1])
    assert torch.equal(model[0].bias, dense[0].bias)
    assert report.model_params_after == sum(values.numel() for values in model.parameters())
    assert "learned nothing yet" in str(report)


def build(family):
    if family == "vit":
        config = hf.ViTConfig(image_size=16, patch_size=4, num_labels=20, **TINY)
        return hf.ViTForImageClassification(config), torch.randn(8, 3, 16, 16), torch.arange(8)
    ids = torch.randint(50, (4, 8))
    if family == "gpt2":
        return (
            hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=50, n_embd=32, n_layer=1, n_head=2)),
            ids,
            ids,
        )
    return hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=50, **TINY)), ids, ids


@pytest.mark.parametrize("family", ["vit", "gpt2", "llama"])
def test_a_transformer_keeps_its_ends_trains_and_opens_again(family, tmp_path):
    model, x, labels = build(family)
    names = [layer.name for layer in tb.convert(model, 0.25).layers]
    assert names == converted(model)
    assert len(names) == {"vit": 6, "gpt2": 4, "llama": 7}[family]
    optimizer, losses = torch.optim.AdamW(tb.param_groups(model, 1e-2)), []
    for _ in range(30):
        losses.append(model(x, labels=labels).loss)
        losses[-1].backward()
        assert all(
            values.grad.any() for name, values in model.named_parameters() if "factor" in name
        )
        optimizer.step()
        optimizer.zero_grad()
    assert losses[-1] < 0.4 * losses[0]
    model.save_pretrained(tmp_path)
    assert torch.equal(tb.from_pretrained(tmp_path)(x).logits, model.eval()(x).logits)


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.moves = nn.Linear(32, 50)
        self.blocks = nn.ModuleList([mlp(32, 96, 32)])
        self.ranks = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 32))


TEXT = TINY | {"vocab_size": 50, "num_labels": 32}
HEADS = {
    "classifier.out_proj": lambda: hf.RobertaForSequenceClassification(hf.RobertaConfig(**TEXT)),
    "score": lambda: hf.LlamaForSequenceClassification(hf.LlamaConfig(**TEXT)),
    "cls_classifier distillation_classifier": lambda: hf.DeiTForImageClassificationWithTeacher(
        hf.DeiTConfig(num_channels=16, num_labels=32, **TINY)
    ),
    "4": mlp,
    "moves ranks.2": TwoHeads,
    "": lambda: hf.LlamaModel(hf.LlamaConfig(**TEXT)),
}


@pytest.mark.parametrize("heads", HEADS)
def test_the_heads_stay_dense_whatever_their_names(heads):
    with torch.device("meta"):
        model = HEADS[heads]()
    skipped = tb.convert(model, 0.25).skipped
    assert [name for name, reason in skipped.items() if "an end" in reason] == heads.split()


@pytest.mark.parametrize("family", ["vit", "gpt2", "llama"])
def test_the_models_own_initializer_draws_the_factors(family):
    with torch.device("meta"):
        model = build(family)[0]
    dense = copy.deepcopy(model)
    tb.convert(model, 0.25)
    for each in (model, dense):
        for values in each.to_empty(device="cpu").parameters():
            values.data.fill_(torch.nan)
        each.init_weights()
    assert all(values.isfinite().all() for values in model.parameters())
    for name in converted(model):
        found, expected = (each.get_submodule(name).weight.norm() for each in (model, dense))
        assert float(found / expected) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    "draw",
    [
        lambda weight: nn.init.trunc_normal_(weight, std=0.5, a=-0.5, b=0.5),
        lambda weight: nn.init.xavier_uniform_(weight, 3),
        lambda weight: nn.init.kaiming_normal_(weight),
        lambda weight: weight.data.normal_().mul_(4),
        nn.init.zeros_,
    ],
)
def test_pytorchs_initializers_draw_a_layer_that_has_no_values_yet(draw):
    layer, dense = tb.ButterflyLinear(128, 64, device="meta"), nn.Linear(128, 64)
    draw(layer.to_empty(device="cpu").weight)
    draw(dense.weight)
    assert_close(layer.weight.norm(), dense.weight.norm(), rtol=0.1, atol=0)


def test_a_fresh_layer_starts_with_orthogonal_blocks():
    for block in tb.ButterflyLinear(256, 128).factor_1.flatten(0, 1):
        values = torch.linalg.svdvals(block)
        assert_close(values[0], values[-1])


def test_on_the_meta_device():
    with torch.device("meta"):
        model = nn.Sequential(nn.Linear(250, 256), nn.TransformerEncoderLayer(256, 4, 512))
        report = tb.convert(model, 0.25)
    assert len(report.layers) == 5
    assert all(values.is_meta for values in model.parameters())
    for module in model.to_empty(device="cpu").modules():
        getattr(module, "reset_parameters", lambda: None)()
    x = torch.randn(100, 2, 250)
    assert model[0](x).var().item() == pytest.approx(1 / 3, rel=0.15)
    assert model(x).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.double, torch.cfloat])
def test_dtypes_modes_and_frozen_layers_carry_over(dtype):
    model = nn.Sequential(nn.Linear(64, 64, dtype=dtype), nn.Conv2d(32, 64, 1, dtype=dtype)).eval()
    model[0].requires_grad_(False)
    tb.convert(model, 0.5, include="*")
    assert converted(model) == ["0", "1"]
    assert [(x.dtype, x.requires_grad) for x in model.parameters()] == 3 * [(dtype, False)] + 3 * [
        (dtype, True)
    ]
    assert not model[0].training


def test_a_layer_that_starts_at_zero_still_does_and_can_learn():
    model = nn.Sequential(nn.Linear(64, 64, bias=False))
    nn.init.zeros_(model[0].weight)
    tb.convert(model, 0.25)
    output = model(torch.randn(4, 64))
    assert not output.any()
    output.sum().backward()
    assert model[0].factor_0.grad.any()


def test_filters_and_architectures():
    model = nn.ModuleDict({"body": mlp(), "head": nn.Linear(32, 32)})
    report = tb.convert(copy.deepcopy(model), 0.5, include=["head", "body.*"], exclude="body.2")
    assert [layer.name for layer in report.layers] == ["body.0", "body.4", "head"]
    chain = tb.Architecture.square_dyadic(64)
    tb.convert(model, 0.5, architecture=lambda name, _: chain if name == "body.2" else None)
    assert converted(model) == ["body.2"]
    assert model["body"][2].architecture == chain
    with pytest.warns(UserWarning, match="no layer was converted"):
        assert "even rank 1" in tb.convert(mlp(), 0.001).skipped["0"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": 25}, "at most 1"),
        ({"include": "nothing"}, "selects no layer"),
        ({"architecture": lambda *_: [(1, 64, 64, 1)]}, "allows"),
        ({}, "NaN"),
    ],
)
def test_a_failure_changes_nothing(options, message):
    model = mlp()
    model[2].weight.data[0, 0] = torch.nan
    before = state_of(model)
    with pytest.raises(ValueError, match=message):
        tb.convert(model, **{"keep": 0.25} | options)
    assert state_of(model) == before
