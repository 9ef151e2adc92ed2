"""`save` and `load`."""

import json
import struct

import pytest
import torch
from helpers import ROOT, converted, mlp, python, state_of
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn
from torch.testing import assert_close

import torchbutterfly as tb


class Mixed(nn.Module):
    """Every kind of thing that format 1 stores. Its file in data/ must open in every release."""

    def __init__(self):
        super().__init__()
        self.patches, self.attention = nn.Conv2d(2, 8, 2, 2), nn.MultiheadAttention(8, 2)
        self.padded, self.norm = nn.Linear(8, 7), nn.BatchNorm1d(7)
        self.reused = self.again = nn.Linear(7, 7)
        self.table, self.head = nn.Embedding(3, 7), nn.Linear(7, 3, bias=False)
        self.head.weight = self.table.weight
        self.register_buffer("shift", torch.arange(7.0), persistent=False)

    def forward(self, images):
        x = self.patches(images).flatten(2).permute(2, 0, 1)
        x = self.norm(self.padded(self.attention(x, x, x)[0].mean(0)))
        return self.head(self.again(self.reused(x) + self.shift))


def mixed():
    model = Mixed().eval()
    tb.compress(
        model,
        0.8,
        calibration=None,
        architecture=lambda _, m: tb.Architecture.monarch(*m.weight.flatten(1).shape, (2, 2)),
    )
    return model


IMAGES = torch.linspace(-1, 1, 64).view(2, 2, 4, 4)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("dtype", [torch.float, torch.bfloat16])
def test_round_trip(path, device, dtype):
    model = mixed().to(dtype)
    tb.save(model, path)
    with torch.device(device):
        fresh = Mixed().eval()
    assert tb.load(fresh, path) is fresh
    path.write_bytes(b"")  # the model must not depend on the file any longer
    assert torch.equal(fresh(IMAGES.to(dtype)), model(IMAGES.to(dtype)))
    assert fresh.again is fresh.reused
    assert fresh.head.weight is fresh.table.weight
    assert all(p.requires_grad for p in fresh.parameters())


def test_format_1_still_opens():
    model = tb.load(Mixed().eval(), ROOT / "tests" / "data" / "format_1.safetensors")
    expected = json.loads((ROOT / "tests" / "data" / "format_1.json").read_text())
    assert converted(model) == expected["layers"]
    assert_close(model(IMAGES), torch.tensor(expected["output"]))


def test_format_2_still_opens():
    model = tb.load(mlp(4, 12, 4), ROOT / "tests" / "data" / "format_2.safetensors")
    expected = json.loads((ROOT / "tests" / "data" / "format_2.json").read_text())
    assert (model[0].rows < 0).any()
    assert_close(model(IMAGES[0, 0]), torch.tensor(expected["output"]))


RELOAD = """
import sys, torch, torchbutterfly as tb
model = torch.nn.Sequential(torch.nn.Linear(512, 500))
print(tb.load(model, sys.argv[1])(torch.linspace(0, 1, 512)).tolist())
"""


def test_a_new_process_gets_the_same_bits_from_a_smaller_file(path):
    model = mlp(512, 500)
    tb.compress(model, 0.25, calibration=None)
    tb.save(model, path)
    assert path.stat().st_size < 0.26 * 512 * 500 * 4
    assert python(RELOAD, path).stdout.strip() == str(model(torch.linspace(0, 1, 512)).tolist())


@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
def test_a_bare_layer_with_a_permutation(path, dtype):
    tb.save(tb.ButterflyLinear.from_matrix(tb.transforms.dft(12, dtype=dtype)), path)
    x = torch.randn(12, dtype=dtype)
    assert_close(tb.load(None, path)(x), torch.fft.fft(x))
    with pytest.raises(ValueError, match=r"load\(None"):
        tb.load(nn.Linear(12, 12), path)


def test_an_attention_changed_by_hand(path):
    model, x = nn.MultiheadAttention(8, 2), torch.randn(3, 8)
    model.out_proj = tb.ButterflyLinear(8, 8)
    tb.save(model, path)
    assert_close(tb.load(nn.MultiheadAttention(8, 2), path)(x, x, x), model(x, x, x))


