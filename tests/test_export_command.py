"""`torchbutterfly export`, on small Hugging Face models."""

import json
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import transformers as hf
from helpers import TINY
from reference import relative

import torchbutterfly as tb


def outputs_of(path, batch):
    session = onnxruntime.InferenceSession(path)
    names = [output.name for output in session.get_outputs()]
    found = session.run(None, {name: values.numpy() for name, values in batch.items()})
    return dict(zip(names, map(torch.from_numpy, found), strict=True))


@pytest.mark.usefixtures("bert_and_lines")
def test_from_a_dense_encoder_to_8_bits_in_onnx(command, tmp_path):
    (tmp_path / "bert" / "1_Pooling").mkdir()
    (tmp_path / "bert" / "1_Pooling" / "config.json").write_text("{}")
    command("compress bert small --keep 0.4 --calibration lines.txt --portable --int8")
    found = command("export small out --samples-from lines.txt")
    assert (found["samples"], found["samples_are_made_up"]) == (100, False)
    assert found["agreement"] > 0.999
    assert found["milliseconds"] > 0
    assert found["shrink"]["narrowed"]

    out, dense = tmp_path / "out", tmp_path / "bert"
    names = {path.relative_to(dense).as_posix() for path in dense.rglob("*")}
    written = {path.relative_to(out).as_posix() for path in out.rglob("*")}
    assert written == names - {"model.safetensors"} | {"model.onnx"}
    assert json.loads((out / "config.json").read_text()) == json.loads(
        (dense / "config.json").read_text()
    )
    assert found["bytes"] == (out / "model.onnx").stat().st_size
    assert b"site-packages" not in (out / "model.onnx").read_bytes()
    assert "MatMulInteger" in {node.op_type for node in onnx.load(out / "model.onnx").graph.node}

    lines = ["the cat sat", "a cafe opens the cat sat a cat sat a", "cat"]
    batch = hf.AutoTokenizer.from_pretrained(out)(lines, padding=True, return_tensors="pt")
    expected = tb.from_pretrained("small")(**batch)
    for name, values in outputs_of(out / "model.onnx", batch).items():
        assert relative(values, expected[name]) < 0.02
    assert "pass --force" in command("export small out", 1)
    assert "is the input" in command("export small small --force", 1)


@pytest.mark.usefixtures("vit")
def test_a_vit_with_no_samples(command, tmp_path):
    command("compress vit small --keep 0.5 --no-calibration")
    found = command("export small out")
    assert found["samples_are_made_up"]
    assert found["output_error"] < 1e-4
    batch = {"pixel_values": torch.randn(5, 3, 16, 16)}
    (logits,) = outputs_of(tmp_path / "out" / "model.onnx", batch).values()
    assert relative(logits, tb.from_pretrained("small")(**batch).logits) < 1e-4


def test_a_language_model_in_bfloat16(command, tmp_path):
    config = hf.LlamaConfig(**TINY, vocab_size=50, num_key_value_heads=1, initializer_range=0.2)
    model, ids = hf.LlamaForCausalLM(config).eval(), torch.randint(50, (10, 8, 12))
    model.model.layers[0].self_attn.v_proj.weight.data[::2] = 0
    tb.compress(model, 0.4, calibration=ids.unbind(), portable=True, include="model.layers.*")
    model.bfloat16().save_pretrained(tmp_path / "small")
    assert "model.layers.0.self_attn.v_proj" in command("export small out")["shrink"]["narrowed"]
    batch = {"input_ids": ids[0, :3], "attention_mask": torch.ones_like(ids[0, :3])}
    expected = tb.from_pretrained("small", dtype=torch.float)(**batch).logits
    assert relative(outputs_of(tmp_path / "out" / "model.onnx", batch)["logits"], expected) < 1e-4


def branching(forward):
    return lambda self, x: forward(self, x) if x.sum() > 0 else -forward(self, x)


def counting(forward):
    """A trace keeps the factor that its own run had."""
    return lambda self, x: forward(self, x) * (9 if torch.compiler.is_exporting() else 1)


@pytest.mark.usefixtures("vit")
@pytest.mark.parametrize(
    ("twist", "cause"), [(branching, "PyTorch's exporter fails"), (counting, "output is off by")]
)
def test_a_model_that_cannot_be_exported_leaves_nothing(
    command, tmp_path, monkeypatch, twist, cause
):
    monkeypatch.setattr(torch.nn.LayerNorm, "forward", twist(torch.nn.LayerNorm.forward))
    message = command("export vit out", 1)
    assert "cannot be exported" in message
    assert cause in message
    assert [path.name for path in tmp_path.iterdir()] == ["vit"]


@pytest.mark.usefixtures("vit")
def test_what_is_refused_at_once(command, tmp_path, monkeypatch):
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    hf.T5Model(hf.T5Config(vocab_size=20, **sizes)).save_pretrained(tmp_path / "t5")
    np.save(tmp_path / "file.npy", 0)
    assert "several ONNX files" in command("export t5 out", 1)
    assert "is a file" in command("export file.npy out", 1)
    assert "there is no lines.txt" in command("export vit out --samples-from lines.txt", 1)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.delitem(sys.modules, "torchbutterfly._deploy.runtime", raising=False)
    monkeypatch.delattr("torchbutterfly._deploy.runtime", raising=False)
    assert "needs the onnx extra" in command("export vit out", 1)
    assert not (tmp_path / "out").exists()
