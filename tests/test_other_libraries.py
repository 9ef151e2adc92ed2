"""diffusers, sentence-transformers, PEFT and torchao."""

import copy
import inspect
import sys

import diffusers
import peft
import pytest
import sentence_transformers as st
import torch
import transformers as hf
from helpers import TINY, converted, mlp, python, state_of, tiny_bert
from reference import relative
from torch.testing import assert_close

import torchbutterfly as tb
from torchbutterfly._io import libraries

TOKENS = torch.arange(12).view(2, 6)


@pytest.fixture
def dit():
    model = diffusers.DiTTransformer2DModel(2, 16, num_layers=1, sample_size=8).eval()
    tb.compress(
        model,
        0.9,
        calibration=None,
        include="*blocks*",
        architecture=lambda _, m: tb.Architecture.monarch(*m.weight.shape, (3, 3)),
    )
    return model


@pytest.mark.parametrize("size", ["1GB", "20KB"])
@pytest.mark.parametrize("options", [{}, {"low_cpu_mem_usage": False}, {"dtype": torch.double}])
def test_a_diffusers_model(dit, tmp_path, size, options):
    x, rest = torch.randn(2, 4, 8, 8), (torch.tensor([1, 2]), torch.tensor([3, 4]))
    dit.save_pretrained(tmp_path, max_shard_size=size)
    again, found = type(dit).from_pretrained(tmp_path, output_loading_info=True, **options)
    assert not any(found.values())
    assert converted(again) == converted(dit)
    assert_close(again(x.to(again.dtype), *rest).sample.float(), dit(x, *rest).sample)


def test_a_diffusers_pipeline_and_its_refusal_without_the_library(dit, tmp_path):
    vae = diffusers.AutoencoderKL(block_out_channels=(32,))
    diffusers.DiTPipeline(dit, vae, diffusers.DDIMScheduler()).save_pretrained(tmp_path)
    again = diffusers.DiffusionPipeline.from_pretrained(tmp_path)
    assert_close(again.transformer.state_dict(), dit.state_dict())
    code = "import sys, diffusers; diffusers.DiTTransformer2DModel.from_pretrained(sys.argv[1])"
    said = python(code, tmp_path / "transformer", check=False).stderr
    assert "torchbutterfly" in said.splitlines()[-1]


@pytest.mark.filterwarnings("ignore:the compressed model's agreement")
def test_a_sentence_transformer_with_a_dense_module(tmp_path):
    from sentence_transformers.sentence_transformer.modules import Dense

    tiny_bert(tmp_path / "bert")
    model, lines = st.SentenceTransformer(str(tmp_path / "bert")), ["the cat sat", "a cafe opens"]
    model.append(Dense(32, 512))
    tb.compress(model, 0.4, calibration=[model.preprocess(lines)] * 10)
    assert "2.linear" in converted(model)
    model.save(str(tmp_path / "small"), create_model_card=False)
    again = st.SentenceTransformer(str(tmp_path / "small"))
    assert converted(again) == converted(model)
    assert_close(again.encode(lines), model.encode(lines))


@pytest.fixture
def llama(tmp_path):
    hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=50, **TINY)).save_pretrained(tmp_path / "dense")
    return hf.AutoModelForCausalLM.from_pretrained(tmp_path / "dense")


def lora(**options):
    return peft.LoraConfig(task_type="CAUSAL_LM", r=16, init_lora_weights=False, **options)


@pytest.mark.parametrize("order", ["adapter first", "adapter last", "add_adapter"])
def test_an_adapter_reopens_on_the_compressed_base(llama, tmp_path, order):
    if order != "adapter first":
        tb.compress(llama, 0.4, calibration=None)
    if order == "add_adapter":
        (model := llama).add_adapter(lora())
    else:
        model = peft.get_peft_model(llama, lora(modules_to_save=["lm_head"]))
    if order == "adapter first":
        assert not any(
            "lora" in layer.name for layer in tb.compress(model, 0.4, calibration=None).layers
        )
    state = state_of(model.eval())
    with pytest.warns(UserWarning, match="saved too"):
        model.save_pretrained(tmp_path / "adapter")
    assert state_of(model) == state
    for opener in (peft.AutoPeftModelForCausalLM, hf.AutoModelForCausalLM):
        again = opener.from_pretrained(tmp_path / "adapter")
        assert_close(again(TOKENS).logits, model(TOKENS).logits)


