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
from PIL import Image
from reference import relative
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules

import torchbutterfly as tb
from torchbutterfly._cli.made_up import MadeUp
from torchbutterfly._cli.main import main
from torchbutterfly._cli.models import Preprocessors
from torchbutterfly._export import runtime
from torchbutterfly._export.proof import prove


def outputs_of(path, batch):
    session = onnxruntime.InferenceSession(path)
    names = [output.name for output in session.get_outputs()]
    found = session.run(None, {name: values.numpy() for name, values in batch.items()})
    return dict(zip(names, map(torch.from_numpy, found), strict=True))


@pytest.mark.usefixtures("bert_and_lines")
def test_from_a_dense_encoder_to_8_bits_in_onnx(command, tmp_path):
    (tmp_path / "bert" / "1_Pooling").mkdir()
    (tmp_path / "bert" / "1_Pooling" / "config.json").write_text("{}")
    command(
        "compress bert small --keep 0.4 --effort quick --calibration lines.txt --portable --int8"
    )
    found = command("export small out --samples-from lines.txt")
    assert (found["samples"], found["samples_are_made_up"]) == (100, False)
    assert found["agreement"] > 0.999
    assert found["layers_not_portable"] == []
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

    in_onnx, in_pytorch = (
        command(f"compare {name} bert --samples-from lines.txt") for name in ("out", "small")
    )
    assert in_onnx["output_error"] == pytest.approx(in_pytorch["output_error"], rel=0.05)
    assert in_onnx["model_bytes_after"] == found["bytes"]
    assert 0 < in_onnx["model_params_after"] < in_onnx["model_params_before"]
    assert "name it first" in command("compare bert out --samples-from lines.txt", 1)

    assert "holds a model's weights" in command("export small bert --force", 1)
    assert "pass --force" in command("export small out", 1)
    assert "is the input" in command("export small small --force", 1)


@pytest.mark.usefixtures("bert_and_lines")
def test_an_embedder_whose_config_names_a_head_that_it_lacks(command, tmp_path):
    parts = [modules.Transformer("bert"), modules.Pooling(32, "cls")]
    SentenceTransformer(modules=parts, device="cpu").save("st", create_model_card=False)
    config = json.loads((tmp_path / "st/config.json").read_text())
    config["architectures"] = ["BertForMaskedLM"]
    (tmp_path / "st/config.json").write_text(json.dumps(config))
    assert command("export st out")["task"] == "embedding"
    assert hf.AutoConfig.from_pretrained("out").architectures == ["BertModel"]
    lines = ["the cat sat", "a cafe opens the cat"]
    batch = hf.AutoTokenizer.from_pretrained("out")(lines, padding=True, return_tensors="pt")
    expected = SentenceTransformer("st", device="cpu").encode(lines, convert_to_tensor=True)
    assert relative(outputs_of("out/model.onnx", batch)["last_hidden_state"][:, 0], expected) < 1e-4


@pytest.mark.usefixtures("bert_and_lines")
def test_a_file_that_agrees_poorly_on_real_samples_is_not_written(command, tmp_path, monkeypatch):
    """As if its rounding had passed the proof."""
    right = runtime.Session.forward
    monkeypatch.setattr("torchbutterfly._cli.export.prove", lambda *_: None)
    monkeypatch.setattr(
        runtime.Session, "forward", lambda s, **x: {k: -v for k, v in right(s, **x).items()}
    )
    assert "agrees with it by only" in command("export bert out --samples-from lines.txt", 1)
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("vit")
def test_a_vit_with_no_samples(command, tmp_path):
    command("compress vit small --keep 0.5 --no-calibration")
    found = command("export small out")
    assert found["samples_are_made_up"]
    assert found["output_error"] < 1e-4
    assert found["inputs"] == {"pixel_values": ["batch_size", 3, 16, 16]}
    batch = {"pixel_values": torch.randn(5, 3, 16, 16)}
    (logits,) = outputs_of(tmp_path / "out" / "model.onnx", batch).values()
    assert relative(logits, tb.from_pretrained("small")(**batch).logits) < 1e-4


def test_a_language_model_in_bfloat16(command, tmp_path):
    config = hf.LlamaConfig(**TINY, vocab_size=50, num_key_value_heads=1, initializer_range=0.2)
    model, ids = hf.LlamaForCausalLM(config).eval(), torch.randint(50, (10, 8, 12))
    model.model.layers[0].self_attn.v_proj.weight.data[::2] = 0
    tb.compress(
        model,
        0.4,
        calibration=ids.unbind(),
        portable=True,
        include="model.layers.*",
        effort="quick",
    )
    model.bfloat16().save_pretrained(tmp_path / "small")
    assert "model.layers.0.self_attn.v_proj" in command("export small out")["shrink"]["narrowed"]
    batch = {"input_ids": ids[0, :3], "attention_mask": torch.ones_like(ids[0, :3])}
    expected = tb.from_pretrained("small", dtype=torch.float)(**batch).logits
    assert relative(outputs_of(tmp_path / "out" / "model.onnx", batch)["logits"], expected) < 1e-4


