"""A transformers folder opens as it was saved, in every way that a dense one does."""

import copy
import inspect
import json

import pytest
import torch
import transformers as hf
from helpers import ROOT, TINY, converted, operators_called, python, tiny_bert
from reference import relative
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


@pytest.mark.parametrize("release", [1, 2, 3])
@torch.no_grad()
def test_the_folders_of_earlier_releases_open(release):
    """pickled.py wrote them: in float, and the last in 8 bits with a tied table."""
    folder = ROOT / "tests" / "data" / f"release_{release}"
    expected = torch.tensor(json.loads((folder / "logits.json").read_text()))
    assert relative(tb.from_pretrained(folder)(TOKENS[:1, :2]).logits, expected) < 3e-3
    assert converted(hf.AutoModel.from_pretrained(folder))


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
        self.bert, self.score = encoder or hf.BertModel(config), tb.ButterflyLinear(31, 31)
        self.post_init()


def test_initializers_pass_compressed_layers_by(bert):
    state = copy.deepcopy(bert.bert.state_dict())
    Ranker(bert.config, bert.bert).init_weights()
    assert_close(bert.bert.state_dict(), state)


@pytest.mark.usefixtures("bert")
def test_a_butterfly_layer_that_the_folder_lacks_is_drawn_as_a_dense_one_is(tmp_path):
    model, found = Ranker.from_pretrained(tmp_path, output_loading_info=True)
    assert "score.factor_0" in found["missing_keys"]
    expected = 31 * model.config.initializer_range**2
    assert model.score(torch.randn(200, 31)).var().item() == pytest.approx(expected, rel=0.2)


def test_the_quantizer_leaves_an_ordinary_model(bert, tmp_path, monkeypatch):
    base = hf.PreTrainedModel
    plain = inspect.unwrap(base._load_pretrained_model)
    monkeypatch.setattr(base, "_load_pretrained_model", staticmethod(plain))
    model, found = Classifier.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(found.values())
    assert torch.equal(model(TOKENS).logits, bert(TOKENS).logits)
    assert not [name for name in (*vars(model), *vars(model.config)) if "quantiz" in name]
    assert model.half().dtype == torch.half


@pytest.mark.filterwarnings("ignore:too few samples")
@pytest.mark.parametrize("bits", ["float", "8 bits"])
@torch.no_grad()
def test_a_fused_model_opens_fused_and_goes_into_a_pipeline(tmp_path, bits):
    tiny_bert(tmp_path)
    model, tokenizer = (
        Classifier.from_pretrained(tmp_path),
        hf.AutoTokenizer.from_pretrained(tmp_path),
    )
    # As drawn, all heads attend evenly, and one short text cannot show where each of them ends.
    model.bert.encoder.layer[0].attention.self.query.weight.mul_(50)
    batches = [{"input_ids": ids} for ids in torch.randint(11, (8, 4, 6))]
    tb.compress(model, 0.4, calibration=batches, effort="quick", portable=True)
    if bits == "8 bits":
        tb.quantize(model, calibration=batches)
    assert tb.fuse(model, batches[0]).fused
    model.save_pretrained(tmp_path)
    expected = model(**tokenizer("the cat sat", return_tensors="pt")).logits.softmax(-1).max()
    for shrink in (True, False):
        opened = tb.from_pretrained(tmp_path, shrink=shrink)
        assert (opened.num_parameters() == model.num_parameters()) == shrink
        classify = hf.pipeline("text-classification", opened, tokenizer=tokenizer, device="cpu")
        with operators_called() as names:
            (answer,) = classify("the cat sat")
        assert ("torchbutterfly::run_block" in names) == shrink
        assert answer["score"] == pytest.approx(expected.item(), abs=1e-4)
