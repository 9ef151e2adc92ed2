"""Embedding tables in 8 bits, and the heads that are tied to them."""

import copy
import json
import pickle

import pytest
import torch
import transformers as hf
from helpers import ROOT, TINY, state_of, tiny_bert
from reference import relative
from safetensors import safe_open
from torch import nn
from torch.testing import assert_close

import torchbutterfly as tb

IDS = torch.randint(100, (40, 6), generator=torch.Generator().manual_seed(0))


def tied_model():
    model = nn.Sequential(nn.Embedding(100, 32, padding_idx=0), nn.Tanh(), nn.Linear(32, 100))
    model[2].weight = model[0].weight
    return model.eval()


@pytest.fixture
def tied():
    tb.quantize(model := tied_model(), embeddings=True)
    return model


def test_rows_are_close_and_take_a_byte_a_weight():
    model = nn.Sequential(nn.Embedding(1000, 256, padding_idx=3))
    model[0].weight.data *= torch.logspace(-2, 2, 1000)[:, None]
    table = model[0].weight.detach().clone()
    assert "embeddings=True" in tb.quantize(model).skipped["0"]
    report = tb.quantize(model, embeddings=True)
    found = model(torch.arange(1000))
    assert ((found - table).norm(dim=1) <= 0.03 * table.norm(dim=1)).all()
    assert_close(model[0].weight.clone(), found)
    assert report.model_params_after == 256_000
    assert report.model_bytes_after == 256_000 + 4 * (1000 + 256)
    with pytest.raises(IndexError):
        model(torch.tensor([1000]))
    with pytest.raises(RuntimeError, match="decompress"):
        found.sum().backward()


@pytest.mark.parametrize("dtype", [torch.float, torch.bfloat16])
def test_a_tied_head_shares_the_table_through_casts_copies_and_files(dtype, tmp_path):
    model = tied_model()
    dense = copy.deepcopy(model)
    report = tb.quantize(model, calibration=IDS.split(4), embeddings=True)
    assert report.model_params_after == report.model_params_before
    tb.save(model.to(dtype), tmp_path / "file")
    with torch.device("meta"):
        fresh = tied_model()
    for one in (model, copy.deepcopy(model), tb.load(fresh, tmp_path / "file")):
        assert one[2].factor_0 is one[0].factor_0
        assert torch.equal(one(IDS), model(IDS))
    assert relative(model(IDS), dense(IDS)) < 0.03
    tb.decompress(fresh)
    assert [type(layer) for layer in fresh] == [type(layer) for layer in dense]
    assert fresh[2].weight is fresh[0].weight
    assert fresh[0].padding_idx == 0
    assert relative(fresh(IDS), model(IDS)) < 0.02


def without_the_head(model):
    return {name: x for name, x in model.state_dict().items() if name[0] == "0" or "bias" in name}


def by_attribute(model, state):
    for name in ("factor_0", "scale_0"):
        setattr(model[0], name, state[f"0.{name}"])
    model[0].gains, model[2].bias = nn.Parameter(state["0.gains"]), nn.Parameter(state["2.bias"])


WRITES = {
    "load": lambda model, state: model.load_state_dict(state, strict=False),
    "assign": lambda model, state: model.load_state_dict(state, strict=False, assign=True),
    "meta": lambda model, state: (
        model.to("meta").to_empty(device="cpu").load_state_dict(state, strict=False)
    ),
    "attribute": by_attribute,
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("way", WRITES)
def test_a_write_to_the_table_reaches_its_head(tied, way, mode, tmp_path):
    tb.quantize(other := tied_model(), embeddings=True)
    before = tied(IDS)
    tb.save(tied, path := tmp_path / "tied.safetensors")
    with mode():
        opened = tb.load(tied_model(), path)
        for model in (copy.deepcopy(tied), pickle.loads(pickle.dumps(tied)), opened):
            WRITES[way](model, without_the_head(other))
            assert torch.equal(model(IDS), other(IDS))
            assert model[2].factor_0 is model[0].factor_0
    assert torch.equal(tied(IDS), before)


def test_format_4_still_opens():
    path = ROOT / "tests" / "data" / "format_4.safetensors"
    with safe_open(path, "pt") as file:
        assert json.loads(file.metadata()["torchbutterfly"])["format"] == 4
    expected = json.loads(path.with_suffix(".json").read_text())["output"]
    assert_close(tb.load(tied_model(), path)(torch.tensor(7))[:10], torch.tensor(expected))


def test_what_is_left_says_why():
    class Scaled(nn.Embedding):
        def forward(self, input):
            return 2 * super().forward(input)

    class Model(nn.ModuleDict):
        def forward(self, input):
            return self["plain"](input) + self["tied"][0](input)

    model = Model(
        {"plain": nn.Embedding(100, 32), "idle": nn.Embedding(100, 32), "tied": tied_model()}
    )
    model.update({"scaled": Scaled(100, 32), "normed": nn.Embedding(100, 32, max_norm=1)})
    model["narrow"] = nn.Embedding(100, 4)
    model["bag"] = nn.EmbeddingBag(100, 32)
    skipped = tb.quantize(copy.deepcopy(model), embeddings=True, exclude=["tied.2", "idle"]).skipped
    assert "no 8-bit EmbeddingBag" in skipped["bag"]
    assert "exclude leaves it out" in skipped["idle"]
    assert "tied to tied.2" in skipped["tied.0"]
    report = tb.quantize(model, calibration=IDS.split(4), embeddings=True)
    assert [layer.name for layer in report.layers] == ["plain"]
    reasons = {"idle": "never looks", "tied.0": "never calls", "scaled": "forward of its own"}
    for name, words in (reasons | {"normed": "max_norm", "narrow": "too small"}).items():
        assert words in report.skipped[name]
    assert model["tied"][2].weight is model["tied"][0].weight


def test_a_failure_changes_nothing():
    model = tied_model()
    before = state_of(model)
    with pytest.raises(IndexError):
        tb.quantize(model, calibration=[IDS, IDS + 100, IDS, IDS], embeddings=True)
    with pytest.raises(TypeError, match="True or False"):
        tb.quantize(model, embeddings="yes")
    assert state_of(model) == before


@torch.no_grad()
def test_it_compiles_and_exports_as_bytes(tied, tmp_path):
    import onnx
    import onnxruntime

    assert relative(torch.compile(tied, backend="aot_eager", fullgraph=True)(IDS), tied(IDS)) < 1e-3
    for dynamo in (True, False):
        path = tmp_path / f"{dynamo}.onnx"
        torch.onnx.export(
            tied, (IDS,), path, input_names=["ids"], dynamo=dynamo, external_data=False
        )
        sizes = {x.data_type for x in onnx.load(path).graph.initializer if len(x.raw_data) >= 3200}
        assert sizes == {onnx.TensorProto.INT8}
        found = onnxruntime.InferenceSession(path).run(None, {"ids": IDS.numpy()})[0]
        assert relative(torch.from_numpy(found), tied(IDS)) < 0.02


def language_model(family):
    if family == "gpt2":
        return hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=100, n_embd=32, n_layer=1, n_head=2))
    if family == "bert":
        return hf.BertForMaskedLM(hf.BertConfig(vocab_size=100, **TINY))
    sizes = {"d_model": 32, "d_kv": 16, "d_ff": 64, "num_layers": 1, "num_heads": 2}
    return hf.T5ForConditionalGeneration(hf.T5Config(vocab_size=100, **sizes))