def rewrite(path, change):
    with safe_open(path, "pt") as file:
        record = json.loads(file.metadata()["torchbutterfly"])
    tensors = {name: values.clone() for name, values in load_file(path).items()}
    change(record, tensors)
    save_file(tensors, path, {"torchbutterfly": json.dumps(record)})


def huge_header(path):
    entry = {"dtype": "F32", "shape": [2**20, 2**20], "data_offsets": [0, 2**42]}
    header = json.dumps({"weight": entry}).encode()
    path.write_bytes(struct.pack("<Q", len(header)) + header)


def rewritten(change):
    return lambda path: rewrite(path, change)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-5]), "cut short"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: torch.save({}, path), "not a safetensors file"),
        (huge_header, "cut short"),
        (lambda path: path.unlink(), "no file"),
        (lambda path: save_file({"a": torch.ones(1)}, path), "not written by"),
        (lambda path: tb.save(mlp(), path), "does not fit"),
        (rewritten(lambda record, _: record.update(format=5)), "upgrade"),
        (
            rewritten(
                lambda r, _: r["layers"]["padded"].update(architecture=[[1, 2**23, 2**23, 1]])
            ),
            "lacks a tensor",
        ),
        (rewritten(lambda _, tensors: tensors.pop("norm.bias")), "lacks 'norm.bias'"),
        (rewritten(lambda _, tensors: tensors.update(extra=torch.ones(1))), "lacks 'extra'"),
        (rewritten(lambda _, tensors: tensors.update({"norm.bias": torch.ones(1)})), "has shape"),
        (rewritten(lambda _, tensors: tensors["padded.rows"].add_(5)), "out of range"),
        (rewritten(lambda _, t: t.update({"padded.bias": t["padded.bias"].half()})), "dtype"),
        (rewritten(lambda _, t: t.update({"norm.bias": t["norm.bias"].long()})), "int64"),
    ],
)
def test_a_bad_file_is_refused_by_name_and_changes_nothing(path, spoil, message):
    tb.save(mixed(), path)
    spoil(path)
    model = Mixed()
    state = state_of(model)
    with pytest.raises((ValueError, OSError), match=message) as refusal:
        tb.load(model, path)
    assert path.name in str(refusal.value)
    assert state_of(model) == state


json_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.integers(0, 9)
    | st.floats()
    | st.text(max_size=6),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=6), inner, max_size=3)
    ),
    max_leaves=8,
)


@pytest.fixture(scope="module")
def expected():
    return tb.load(Mixed().eval(), ROOT / "tests" / "data" / "format_1.safetensors")(IMAGES)


@settings(max_examples=300)
@given(st.data())
def test_any_change_to_the_record_is_refused_or_harmless(tmp_path_factory, expected, data):
    path = tmp_path_factory.getbasetemp() / "fuzzed.safetensors"
    path.write_bytes((ROOT / "tests" / "data" / "format_1.safetensors").read_bytes())

    def change(node, _tensors):
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if isinstance(node[key], dict | list) and data.draw(st.integers(0, 4)):
            return change(node[key], None)
        value = node.pop(key) if data.draw(st.booleans()) else None
        if value is None:
            node[key] = data.draw(json_values)
        elif isinstance(node, dict):
            node[data.draw(st.sampled_from(["", "norm", "head"]) | st.text(max_size=6))] = value
        return None

    rewrite(path, change)
    model = Mixed().eval()
    state = state_of(model)
    try:
        tb.load(model, path)
    except ValueError as error:
        refusal = str(error)
    else:
        assert torch.equal(model(IMAGES), expected)
        return
    assert path.name in refusal
    assert state_of(model) == state


def test_a_failed_write_keeps_the_old_file(path, monkeypatch):
    def fill_the_disk(_tensors, target, _metadata):
        target.write_bytes(b"half")
        raise OSError("no space left")

    path.write_bytes(b"old")
    monkeypatch.setattr("torchbutterfly._io.saving.save_file", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        tb.save(mlp(), path)
    assert [(file, file.read_bytes()) for file in path.parent.iterdir()] == [(path, b"old")]
