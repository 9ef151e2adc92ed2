"""`compress` from the weights alone, and what it does to a model's structure."""

import copy
import itertools
import json

import pytest
import torch
from helpers import converted, mlp, state_of
from hypothesis import given
from hypothesis import strategies as st
from reference import dense, random_factors, relative
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

import torchbutterfly as tb
from torchbutterfly import Architecture


def weights_of(model):
    return sum(p.numel() for name, p in model.named_parameters() if not name.endswith("bias"))


@given(st.lists(st.integers(1, 70), min_size=2, max_size=5), st.floats(0.02, 1))
def test_the_budget_is_never_exceeded(sizes, keep):
    model = mlp(*sizes)
    before, state = weights_of(model), state_of(model)
    least = sum(min(m * n, m + n) for n, m in itertools.pairwise(sizes))
    if least > keep * before:
        with pytest.raises(ValueError, match="rank 1"):
            tb.compress(model, keep, calibration=None)
        assert state_of(model) == state
        return
    report = tb.compress(model, keep, calibration=None)
    assert (report.params_before, report.params_after) == (before, weights_of(model))
    assert report.params_after <= keep * before
    assert [layer.name for layer in report.layers] == converted(model)
    assert len(report.layers) + len(report.skipped) == len(sizes) - 1


def test_each_layer_gets_the_family_that_fits_it():
    chains = [
        Architecture.low_rank(64, 64, 8),
        *(Architecture.monarch(64, 64, (p, p), 8 // p) for p in (2, 4, 8)),
    ]
    model = mlp(*[64] * 5)
    for layer, chain in zip(model[::2], chains, strict=True):
        layer.weight.data.copy_(dense(random_factors(chain)))
    x = torch.randn(5, 64)
    expected = model(x)
    assert [
        layer.architecture for layer in tb.compress(model, 0.25, calibration=None).layers
    ] == chains
    assert_close(model(x), expected)


def test_the_report(tmp_path):
    model = nn.ModuleDict({"$a\x1b[2J\n$": nn.Linear(40, 48), "conv": nn.Conv1d(4, 4, 1)})
    name, weight = next(iter(model)), next(iter(model.values())).weight
    report = tb.compress(model, 0.3, calibration=None)
    (layer,) = report.layers
    assert layer.relative_error == pytest.approx(relative(model[name].weight, weight), rel=1e-4)
    assert layer.lower_bound == pytest.approx(layer.relative_error, rel=2e-4)
    assert layer.lower_bound <= layer.relative_error
    assert json.loads(json.dumps(report.to_dict()))["layers"][0]["name"] == name
    assert len(str(report).splitlines()) == 7
    assert "\x1b" not in str(report)
    report.plot(tmp_path / "report.png")
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"include": "[02]"}, ["0", "2"]),
        ({"include": ["0", "2"], "exclude": "2"}, ["0"]),
        ({"exclude": lambda name, module: module.in_features == 32}, ["2", "4"]),
        (
            {
                "architecture": lambda name, m: (
                    [(1, 64, 2, 1), (1, 2, 64, 1)] if name == "2" else None
                )
            },
            ["2"],
        ),
    ],
)
def test_selection(options, names):
    model = mlp()
    tb.compress(model, 0.25, calibration=None, **options)
    assert converted(model) == names


def interrupt(name, module):
    if name == "4":
        raise KeyboardInterrupt
    return Architecture.low_rank(*module.weight.shape, 2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"keep": 25}, ValueError, "at most 1"),
        ({"keep": float("nan")}, ValueError, "above 0"),
        ({"keep": None}, TypeError, "either keep"),
        ({"min_agreement": 0.9}, ValueError, "not both"),
        ({"keep": None, "min_agreement": 0.9}, ValueError, "pass calibration"),
        ({"keep": None, "min_agreement": 90}, ValueError, "at most 1"),
        (
            {"keep": None, "min_agreement": 0.9, "calibration": [torch.ones(2, 32)]},
            ValueError,
            "separate samples",
        ),
        ({"keep": "0.5"}, TypeError, "a number"),
        ({"include": "nothing*"}, ValueError, "selects no layer"),
        ({"exclude": [3]}, TypeError, "glob"),
        ({"architecture": lambda *_: [(1, 64, 64, 1)]}, ValueError, "were given take"),
        ({"architecture": lambda *_: [(1, 2, 2, 1)]}, ValueError, "layer '0' has shape"),
        ({"architecture": Architecture.low_rank(64, 64, 2)}, TypeError, "a function"),
        ({"architecture": interrupt}, KeyboardInterrupt, None),
        ({"forward": lambda model, batch: model(batch)}, ValueError, "pass calibration"),
        ({"distributed": True}, RuntimeError, "init_process_group"),
        ({"calibration": []}, ValueError, "no batches"),
        ({"calibration": torch.ones(8, 32)}, TypeError, "iterable of batches"),
        ({"calibration": ["text"]}, TypeError, "forward="),
        ({"calibration": [torch.full((4, 32), torch.nan)] * 3}, ValueError, "NaN"),
        (
            {"calibration": [torch.ones(4, 32)], "forward": lambda m, x: m(x).argmax(1)},
            TypeError,
            "floating",
        ),
    ],
)
def test_a_failure_changes_nothing(options, error, message):
    model = mlp()
    state = state_of(model)
    with pytest.raises(error, match=message):
        tb.compress(model, **{"keep": 0.25, "calibration": None} | options)
    assert state_of(model) == state


