"""What calibration never reached, and layers whose weights the model uses itself."""

import copy

import pytest
import torch
from helpers import converted, mlp
from torch import nn
from torch.nn import functional

import torchbutterfly as tb
from torchbutterfly._compress import settings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIZES = torch.ones(64).index_fill(0, torch.tensor([3, 40]), 60)


class Branching(nn.Module):
    """Two first layers share the second."""

    def __init__(self):
        super().__init__()
        self.usual, self.last = nn.Linear(32, 128), nn.Linear(128, 32)
        self.rare = copy.deepcopy(self.usual)

    def forward(self, x, is_rare=False):
        return self.last((self.rare if is_rare else self.usual)(x).relu())


@pytest.mark.parametrize("exclude", [None, "rare"])
def test_a_branch_that_never_ran_is_named_and_loses_no_channels(exclude):
    model = Branching()
    report = tb.compress(model, 0.3, calibration=list(torch.randn(10, 64, 32)), exclude=exclude)
    assert model.last.weight.any(0).all()
    assert "never reached rare" in report.warning


@pytest.mark.parametrize("place", [4, 2], ids=["shuffled to the start", "to the end"])
def test_a_branch_that_one_batch_takes_is_found_wherever_that_stands(place, monkeypatch):
    monkeypatch.setattr(settings, "SMALL_MODEL", 0)  # so that half the batches may get no gradients
    batches = [{"x": x, "is_rare": n == place} for n, x in enumerate(torch.randn(20, 32, 32))]
    report = tb.compress(Branching(), 0.3, calibration=batches)
    assert "rare" in [layer.name for layer in report.layers]


class Using(nn.Module):
    def __init__(self, use):
        super().__init__()
        self.layer, self.other, self.use = nn.Linear(64, 192, bias=False), nn.Linear(192, 64), use
        self.layer.weight.data /= SIZES

    def forward(self, x):
        return self.other(self.use(self.layer, x))


@pytest.mark.parametrize(
    "use",
    [
        lambda layer, x: functional.linear(x, layer.weight),
        lambda layer, x: x @ layer.weight.T,
        lambda layer, x: (layer.weight @ x.T).T,
        lambda layer, x: torch.einsum("ni,oi->no", x, layer.weight),
        lambda layer, x: x.repeat(1, 3) / SIZES.repeat(3),
    ],
)
def test_quantize_sees_and_spares_what_compress_does(use):
    dense, batches = Using(use), list(torch.randn(10, 32, 64) * SIZES)
    rounded = tb.quantize(copy.deepcopy(dense), calibration=batches)
    compressed = tb.compress(copy.deepcopy(dense), 0.2, calibration=batches)
    assert rounded.skipped == compressed.skipped
    assert rounded.output_error < 0.03


def test_quantize_finds_a_branch_that_few_batches_take():
    batches = [{"x": x, "is_rare": n == 17} for n, x in enumerate(torch.randn(40, 32, 32))]
    tb.quantize(model := Branching(), calibration=batches)
    assert "rare" in converted(model)


def test_an_error_on_made_up_inputs_is_not_shown():
    report = tb.quantize(mlp())
    assert {layer.weighted_error for layer in report.layers} == {None}
    assert "weighted" not in str(report)


def test_a_few_real_rows_overrule_the_noise():
    model = Using(lambda layer, x: layer(x))
    report = tb.quantize(model, calibration=list(torch.randn(4, 3, 64) * SIZES))
    assert "rounding would change" in report.skipped["layer"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "tool", [lambda model: tb.compress(model, 0.5, calibration=None), tb.quantize]
)
def test_layers_that_others_have_quantized_are_named(tool):
    model = torch.ao.quantization.quantize_dynamic(mlp(), {nn.Linear})
    model.append(packed := nn.Module())
    packed.register_buffer("qweight", torch.zeros(8, 8, dtype=torch.int32))
    reasons = tool(model).skipped
    assert list(reasons) == ["0", "2", "4", "5"]
    assert all("quantized already" in reason for reason in reasons.values())