@pytest.mark.parametrize("family", ["gpt2", "bert", "t5"])
@torch.no_grad()
def test_a_folder_holds_a_tied_table_once(family, tmp_path):
    model = language_model(family).eval()
    inputs = {"input_ids": IDS} | ({"decoder_input_ids": IDS} if family == "t5" else {})
    dense = model(**inputs).logits
    tb.quantize(model, embeddings=True)
    model.tie_weights()
    assert relative(model(**inputs).logits, dense) < 0.05
    for folder in (tmp_path / "first", tmp_path / "second"):
        expected = model(**inputs).logits
        model.save_pretrained(folder)
        with safe_open(folder / "model.safetensors", "pt") as file:
            shapes = [file.get_slice(name).get_shape()[-2:] for name in list(file.keys())]
        assert shapes.count([100, 32]) == 1
        model = tb.from_pretrained(folder)
        assert model.get_output_embeddings().factor_0 is model.get_input_embeddings().factor_0
        assert torch.equal(model(**inputs).logits, expected)
    tower = hf.AutoModel.from_pretrained(folder)
    assert torch.equal(tower.get_input_embeddings()(IDS), model.get_input_embeddings()(IDS))
    tb.decompress(model).save_pretrained(tmp_path / "dense")
    again = type(model).from_pretrained(tmp_path / "dense")
    assert relative(again(**inputs).logits, expected) < 0.03


@pytest.mark.parametrize("new", ["tensors", "table", "head"])
@torch.no_grad()
def test_tie_weights_mends_the_tie_as_it_does_a_dense_one(new):
    from accelerate.utils import set_module_tensor_to_device

    model, other = language_model("gpt2").eval(), language_model("gpt2").eval()
    for each in (model, other):
        tb.quantize(each, embeddings=True)
    if new == "tensors":
        for name, values in other.transformer.wte.state_dict().items():
            set_module_tensor_to_device(model.transformer.wte, name, "cpu", values)
    elif new == "table":
        model.set_input_embeddings(other.get_input_embeddings())
    else:
        (model := copy.deepcopy(other)).set_output_embeddings(nn.Linear(32, 100, bias=False))
    model.tie_weights()
    x = torch.randn(5, 32)
    assert torch.equal(model.lm_head(x), other.lm_head(x))
    assert model.lm_head.factor_0 is model.transformer.wte.factor_0


@torch.no_grad()
def test_a_new_head_is_tied_to_the_stored_table(tmp_path):
    whole = language_model("gpt2").eval()
    expected = whole(IDS).logits
    tb.quantize(whole.transformer, embeddings=True)
    whole.transformer.save_pretrained(tmp_path)
    assert relative(hf.GPT2LMHeadModel.from_pretrained(tmp_path)(IDS).logits, expected) < 0.05


def test_the_command(command, tmp_path):
    tiny_bert(tmp_path / "bert")
    config = hf.BertConfig(vocab_size=100, **TINY)
    hf.BertModel(config).save_pretrained(tmp_path / "bert")
    options = "--no-calibration --int8-embeddings --include encoder.*"
    report = command(f"compress bert small --keep 0.7 {options}")
    assert "embeddings.word_embeddings" in [layer["name"] for layer in report["layers"]]
    assert tb.from_pretrained("small").get_input_embeddings().factor_0.dtype == torch.int8
    assert command("inspect small")