def test_bad_weights_are_named_and_change_nothing():
    model = nn.TransformerEncoderLayer(32, 2, 64)
    model.linear2.weight.data[0, 0] = torch.nan
    state = state_of(model)
    with pytest.raises(ValueError, match="'linear2' has NaN"):
        tb.compress(model, 0.25, calibration=None)
    assert state_of(model) == state


def test_a_pattern_that_names_a_container_is_explained():
    with pytest.raises(ValueError, match=r"write 'head\.\*'"):
        tb.compress(
            nn.ModuleDict({"body": mlp(), "head": mlp()}), 0.25, calibration=None, exclude="head"
        )


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def test_what_cannot_be_converted_is_reported():
    layers = {
        "plain": nn.Linear(32, 32),
        "own": Doubled(32, 32),
        "normed": parametrizations.weight_norm(nn.Linear(32, 32)),
        "pruned": prune.l1_unstructured(nn.Linear(32, 32), "weight", 0.5),
        "table": nn.Embedding(32, 32),
        "tied": nn.Linear(32, 32),
        "lazy": nn.LazyLinear(32),
        "grouped": nn.Conv2d(32, 32, 1, groups=2),
        "wide": nn.Conv2d(32, 32, 3),
        "done": tb.ButterflyLinear(32, 32),
    }
    layers["tied"].weight = layers["table"].weight
    model = nn.ModuleDict(layers)
    report = tb.compress(model, 0.25, calibration=None)
    reasons = {
        "own": "forward of its own",
        "normed": "parametrized",
        "pruned": "pruned",
        "tied": "tied to table.weight",
        "lazy": "run the model once",
        "grouped": "grouped",
        "wide": "overlap",
        "done": "already",
    }
    assert report.skipped.keys() == reasons.keys()
    assert all(words in report.skipped[name] for name, words in reasons.items())
    assert [name for name in model if model[name] is not layers[name]] == ["plain"]


def test_a_reused_layer_stays_one_and_keeps_its_hooks_and_state():
    layer, calls = nn.Linear(32, 32).requires_grad_(False).eval(), []
    handle = layer.register_forward_hook(lambda module, *_: calls.append(module))
    model = nn.Sequential(layer, nn.Tanh(), layer)
    with torch.inference_mode():
        assert tb.compress(model, 0.25, calibration=None).params_before == 32 * 32
    model(torch.ones(32))
    handle.remove()
    model(torch.ones(32, requires_grad=True)).sum().backward()
    assert calls == [model[0], model[0]]
    assert model[0] is model[2]
    assert not model[0].training
    assert not any(p.requires_grad for p in model.parameters())


def test_convolutions_without_overlap_are_converted():
    model = nn.Sequential(nn.Conv2d(3, 48, 4, 4), nn.Conv2d(48, 48, 3), nn.Conv2d(48, 64, 1))
    report = tb.compress(model, 0.5, calibration=None)
    assert (converted(model), list(report.skipped)) == (["0", "2"], ["1"])


def test_decompress_gives_the_original_structure_back():
    model = nn.Transformer(32, 2, 1, 1, 64, batch_first=True).eval()
    original, x = copy.deepcopy(model), torch.randn(2, 5, 32)
    tb.compress(model, 0.5, calibration=None)
    expected = model(x, x)
    assert tb.decompress(model) is model
    assert str(model) == str(original)
    assert list(model.state_dict()) == list(original.state_dict())
    assert model.encoder.use_nested_tensor
    assert_close(model(x, x), expected)
