"""The command opens the model that a folder holds: no weight is made up, and no head dropped."""

import json
from pathlib import Path

import pytest
import torch
import transformers as hf
from helpers import TINY, converted
from safetensors.torch import load_file, save_file
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules
from torch.testing import assert_close

import torchbutterfly as tb
from torchbutterfly._cli import samples
from torchbutterfly._cli.arguments import parser
from torchbutterfly._cli.models import Preprocessors, opened

BLIND = "compress bert out --keep 0.5 --no-calibration"
TEXTS = ["the cat sat", "a CAFE opens the cat sat a cafe opens the cat", "cat"]
TOKENS = torch.arange(10)[None]
ARGUMENTS = parser().parse_args(["quantize", "st", "out"])

pytestmark = pytest.mark.usefixtures("command", "bert_and_lines")


def amend(path, **entries):
    Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | entries))


def bert(kind, **options):
    config = hf.BertConfig(vocab_size=11, num_labels=3, **TINY)
    kind(config, **options).save_pretrained("bert")


def gpt2(kind):
    kind(hf.GPT2Config(vocab_size=11, n_embd=32, n_layer=1, n_head=2)).save_pretrained("bert")


def embedder(*stages, **options):
    parts = [modules.Transformer("bert"), *stages]
    SentenceTransformer(modules=parts, device="cpu", **options).save("st", create_model_card=False)


def check_embeds_as_the_library_does(side="right"):
    model = opened("st", ARGUMENTS)
    preprocessors = Preprocessors.of(model, "st")
    options = {"padding": True, "truncation": True, "padding_side": side, "return_tensors": "pt"}
    batch = preprocessors.tokenizer(list(map(preprocessors.prepared, TEXTS)), **options)
    theirs = SentenceTransformer("st", device="cpu")
    theirs.tokenizer.padding_side = side
    assert_close(preprocessors.forward(model, batch), theirs.encode(TEXTS, convert_to_tensor=True))


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("include_prompt", [False, True])
def test_every_way_of_pooling(side, include_prompt):
    pooling = modules.Pooling(32, modules.Pooling.POOLING_MODES, include_prompt=include_prompt)
    embedder(pooling, prompts={"query": "a cafe "}, default_prompt_name="query")
    check_embeds_as_the_library_does(side)


def test_the_modules_after_pooling():
    norm = modules.LayerNorm(16)
    torch.nn.init.normal_(norm.norm.weight)
    first = modules.Dense(32, 16, use_residual=True)
    second = modules.Dense(16, 16, bias=False, activation_function=None)
    later = first, modules.Dropout(0.5), norm, second, modules.Normalize()
    embedder(modules.Pooling(32), *later, truncate_dim=12)
    check_embeds_as_the_library_does()


def test_the_files_of_older_releases():
    embedder(modules.Pooling(32))
    flags = {"pooling_mode_max_tokens": True, "pooling_mode_cls_token": True}
    Path("st/1_Pooling/config.json").write_text(
        json.dumps({"word_embedding_dimension": 32} | flags)
    )
    Path("st/sentence_bert_config.json").write_text('{"max_seq_length": 6, "do_lower_case": true}')
    amend("st/tokenizer_config.json", do_lower_case=False)
    check_embeds_as_the_library_does()


def test_samples_are_prepared_as_the_library_prepares_texts():
    embedder(modules.Pooling(32), prompts={"query": "a cafe "}, default_prompt_name="query")
    amend("st/sentence_bert_config.json", max_seq_length=8)
    Path("lines.txt").write_text(TEXTS[1])
    preprocessors = Preprocessors.of(model := opened("st", ARGUMENTS), "st")
    (batch,) = samples.batches(Path("lines.txt"), ARGUMENTS, model, preprocessors)
    expected = SentenceTransformer("st", device="cpu").encode(TEXTS[1:2], convert_to_tensor=True)
    assert_close(preprocessors.forward(model, batch), expected)


