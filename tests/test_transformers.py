"""Hugging Face models in small configurations, and the tools that fine-tune them."""

import copy
import runpy
import sys
import types

import pytest
import torch
import transformers as hf
from helpers import TINY, converted, python
from model_checks import check_drop_in
from torch.testing import assert_close

import torchbutterfly as tb

SIZES = TINY | {"num_hidden_layers": 2}
IMAGE, TEXT = SIZES | {"image_size": 16, "patch_size": 4}, SIZES | {"vocab_size": 50}
SWIN = {
    "image_size": 16,
    "patch_size": 2,
    "embed_dim": 16,
    "depths": [2, 1],
    "num_heads": [2, 2],
    "window_size": 4,
}
TOKENS = {"bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
MODELS = {
    "vit": lambda: hf.ViTForImageClassification(hf.ViTConfig(**IMAGE)),
    "deit": lambda: hf.DeiTForImageClassification(hf.DeiTConfig(**IMAGE)),
    "swin": lambda: hf.SwinForImageClassification(hf.SwinConfig(**SWIN)),
    "swinv2": lambda: hf.Swinv2ForImageClassification(hf.Swinv2Config(**SWIN)),
    "clip": lambda: hf.CLIPModel(
        hf.CLIPConfig(text_config=TEXT | TOKENS, vision_config=IMAGE, projection_dim=32)
    ),
    "bert": lambda: hf.BertForMaskedLM(hf.BertConfig(**TEXT)),
    "gpt2": lambda: hf.GPT2LMHeadModel(
        hf.GPT2Config(vocab_size=50, n_embd=32, n_layer=2, n_head=2, **TOKENS)
    ),
    "t5": lambda: hf.T5ForConditionalGeneration(
        hf.T5Config(
            vocab_size=50,
            d_model=32,
            d_kv=16,
            d_ff=64,
            num_layers=2,
            num_heads=2,
            decoder_start_token_id=0,
        )
    ),
}


def batch_for(name):
    ids = torch.randint(3, 50, (4, 6))
    text = {
        "input_ids": ids,
        "attention_mask": (torch.arange(6) < torch.tensor([[6], [3], [5], [6]])).long(),
    }
    images = {"pixel_values": torch.randn(4, 3, 16, 16)}
    forms = {
        "bert": text,
        "gpt2": text,
        "t5": text | {"decoder_input_ids": ids},
        "clip": text | images,
    }
    return forms.get(name, images)


def first_output(model, batch):
    return model(**batch)[0]


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_drop_in(name, calibrate, tmp_path):
    check_drop_in(MODELS[name](), batch_for(name), first_output, tmp_path, calibrate)


@pytest.mark.parametrize("name", ["gpt2", "t5"])
def test_generate(name):
    model, batch = MODELS[name]().eval(), batch_for(name)
    tb.compress(model, 0.5, calibration=[batch])
    dense = tb.decompress(copy.deepcopy(model))
    found, expected = (m.generate(batch["input_ids"], max_new_tokens=5) for m in (model, dense))
    assert torch.equal(found, expected)


def test_padding_is_left_out_of_calibration():
    model, batch = hf.BertModel(hf.BertConfig(**TEXT)).eval(), batch_for("bert")
    other = batch | {"input_ids": batch["input_ids"].masked_fill(batch["attention_mask"] == 0, 7)}
    models = model, copy.deepcopy(model)
    for one, given in zip(models, (batch, other), strict=True):
        tb.compress(one, 0.4, calibration=[given] * 2)
    assert_close(*(one.state_dict() for one in models))


@pytest.mark.parametrize("name", MODELS)
def test_save_pretrained(name, tmp_path):
    model, batch = MODELS[name]().eval(), batch_for(name)
    tb.compress(model, 0.4, calibration=None)
    model.save_pretrained(tmp_path / "first", max_shard_size="40KB")
    tb.from_pretrained(tmp_path / "first").save_pretrained(tmp_path / "second")
    loaded = tb.from_pretrained(tmp_path / "second")
    assert (type(loaded), converted(loaded)) == (type(model), converted(model))
    assert torch.equal(first_output(loaded, batch), first_output(model, batch))

    tb.decompress(loaded).save_pretrained(tmp_path / "dense")
    assert "torchbutterfly" not in (tmp_path / "dense" / "config.json").read_text()
    dense = type(model).from_pretrained(tmp_path / "dense")
    assert_close(first_output(dense, batch), first_output(model, batch), atol=1e-4, rtol=1e-3)


AUTO_CLASSES = """
import sys, torch, transformers
try:
    transformers.AutoModelForImageClassification.from_pretrained(sys.argv[1])
except ValueError:
    print("refused")
import torchbutterfly.huggingface
x = torch.ones(1, 3, 16, 16)
print(transformers.AutoModelForImageClassification.from_pretrained(sys.argv[1])(x).logits.tolist())
print(transformers.AutoModel.from_pretrained(sys.argv[1])(x).last_hidden_state.tolist())
model = torch.nn.Sequential(torchbutterfly.ButterflyLinear(32, 32))
assert "peft" not in sys.modules
import peft
try:
    peft.get_peft_model(model, peft.LoraConfig(target_modules=["0"])).merge_and_unload()
except RuntimeError as error:
    print("leave it unmerged" in str(error))
"""


def test_auto_classes_need_the_package_and_peft_may_come_after_it(tmp_path):
    model, x = MODELS["vit"]().eval(), torch.ones(1, 3, 16, 16)
    blocks = next(m for m in model.modules() if isinstance(m, torch.nn.ModuleList))
    tb.compress(blocks, 0.4, calibration=None)  # only a part, and the whole must still save it
    model.save_pretrained(tmp_path)
    outputs = model(x).logits.tolist(), model.vit(x).last_hidden_state.tolist()
    said = python(AUTO_CLASSES, tmp_path, cwd=tmp_path).stdout.splitlines()
    assert said == ["refused", *map(str, outputs), "True"]


def test_folders_that_cannot_be_opened_are_refused(tmp_path):
    model = MODELS["vit"]()
    model.save_pretrained(tmp_path)
    assert_close(tb.from_pretrained(tmp_path).state_dict(), model.state_dict())
    dense = (tmp_path / "model.safetensors").read_bytes()
    tb.compress(model, 0.4, calibration=None)
    model.save_pretrained(tmp_path)
    for content, message in ((dense, "lacks a tensor"), (dense[:-9], "cut short")):
        (tmp_path / "model.safetensors").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            tb.from_pretrained(tmp_path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        tb.from_pretrained(tmp_path / "absent")


@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_trainer(tmp_path):
    model, images = MODELS["vit"](), torch.randn(16, 3, 16, 16)
    data = [{"pixel_values": image, "labels": index % 2} for index, image in enumerate(images)]
    tb.compress(model, 0.4, calibration=None)
    model.save_pretrained(tmp_path / "start")
    model = tb.from_pretrained(tmp_path / "start")
    arguments = hf.TrainingArguments(
        tmp_path, max_steps=30, save_steps=15, learning_rate=1e-2, use_cpu=True, report_to=[]
    )
    trainer = hf.Trainer(model, arguments, train_dataset=data)
    before = trainer.evaluate(data)["eval_loss"]
    trainer.train()
    assert trainer.evaluate(data)["eval_loss"] < before / 2
    assert torch.equal(
        tb.from_pretrained(tmp_path / "checkpoint-30")(images).logits, model(images).logits
    )

    resumed = hf.Trainer(tb.from_pretrained(tmp_path / "start"), arguments, train_dataset=data)
    resumed.train(str(tmp_path / "checkpoint-15"))
    assert_close(resumed.model(images).logits, model(images).logits)


def test_lora(tmp_path):
    import peft

    model, batch = MODELS["bert"]().eval(), batch_for("bert")
    tb.compress(model, 0.4, calibration=None)
    base = copy.deepcopy(model)
    tuned = peft.get_peft_model(model, peft.LoraConfig(r=4, target_modules=["query", "value"]))
    assert all("lora" in name for name, p in tuned.named_parameters() if p.requires_grad)
    optimizer, losses = torch.optim.Adam(tuned.parameters(), 1e-2), []
    for _ in range(15):
        optimizer.zero_grad()
        losses.append(tuned(**batch, labels=batch["input_ids"]).loss)
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    expected = first_output(tuned, batch)
    tuned.save_pretrained(tmp_path)
    assert_close(first_output(peft.PeftModel.from_pretrained(base, tmp_path), batch), expected)
    assert_close(first_output(tb.decompress(tuned).merge_and_unload(), batch), expected)


@pytest.mark.parametrize(
    ("module", "message"),
    [(None, "pip install transformers"), (types.SimpleNamespace(__version__="5.9.0"), "-U")],
)
def test_a_missing_or_old_transformers_is_named(monkeypatch, module, message):
    monkeypatch.setitem(sys.modules, "transformers", module)
    with pytest.raises(ImportError, match=message):
        runpy.run_path(f"{tb.__path__[0]}/_io/transformers.py")
