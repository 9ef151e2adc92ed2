"""`param_groups`, with the optimizers and the trainer that people use."""

import copy

import pytest
import torch
import transformers as hf
from helpers import TINY, mlp
from torch import nn
from torch.testing import assert_close

import torchbutterfly as tb


def test_each_factor_gets_its_own_rate():
    layer = tb.ButterflyLinear(64, 32, architecture=[(1, 8, 4, 4), (4, 4, 16, 1)])
    model = nn.Sequential(layer, nn.LayerNorm(32))
    groups = torch.optim.Adam(tb.param_groups(model, 0.5)).param_groups
    rates = {id(values): group["lr"] for group in groups for values in group["params"]}
    assert [rates[id(values)] for values in model.parameters()] == [4, 1, 0.5, 0.5, 0.5]


@pytest.mark.parametrize("given_to", ["groups", "optimizer"])
def test_weight_decay_shrinks_a_chain_as_it_does_a_dense_weight(given_to):
    chain = tb.ButterflyLinear(64, 64, architecture=tb.Architecture.square_dyadic(64))
    model = nn.Sequential(chain, nn.Linear(64, 64), nn.LayerNorm(64)).double()
    before = copy.deepcopy(model)
    if given_to == "groups":
        optimizer = torch.optim.AdamW(tb.param_groups(model, 1e-2, weight_decay=0.1))
    else:
        optimizer = torch.optim.AdamW(tb.param_groups(model, 1e-2), weight_decay=0.1)
    for _ in range(100):
        for values in model.parameters():
            values.grad = torch.zeros_like(values)
        optimizer.step()
    for layer, old, share in zip(model, before, [0.999**100] * 2 + [1], strict=True):
        assert_close(layer.weight.clone(), share * old.weight, rtol=1e-4, atol=0)
        assert torch.equal(layer.bias, old.bias)


def test_only_matrices_and_tables_decay():
    class Model(nn.ModuleDict):
        def no_weight_decay(self):
            return {"positions"}

    model = Model({"norm": nn.LayerNorm((8, 4, 4)), "score": nn.Linear(8, 1)})
    model.update({"table": nn.Embedding(9, 8), "depthwise": nn.Conv1d(8, 8, 1, groups=8)})
    shapes = {"experts": (2, 8, 8), "experts_bias": (2, 8), "scale": (8, 1, 1), "positions": (5, 8)}
    for name, shape in shapes.items():
        model.register_parameter(name, nn.Parameter(torch.ones(shape)))
    groups = tb.param_groups(model, 1e-3, weight_decay=0.1)
    decayed = {id(x) for group in groups if group["weight_decay"] for x in group["params"]}
    names = [name for name, values in model.named_parameters() if id(values) in decayed]
    assert names == ["experts", "score.weight", "table.weight", "depthwise.weight"]


def llama():
    model = hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=50, **TINY))
    tb.convert(model, 0.5, exclude="*.v_proj")
    return model


def test_matrices_and_others_share_out_all_the_parameters():
    model = llama()
    matrices, others = (
        [values for group in tb.param_groups(model, 1e-3, only=only) for values in group["params"]]
        for only in ("matrices", "others")
    )
    assert sum(x.numel() for x in matrices + others) == model.num_parameters()
    assert {x.ndim for x in matrices} == {2}
    ends = model.model.embed_tokens.weight, model.lm_head.weight
    assert [id(x) for x in others if x.ndim > 1] == list(map(id, ends))


@pytest.mark.parametrize("kind", [torch.optim.Muon, torch.optim.Adafactor])
@pytest.mark.parametrize("clears", ["optimizer", "in place", "model"])
def test_an_optimizer_steps_each_block_as_it_would_that_matrix_alone(kind, clears):
    model = nn.Sequential(
        tb.ButterflyLinear(32, 32, False, architecture=[(1, 8, 8, 4), (4, 8, 8, 1)])
    )
    groups = tb.param_groups(model, 1e-2, only="matrices")
    optimizer = kind(groups)
    model.double()  # as a trainer may move it, after its optimizer is made
    alone = nn.Parameter(model[0].factor_1[1, 0].detach().clone())
    reference = kind([groups[-1] | {"params": [alone]}])
    for x in torch.randn(3, 8, 32).double():
        (gradient,) = torch.autograd.grad(model(x).square().sum(), model[0].factor_1)
        alone.grad = gradient[1, 0]
        for half in x.split(4):
            model(half).square().sum().backward()
        optimizer.step()
        reference.step()
        (model if clears == "model" else optimizer).zero_grad(set_to_none=clears != "in place")
        assert_close(model[0].factor_1[1, 0], alone)
    optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))


def test_the_trainer_takes_the_rates(tmp_path):
    model, ids = llama(), torch.arange(8)
    groups = tb.param_groups(model, 1e-2, weight_decay=0.1)
    rates = [group["lr"] for group in groups]
    options = {"max_steps": 20, "logging_steps": 5, "report_to": [], "use_cpu": True}
    trainer = hf.Trainer(
        model,
        hf.TrainingArguments(tmp_path, **options),
        train_dataset=[{"input_ids": ids, "labels": ids}] * 8,
        optimizers=(torch.optim.AdamW(groups), None),
    )
    trainer.train()
    assert len(set(rates)) > 1
    assert [group["initial_lr"] for group in trainer.optimizer.param_groups] == rates
    assert trainer.state.log_history[3]["loss"] < 0.5 * trainer.state.log_history[0]["loss"]


@pytest.mark.parametrize("options", [{"weight_decay": -1}, {"only": "blocks"}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tb.param_groups(mlp(), 1e-3, **options)
