"""`compress` converts what users expect it to, and accounts for all that stays dense."""

import copy

import pytest
import torch
import transformers as hf
from helpers import TINY, converted, correlated, mlp, state_of
from reference import relative
from torch import nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchbutterfly as tb

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model's agreement")


class Around(nn.Module):
    """An MLP and a head, where `call` says how the MLP is run."""

    def __init__(self, call):
        super().__init__()
        self.body, self.head, self.call = mlp(32, 64, 32), nn.Linear(32, 32), call

    def forward(self, x):
        return self.head(self.call(self.body, x))


def test_every_large_weight_is_listed():
    parts = {"table": nn.Embedding(500, 64), "memory": nn.LSTM(64, 64), "left": nn.Linear(64, 128)}
    model = nn.ModuleDict(parts | {"mlp": mlp(), "norm": nn.LayerNorm(64)})
    model.register_parameter("bare", nn.Parameter(torch.ones(4, 64, 64)))
    skipped = tb.compress(model, 0.25, calibration=None, exclude=["left", "norm"]).skipped
    reasons = {"bare": "uses itself", "table": "embedding", "left": "exclude"}
    reasons |= dict.fromkeys(["memory.weight_ih_l0", "memory.weight_hh_l0"], "no butterfly LSTM")
    assert skipped.keys() == reasons.keys()
    assert all(words in skipped[name] for name, words in reasons.items())


@pytest.mark.parametrize("role", ["include", "exclude"])
@pytest.mark.parametrize(
    ("pattern", "suggestion"), [("down", r"write '\*\.down'"), ("*.dwon", r"are \['mlp\.down'")]
)
def test_each_pattern_must_match(role, pattern, suggestion):
    layers = nn.ModuleDict({"up": nn.Linear(32, 64), "down": nn.Linear(64, 32)})
    with pytest.raises(ValueError, match=f"{role}=.*{suggestion}"):
        tb.compress(
            nn.ModuleDict({"mlp": layers}), 0.25, calibration=None, **{role: ["mlp.up", pattern]}
        )


def test_a_second_call_spares_what_the_first_did():
    model = mlp(128, 256, 128, 10)
    assert "4" in tb.compress(model, 0.5, calibration=None).skipped
    state = state_of(model)
    with pytest.warns(UserWarning, match="compressed already"):
        tb.compress(model, 0.25, calibration=None)
    assert state_of(model) == state
    assert len(tb.compress(model, 0.25, calibration=None, include="4").layers) == 1


@pytest.mark.parametrize(
    ("forward", "is_plain"),
    [
        (lambda self, x: x @ self.weight.T + self.bias, True),
        (lambda self, x: functional.linear(x, self.weight.to(x.dtype), self.bias), True),
        (lambda self, x: x @ self.weight.T, False),
        (lambda self, x: x @ self.weight + self.bias, False),
        (lambda self, x: nn.Linear.forward(self, x).clamp(-1e4, 1e4), False),
        (lambda self, x: nn.Linear.forward(self, x) + self.training, False),
        (lambda self, x, scale=None: nn.Linear.forward(self, x), False),
    ],
)
def test_a_subclass_is_converted_if_it_is_the_plain_product(forward, is_plain):
    model = nn.Sequential(type("Own", (nn.Linear,), {"forward": forward})(32, 32)).eval()
    assert bool(tb.compress(model, 0.5, calibration=None).layers) == is_plain
    assert not model[0].training


EXPERTS = TINY | {"vocab_size": 50, "num_key_value_heads": 2, "num_local_experts": 4}
MIXTURES = {
    "mixtral": lambda: hf.MixtralForCausalLM(hf.MixtralConfig(**EXPERTS)),
    "transposed, with biases": lambda: hf.GptOssForCausalLM(
        hf.GptOssConfig(head_dim=16, num_experts_per_tok=2, **EXPERTS)
    ),
}


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("name", MIXTURES)
def test_fused_experts(name, calibrate, tmp_path):
    model, tokens = MIXTURES[name]().eval(), torch.randint(50, (4, 8))
    dense, state = copy.deepcopy(model), state_of(model)
    with pytest.raises(ValueError, match="rank 1"):
        tb.compress(model, 0.001, calibration=None)
    assert state_of(model) == state

    batches = list(torch.randint(50, (10, 8, 16))) if calibrate else None
    tb.compress(model, 0.3, calibration=batches)
    assert sum("experts" in name for name in converted(model)) >= 6
    assert model.num_parameters() < 0.4 * dense.num_parameters()
    assert all(p.untyped_storage().nbytes() == p.nbytes for p in model.parameters())
    expected = model(tokens).logits
    model.save_pretrained(tmp_path, save_original_format=True)
    tb.save(model, tmp_path / "whole")
    for again in (tb.from_pretrained(tmp_path), tb.load(copy.deepcopy(dense), tmp_path / "whole")):
        assert_close(again(tokens).logits, expected)
    dense.load_state_dict(tb.decompress(model).state_dict())  # which runs transformers' own code
    assert_close(dense(tokens).logits, expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        torch.no_grad()(lambda body, x: body(x)),
        torch.inference_mode()(lambda body, x: body(x)),
        lambda body, x: body(x).detach(),
        lambda body, x: checkpoint(body, x, use_reentrant=False),
        lambda body, x: checkpoint(body, x, use_reentrant=True),
        lambda body, x: body[2](body[1](x @ body[0].weight.T + body[0].bias)),
        lambda body, x: body[2](body[1]((body[0].weight @ x.T).T + body[0].bias)),
    ],
)
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_however_a_layer_is_run_it_is_fitted_as_well(call):
    def report_of(call):
        torch.manual_seed(0)
        return tb.compress(Around(call), 0.25, calibration=correlated(10, 32))

    found, expected = report_of(call), report_of(lambda body, x: body(x))
    assert found.skipped == expected.skipped
    assert found.output_error == pytest.approx(expected.output_error, rel=0.2)


def test_a_weight_that_is_taken_apart_has_its_own_reason():
    model = Around(lambda body, x: body[2](torch.einsum("bi,oi->bo", x, body[0].weight)))
    reason = tb.compress(model, 0.25, calibration=correlated(10, 32)).skipped["body.0"]
    assert "reads its weight, for einsum" in reason


class Routed(nn.ModuleDict):
    def forward(self, x):
        output, is_rare = self["common"](x[:, 1:]), x[:, 0] > 0
        return output.index_put((is_rare,), self["rare"](x[is_rare, 1:]))


@pytest.mark.parametrize("rows", [1, 3, 20, 100])
def test_a_layer_that_few_rows_reach_is_no_worse_than_with_no_calibration(rows):
    dense = Routed({name: nn.Linear(96, 96) for name in ("common", "rare")})
    for layer in dense.values():
        layer.weight.data = (
            (torch.randn(96, 96) * 0.9 ** torch.arange(96)) @ torch.randn(96, 96) / 30
        )
    x = functional.pad(torch.randn(2000, 96), (1, 0))
    x[:rows, 0] = 1
    plain, calibrated, unseen = copy.deepcopy(dense), copy.deepcopy(dense), torch.randn(500, 96)
    tb.compress(plain, 0.25, calibration=None)
    assert tb.compress(calibrated, 0.25, calibration=x.split(100)).params_after <= 2 * 96 * 24
    without, found = (relative(m.rare(unseen), dense.rare(unseen)) for m in (plain, calibrated))
    assert found <= 1.001 * without
