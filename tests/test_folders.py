"""A transformers folder opens as it was saved, in every way that a dense one does."""

import copy
import json

import pytest
import torch
import transformers as hf
from helpers import TINY, converted, python
from safetensors.torch import load_file, save_file
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.testing import assert_close

import torchbutterfly as tb

TEXT, IMAGE = TINY | {"vocab_size": 50}, TINY | {"image_size": 16, "patch_size": 8}
TOKENS = torch.arange(12).view(2, 6)
Classifier = hf.BertForSequenceClassification


@pytest.fixture
def bert(tmp_path):
    """Every layer is converted, the head too, and padded so that it has index maps."""
    model = Classifier(hf.BertConfig(num_labels=31, **TEXT)).eval()
    for values in model.parameters():
        torch.nn.init.normal_(values, std=0.3)
    tb.compress(
        model,
        0.9,
        calibration=None,
        architecture=lambda _, m: tb.Architecture.monarch(*m.weight.shape, (3, 3)),
    )
    model.save_pretrained(tmp_path)
    return model


@pytest.mark.filterwarnings("ignore:.*offloaded")
@pytest.mark.parametrize(
    "options",
    [
        {"dtype": torch.double},
        {"attn_implementation": "eager"},
        {"device_map": "auto"},
        {
            "device_map": dict.fromkeys(["bert.embeddings", "bert.pooler", "classifier"], "cpu")
            | {"bert.encoder": "disk"}
        },
        {"device_map": {"bert": "cpu", "classifier": "disk"}, "offload_buffers": True},
        {"config": hf.BertConfig(num_labels=31, **TEXT), "ignore_mismatched_sizes": True},
    ],
)
def test_options(bert, tmp_path, options):
    model = Classifier.from_pretrained(tmp_path, offload_folder=tmp_path / "spare", **options)
    assert converted(model) == converted(bert)
    assert model.dtype == options.get("dtype", torch.float)
    assert_close(model(TOKENS).logits.float(), bert(TOKENS).logits)
    model.save_pretrained(tmp_path / "again", variant="copy")
    again = tb.from_pretrained(tmp_path, subfolder="again", variant="copy")
    assert_close(again(TOKENS).logits.float(), bert(TOKENS).logits)


def test_a_state_and_a_mapping_of_keys(bert, tmp_path):
    state = load_file(tmp_path / "model.safetensors")
    state = {name.replace("encoder", "stack"): values for name, values in state.items()}
    options = {"config": bert.config, "state_dict": state, "key_mapping": {"stack": "encoder"}}
    assert torch.equal(Classifier.from_pretrained(None, **options)(TOKENS)[0], bert(TOKENS)[0])


def test_only_a_new_head_is_new(bert, tmp_path):
    model = Classifier.from_pretrained(tmp_path, num_labels=3, ignore_mismatched_sizes=True)
    assert model(TOKENS).logits.shape == (2, 3)
    assert torch.equal(model.bert(TOKENS)[1], bert.bert(TOKENS)[1])
    tagger = hf.BertForTokenClassification.from_pretrained(tmp_path)
    assert torch.equal(tagger.bert(TOKENS)[0], bert.bert(TOKENS)[0])


WITHOUT_THE_LIBRARY = """
import sys, transformers
for kind in (transformers.CLIPModel, transformers.CLIPVisionModel):
    try:
        kind.from_pretrained(sys.argv[1], ignore_mismatched_sizes=True)
    except ValueError as error:
        print("import torchbutterfly.huggingface" in str(error))
"""


def test_a_tower_opens_alone_and_nothing_opens_without_the_library(tmp_path):
    text = TEXT | {"bos_token_id": 1, "eos_token_id": 2}
    model = hf.CLIPModel(hf.CLIPConfig(text_config=text, vision_config=IMAGE)).eval()
    tb.compress(model, 0.5, calibration=None)
    model.save_pretrained(tmp_path)
    images, tower = torch.randn(2, 3, 16, 16), hf.CLIPVisionModel.from_pretrained(tmp_path)
    assert torch.equal(tower(images)[0], model.vision_model(images)[0])
    assert torch.equal(
        hf.CLIPTextModel.from_pretrained(tmp_path)(TOKENS)[0], model.text_model(TOKENS)[0]
    )
    assert python(WITHOUT_THE_LIBRARY, tmp_path).stdout.split() == ["True", "True"]
    tb.decompress(tb.from_pretrained(tmp_path)).save_pretrained(tmp_path)
    assert "torchbutterfly" not in (tmp_path / "config.json").read_text()


@pytest.mark.parametrize("wrap", [checkpoint_wrapper, lambda m: torch.compile(m, backend="eager")])
def test_wrapped_blocks(bert, tmp_path, wrap):
    expected, fresh = bert(TOKENS).logits, Classifier(bert.config).eval()
    bert.bert.encoder.layer[0] = wrap(bert.bert.encoder.layer[0])
    bert.classifier = wrap(bert.classifier)
    bert.save_pretrained(tmp_path)
    tb.save(bert, tmp_path / "whole")
    assert torch.equal(tb.from_pretrained(tmp_path)(TOKENS).logits, expected)
    assert torch.equal(tb.load(fresh, tmp_path / "whole")(TOKENS).logits, expected)
    assert converted(tb.load(tb.decompress(bert), tmp_path / "whole"))


def test_names_from_another_release_are_found_by_the_original_ones(bert, tmp_path):
    def renamed(name):
        return name.replace("encoder.layer", "blocks")

    state = load_file(tmp_path / "model.safetensors")
    save_file(
        {renamed(name): x.clone() for name, x in state.items()}, tmp_path / "model.safetensors"
    )
    config = json.loads(renamed((tmp_path / "config.json").read_text()))
    config["quantization_config"]["original_names"] = {renamed(name): name for name in state}
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert torch.equal(tb.from_pretrained(tmp_path)(TOKENS).logits, bert(TOKENS).logits)


@pytest.mark.parametrize("original", [False, True])
def test_a_folder_has_the_names_that_a_dense_one_has(tmp_path, original):
    model, images = hf.ViTModel(hf.ViTConfig(**IMAGE)).eval(), torch.randn(2, 3, 16, 16)
    model.save_pretrained(tmp_path)
    expected = load_file(tmp_path / "model.safetensors").keys()
    tb.compress(model, 0.5, calibration=None)
    model.save_pretrained(tmp_path, save_original_format=original)
    record = json.loads((tmp_path / "config.json").read_text())["quantization_config"]
    names = {} if original else record["original_names"]
    assert expected <= {names.get(name, name) for name in load_file(tmp_path / "model.safetensors")}
    assert torch.equal(tb.from_pretrained(tmp_path)(images)[0], model(images)[0])


class Ranker(hf.BertPreTrainedModel):
    def __init__(self, config, encoder=None):
        super().__init__(config)
        self.bert, self.score = encoder or hf.BertModel(config), tb.ButterflyLinear(32, 32)
        self.post_init()


def test_initializers_pass_compressed_layers_by(bert):
    state = copy.deepcopy(bert.bert.state_dict())
    Ranker(bert.config, bert.bert).init_weights()
    assert_close(bert.bert.state_dict(), state)


@pytest.mark.usefixtures("bert")
def test_a_butterfly_layer_that_the_folder_lacks_is_drawn(tmp_path):
    with pytest.warns(UserWarning, match="'score': it is new"):
        model = Ranker.from_pretrained(tmp_path)
    assert 0.2 < model.score(torch.randn(200, 32)).var() < 0.6