def test_a_base_that_is_on_disk_is_only_named(llama, tmp_path):
    tb.compress(llama, 0.4, calibration=None)
    llama.save_pretrained(tmp_path / "small")
    model = peft.get_peft_model(tb.from_pretrained(tmp_path / "small"), lora())
    model.save_pretrained(tmp_path / "adapter")
    assert not any(path.is_dir() for path in (tmp_path / "adapter").iterdir())
    again = peft.AutoPeftModelForCausalLM.from_pretrained(tmp_path / "adapter")
    assert_close(again(TOKENS).logits, model(TOKENS).logits)


def test_a_merge_is_refused_whole_and_unloading_works(llama):
    tb.compress(llama, 0.4, calibration=None, exclude="*q_proj")
    expected, model = llama(TOKENS).logits, peft.get_peft_model(llama, lora())
    state = state_of(model)
    with pytest.raises(RuntimeError, match="decompress"):
        model.merge_and_unload()
    assert state_of(model) == state
    assert torch.equal(model.unload()(TOKENS).logits, expected)


@pytest.mark.parametrize("start", ["RANDOM", "SAMPLE_VOCAB"])
def test_a_prompt_is_tuned_on_an_8_bit_table(llama, start):
    tb.quantize(llama, embeddings=True)
    assert llama.get_input_embeddings().factor_0.dtype == torch.int8
    names, gradients = list(llama.state_dict()), []
    options = {"task_type": "CAUSAL_LM", "num_virtual_tokens": 3, "prompt_tuning_init": start}
    for base in (tb.decompress(copy.deepcopy(llama)), llama):
        torch.manual_seed(0)
        model = peft.get_peft_model(base, peft.PromptTuningConfig(**options))
        model(TOKENS, labels=TOKENS).loss.backward()
        gradients.append(model.prompt_encoder.default.embedding.weight.grad)
    assert relative(*gradients) < 0.05
    assert list(llama.state_dict()) == names


def test_a_release_that_cannot_be_taught_saves_only_dense_models(dit, tmp_path, monkeypatch):
    base = diffusers.ModelMixin
    monkeypatch.setattr(base, "save_pretrained", inspect.unwrap(base.save_pretrained))
    monkeypatch.setitem(sys.modules, "torchbutterfly._io.diffusers", None)
    libraries._teach.__wrapped__("diffusers", diffusers)
    with pytest.raises(RuntimeError, match="this release of diffusers"):
        dit.save_pretrained(tmp_path / "small")
    tb.decompress(dit).save_pretrained(tmp_path / "dense")
    assert [path.parent.name for path in tmp_path.glob("*/*.safetensors")] == ["dense"]


def test_lora_on_attention_names_its_layers():
    block, x = torch.nn.TransformerEncoderLayer(32, 2, 64), torch.randn(2, 5, 32)
    tb.compress(block, 0.5, calibration=None)
    with pytest.raises(AttributeError, match=r"target .*in_proj and out_proj"):
        peft.get_peft_model(copy.deepcopy(block), peft.LoraConfig(target_modules=["self_attn"]))(x)
    model = peft.get_peft_model(block, peft.LoraConfig(target_modules=["in_proj", "out_proj"]))
    model(x)[..., 0].sum().backward()
    gradients = [p.grad.any() for name, p in model.named_parameters() if "lora_B" in name]
    assert gradients == [True, True]


def test_torchao_is_told_what_to_pass_by():
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    tb.compress(model := mlp(), 0.25, calibration=None, exclude="4")
    x, config = torch.randn(8, 32), Int8WeightOnlyConfig(set_inductor_config=False)
    expected = model(x)
    with pytest.raises(AttributeError, match="filter_fn"):
        quantize_(model, config)
    quantize_(model, config, filter_fn=lambda module, name: type(module) is torch.nn.Linear)
    assert 0 < (model(x) - expected).norm() < 0.02 * expected.norm()