def test_prompts_that_are_padded_on_the_left(command, tmp_path, monkeypatch):
    """It also has layers that are not portable, and too many weights for one file."""
    model = hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=50, n_embd=32, n_layer=1, n_head=2)).eval()
    chain = tb.Architecture.monarch(128, 32, (4, 4), 2)
    tb.compress(model, 0.5, calibration=None, include="*.c_fc", architecture=lambda *_: chain)
    model.save_pretrained("small")
    monkeypatch.setattr(runtime, "_MOST_BYTES_IN_ONE_FILE", 1000)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "model.onnx.data").write_text("of an earlier export")
    found = command("export small out --force")
    assert found["layers_not_portable"] == ["transformer.h.0.mlp.c_fc"]
    files = {path.name: path.stat().st_size for path in tmp_path.glob("out/model*")}
    assert (set(files), sum(files.values())) == ({"model.onnx", "model.onnx_data"}, found["bytes"])
    ids = torch.tensor([[0, 0, 5, 6, 7], [5, 6, 7, 0, 0]])
    batch = {"input_ids": ids, "attention_mask": ids.sign()}
    logits, alone = outputs_of("out/model.onnx", batch)["logits"], model(ids[:1, 2:]).logits[0]
    assert max(relative(logits[0, 2:], alone), relative(logits[1, :3], alone)) < 1e-4


def words_with_boxes():
    model = hf.LayoutLMForTokenClassification(hf.LayoutLMConfig(vocab_size=50, **TINY))
    ids, corners = torch.randint(50, (3, 9)), torch.randint(500, (3, 9, 2))
    batch = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    return model, None, batch | {"bbox": torch.cat([corners, corners + 40], -1)}