@pytest.mark.parametrize("has_head", [False, True])
def test_an_embedder_is_judged_by_its_embeddings(command, has_head):
    embedder(modules.Pooling(32, "cls"), modules.Dense(32, 8))
    if has_head:
        hf.BertForMaskedLM.from_pretrained("bert").save_pretrained("st")
    amend("st/config.json", architectures=["BertForMaskedLM"])
    line = "compress st out --keep 0.5 --effort quick --calibration lines.txt"
    report = command(f"{line} --int8 --write-anyway")
    assert "never reached" not in (report["warning"] or "")
    assert all(x["relative_error"] < 0.05 for x in report["layers"] if "pooler" in x["name"])
    stored, written = (load_file(f"{name}/model.safetensors") for name in ("st", "out"))
    assert {x for x in written if "cls." in x} == {x for x in stored if "cls." in x}
    assert converted(tb.from_pretrained("out"))

    lines = Path("lines.txt").read_text().splitlines()
    dense, small = (
        SentenceTransformer(x).encode(lines, convert_to_tensor=True) for x in ("st", "out")
    )
    error = float((small - dense).norm() / dense.norm())
    assert (report["task"], report["output_error"]) == ("embedding", pytest.approx(error, rel=0.3))


def test_a_module_that_cannot_be_followed_is_named(command):
    embedder(modules.Pooling(32), modules.Dense(32, 8))
    line = "compress st out --keep 0.5 --calibration lines.txt"
    amend("st/2_Dense/config.json", activation_function="os.getpid")
    assert "the activation os.getpid" in command(line, 1)
    Path("st/2_Dense/model.safetensors").rename("st/2_Dense/pytorch_model.bin")
    assert "no model.safetensors in 2_Dense" in command(line, 1)
    listed = Path("st/modules.json").read_text()
    Path("st/modules.json").write_text(listed.replace('.Dense"', '.LSTM"'))
    assert "the LSTM module" in command(line, 1)


def test_a_head_that_the_files_lack_is_not_drawn(command):
    amend("bert/config.json", architectures=["BertForSequenceClassification"])
    message = command(BLIND, 1)
    assert "classifier.weight" in message
    assert message.endswith("--model-class BertModel")
    command(f"{BLIND} --model-class BertModel")
    assert type(tb.from_pretrained("out")) is hf.BertModel


@pytest.mark.parametrize("name", ["encoder.layer.0.output.LayerNorm.bias", "pooler.dense.bias"])
def test_nor_is_any_other_weight(command, name):
    weights = load_file("bert/model.safetensors")
    save_file(weights | {name: torch.ones(3)}, "bert/model.safetensors")
    assert f"{name} of shape [32]" in command(BLIND, 1)
    save_file({key: x for key, x in weights.items() if key != name}, "bert/model.safetensors")
    assert name in command(BLIND, 1)
    assert name in command("compare bert bert --samples-from lines.txt", 1)


def test_what_a_model_does_without_is_not_added(command):
    bert(hf.BertModel, add_pooling_layer=False)
    command(BLIND)
    assert tb.from_pretrained("out").pooler is None

    speech = hf.Wav2Vec2ForCTC(hf.Wav2Vec2Config(conv_dim=(16,) * 7, **TINY))
    del speech.wav2vec2.masked_spec_embed
    speech.save_pretrained("speech")
    command("compress speech small --keep 0.5 --no-calibration")
    assert not any("masked" in name for name in load_file("small/model.safetensors"))
    assert converted(tb.from_pretrained("small"))


@pytest.mark.parametrize(
    "kind", [hf.BertModel, hf.BertForSequenceClassification, hf.BertForTokenClassification]
)
def test_with_no_architectures_the_weights_show_the_class(command, kind):
    bert(kind)
    amend("bert/config.json", architectures=None)
    command(BLIND)
    assert type(tb.from_pretrained("out")) is kind


def test_a_tied_head_leaves_the_class_in_doubt(command):
    gpt2(hf.GPT2LMHeadModel)
    amend("bert/config.json", architectures=None)
    assert "--model-class GPT2Model or GPT2LMHeadModel" in command(BLIND, 1)
    command(f"{BLIND} --model-class GPT2LMHeadModel")
    assert tb.from_pretrained("out")(TOKENS).logits.shape == (1, 10, 11)


@pytest.mark.parametrize(
    ("build", "kind", "named"),
    [
        (bert, hf.BertForSequenceClassification, "BertModel"),
        (gpt2, hf.GPT2ForSequenceClassification, "GPT2LMHeadModel"),
    ],
)
def test_a_head_that_the_config_omits_is_not_dropped(command, build, kind, named):
    build(kind)
    amend("bert/config.json", architectures=[named])
    assert f"--model-class {kind.__name__} to keep it" in command(BLIND, 1)
    command(f"{BLIND} --model-class {kind.__name__}")
    assert type(tb.from_pretrained("out")) is kind


def test_an_adapter_is_not_passed_over(command):
    Path("bert/adapter_config.json").write_text("{}")
    assert "merge_and_unload" in command(BLIND, 1)
