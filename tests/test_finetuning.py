"""Gradient steps on a fitted MLP, and the recorded activation that they go through."""

import copy

import pytest
import torch
from reference import relative
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchbutterfly as tb
from torchbutterfly._calibration.offload import offload_cache
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.tracing import Trace
from torchbutterfly._compress import finetune, settings
from torchbutterfly._compress.groups.activation import record_activations
from torchbutterfly._compress.groups.verify import find_groups
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._model.selection import select

pytestmark = pytest.mark.filterwarnings("ignore:.*agreement")


class Mlp(nn.Module):
    def __init__(self, between, widths):
        super().__init__()
        self.between = between
        self.first = nn.ModuleList(nn.Linear(24, width) for width in widths)
        self.last = nn.Linear(96, 24)
        self.last.weight.data[:, ::3] /= 100  # so that some neurons are dropped

    def forward(self, x):
        return self.last(self.between(*(layer(x) for layer in self.first)))


def halves(both):
    gate, value = both.chunk(2, dim=2)
    return gate.sigmoid() * value


ACTIVATIONS = {
    "plain": (functional.gelu, [96]),
    "in place": (nn.ReLU(inplace=True), [96]),
    "with a parameter": (lambda x: x * torch.sigmoid(x * torch.linspace(1, 2, 96)), [96]),
    "gated": (lambda gate, value: functional.silu(gate) * value, [96, 96]),
    "fused gate": (halves, [192]),
}


def activations_in(model):
    runner, batch = Runner(model, Preserved(None)), torch.randn(2, 5, 24)
    with torch.no_grad(), offload_cache() as offload:
        trace = Trace.of(runner, select(model, None, None)[0], batch)
        groups = find_groups(runner, trace, batch, offload)
        assert len(groups) == 1
        return list(record_activations(runner, groups, batch).values())


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_the_recorded_activation_is_the_models_own(name):
    between, widths = ACTIVATIONS[name]
    (activation,) = activations_in(Mlp(between, widths))
    outputs = [torch.randn(17, width) for width in widths]
    assert_close(activation([x.clone() for x in outputs]), between(*(x[None] for x in outputs))[0])


@pytest.mark.parametrize(
    "between", [lambda x: x.cumsum(1), lambda x: x - x.mean(1, True), lambda x: x.detach().relu()]
)
def test_an_activation_that_mixes_tokens_or_stops_gradients_is_not_used(between):
    assert activations_in(Mlp(between, [96])) == []


# Real inputs lie near a few directions, which lets a neuron stand in for others.
MIXING = torch.randn(6, 24, generator=torch.Generator().manual_seed(0))


def error_of(dense, dtype=torch.float32):
    torch.manual_seed(1)
    model, x = copy.deepcopy(dense).to(dtype), torch.randn(50, 40, 6) @ MIXING
    tb.compress(model, 0.3, calibration=(torch.randn(20, 25, 40, 6) @ MIXING).unbind())
    assert {values.dtype for values in model.parameters()} == {dtype}
    assert not model.last.weight.any(0).all()
    assert all(values.grad is None for values in model.parameters())
    return relative(model(x.to(dtype)).float(), dense(x))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("in place", torch.float32),
        ("gated", torch.bfloat16),
        ("fused gate", torch.float32),
        ("with a parameter", torch.float32),  # which cannot run on the kept neurons alone
    ],
)
def test_tuning_lowers_the_error_on_new_samples(name, dtype, monkeypatch):
    dense = Mlp(*ACTIVATIONS[name])
    tuned = error_of(dense, dtype)
    monkeypatch.setattr(settings, "LEAST_FINETUNING_ROWS", 10**9)
    assert tuned < 0.97 * error_of(dense, dtype)


def test_tuning_that_does_harm_is_thrown_away(monkeypatch):
    dense = Mlp(*ACTIVATIONS["plain"])
    monkeypatch.setattr(finetune, "RATE", 100.0)
    wild = error_of(dense)
    monkeypatch.setattr(settings, "LEAST_FINETUNING_ROWS", 10**9)
    assert wild == pytest.approx(error_of(dense))