def clips_of_two_lengths():
    sizes = {"conv_dim": [8], "conv_stride": [400], "conv_kernel": [400]}
    sizes |= {"num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 2}
    model = hf.Wav2Vec2ForCTC(hf.Wav2Vec2Config(**sizes, **TINY, initializer_range=0.2))
    extractor = hf.Wav2Vec2FeatureExtractor(return_attention_mask=True)
    clips = [torch.randn(length).numpy() for length in (2000, 5000)]
    batch = dict(extractor(clips, sampling_rate=16000, padding=True, return_tensors="pt"))
    return model, extractor, batch | {"attention_mask": batch["attention_mask"].long()}


def a_photo_that_keeps_its_proportions():
    config = hf.YolosConfig(image_size=[32, 48], num_detection_tokens=3, **TINY)
    processor = hf.YolosImageProcessorPil(size={"shortest_edge": 32, "longest_edge": 96})
    batch = processor(Image.effect_noise((50, 130), 50).convert("RGB"), return_tensors="pt")
    return hf.YolosForObjectDetection(config), processor, {"pixel_values": batch["pixel_values"]}


@pytest.mark.parametrize(
    "case", [words_with_boxes, clips_of_two_lengths, a_photo_that_keeps_its_proportions]
)
def test_the_file_takes_what_the_model_does(command, case):
    model, processor, batch = case()
    for part in filter(None, (model.eval(), processor)):
        part.save_pretrained("model")
    assert command("export model out")["inputs"].keys() == batch.keys()
    assert relative(outputs_of("out/model.onnx", batch)["logits"], model(**batch).logits) < 1e-4


def test_outputs_that_come_as_a_tuple(command):
    config = hf.ViTConfig(image_size=16, patch_size=8, output_hidden_states=True, **TINY)
    (model := hf.ViTModel(config).eval()).save_pretrained("vit")
    command("export vit out")
    batch = {"pixel_values": torch.randn(3, 3, 16, 16)}
    found = outputs_of("out/model.onnx", batch)
    for number, expected in enumerate(model(**batch).hidden_states):
        assert relative(found[f"hidden_states.{number}"], expected) < 1e-4


def made_up_for(model, image_processor=None, audio_processor=None):
    return MadeUp(model.eval(), Preprocessors("model", None, image_processor, audio_processor))


def test_the_shapes_are_those_that_the_model_and_its_processor_give():
    choices = made_up_for(hf.BertForMultipleChoice(hf.BertConfig(vocab_size=50, **TINY)))
    axes = choices.free_axes()["input_ids"]
    assert axes == {0: "batch_size", 1: "num_choices", 2: "sequence_length"}

    config = hf.LlamaConfig(vocab_size=50, num_key_value_heads=2, **TINY)
    reward = made_up_for(hf.LlamaForSequenceClassification(config))
    assert reward.free_axes()["input_ids"] == {1: "sequence_length"}
    assert "padding token" in reward.refusal

    sizes = {"max_length": 32, "num_mel_bins": 24}
    model = hf.ASTForAudioClassification(hf.ASTConfig(**sizes, **TINY))
    spectrograms = made_up_for(model, audio_processor=hf.ASTFeatureExtractor(**sizes))
    assert spectrograms.example["input_values"].shape[1:] == (32, 24)
    assert spectrograms.free_axes() == {"input_values": {0: "batch_size"}}
    with pytest.raises(RuntimeError, match="feature extractor"):
        made_up_for(model)


def test_a_decoder_that_starts_its_positions_elsewhere_keeps_them():
    config = hf.RobertaConfig(vocab_size=50, is_decoder=True, **TINY)
    model = hf.RobertaForCausalLM(config).eval()
    assert not runtime.takes_positions(model, made_up_for(model).example)


@pytest.mark.parametrize("is_quantized", [False, True])
@pytest.mark.parametrize(
    "is_wrong_on",
    [lambda mask: not mask[:, 0].all(), lambda mask: not mask[:, -1].all(), lambda m: len(m) == 1],
    ids=["left padding", "right padding", "one sample"],
)
def test_a_file_that_is_wrong_on_one_kind_of_batch(is_quantized, is_wrong_on):
    model = hf.BertModel(hf.BertConfig(vocab_size=50, max_position_embeddings=40, **TINY)).eval()
    if is_quantized:
        assert tb.quantize(model).layers
    made_up, named = made_up_for(model), runtime.NamedTensors(model)

    def file(**batch):
        outputs = named(batch)
        outputs["pooler_output"] *= 1 + 0.2 * is_wrong_on(batch["attention_mask"])
        return outputs

    prove(lambda **batch: named(batch), named, made_up.usual + made_up.unusual)
    with pytest.raises(RuntimeError, match="pooler_output is off by"):
        prove(file, named, made_up.usual + made_up.unusual)


def test_a_model_that_takes_another_path_for_very_long_texts(command, tmp_path, monkeypatch):
    plain = torch.nn.LayerNorm.forward
    monkeypatch.setattr(
        torch.nn.LayerNorm, "forward", lambda m, x: plain(m, x) * (2 if x.shape[1] > 1100 else 1)
    )
    config = hf.BertConfig(vocab_size=50, max_position_embeddings=1200, **TINY)
    hf.BertModel(config).save_pretrained("bert")
    assert "input_ids of shape [1, 1101]" in command("export bert out", 1)
    assert not (tmp_path / "out").exists()


def branching(forward):
    return lambda self, x: forward(self, x) if x.sum() > 0 else -forward(self, x)


def counting(forward):
    """A trace keeps the factor that its own run had."""
    return lambda self, x: forward(self, x) * (9 if torch.compiler.is_exporting() else 1)


@pytest.mark.usefixtures("vit")
@pytest.mark.parametrize(
    ("twist", "cause"), [(branching, "PyTorch's exporter fails"), (counting, "logits is off by")]
)
def test_a_model_that_cannot_be_exported_leaves_nothing(
    capsys, tmp_path, monkeypatch, twist, cause
):
    monkeypatch.setattr(torch.nn.LayerNorm, "forward", twist(torch.nn.LayerNorm.forward))
    assert main(["export", str(tmp_path / "vit"), str(tmp_path / "out")]) == 1
    message = capsys.readouterr().err
    assert "def forward" not in message  # the exporter prints its graph
    assert "cannot be exported" in message
    assert cause in message
    assert [path.name for path in tmp_path.iterdir()] == ["vit"]


@pytest.mark.usefixtures("vit")
def test_what_is_refused_at_once(command, tmp_path, monkeypatch):
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    hf.T5Model(hf.T5Config(vocab_size=20, **sizes)).save_pretrained(tmp_path / "t5")
    hf.BigBirdModel(hf.BigBirdConfig(vocab_size=50, **TINY)).save_pretrained(tmp_path / "bigbird")
    assert "attention_type from 'block_sparse'" in command("export bigbird out", 1)
    np.save(tmp_path / "file.npy", 0)
    assert "several ONNX files" in command("export t5 out", 1)
    assert "is a file" in command("export file.npy out", 1)
    assert "there is no lines.txt" in command("export vit out --samples-from lines.txt", 1)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.delitem(sys.modules, "torchbutterfly._export.runtime", raising=False)
    monkeypatch.delitem(sys.modules, "torchbutterfly._cli.export")
    monkeypatch.delattr("torchbutterfly._export.runtime", raising=False)
    assert "needs the onnx extra" in command("export vit out", 1)
    assert not (tmp_path / "out").exists()
