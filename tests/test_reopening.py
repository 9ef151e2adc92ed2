"""What saves, opens: under any loader's casts, with derived buffers, and with adapters."""

import copy

import diffusers
import peft
import pytest
import torch
import transformers as hf
from helpers import TINY, mlp
from reference import relative
from torch.testing import assert_close

import torchbutterfly as tb

DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]


def buffers_of(model):
    layers = {n: m for n, m in model.named_modules() if isinstance(m, tb.ButterflyLinear)}
    return {name: dict(layer.named_buffers()) for name, layer in layers.items()}


@pytest.mark.parametrize("dtype", DTYPES)
def test_transformers_casts_leave_the_buffers_alone(tmp_path, dtype):
    config = hf.T5Config(vocab_size=60, d_model=96, d_kv=24, d_ff=190, num_layers=1, num_heads=4)
    model = hf.T5ForConditionalGeneration(config).eval()
    tb.compress(model, 0.5, calibration=None, include="encoder.*")
    tb.quantize(model)
    model.save_pretrained(tmp_path)
    again = tb.from_pretrained(tmp_path, dtype=dtype)
    assert_close(buffers_of(again), buffers_of(model), rtol=0, atol=0)
    batch = dict.fromkeys(["input_ids", "decoder_input_ids"], torch.randint(60, (2, 7)))
    assert relative(again(**batch).logits, model(**batch).logits) < 0.06


@pytest.mark.parametrize("dtype", DTYPES[:2])
@pytest.mark.parametrize("low_cpu_mem_usage", [False, True])
def test_diffusers_casts_leave_the_buffers_alone(tmp_path, dtype, low_cpu_mem_usage):
    sizes = {"num_attention_heads": 2, "attention_head_dim": 32, "num_layers": 1, "sample_size": 4}
    tb.quantize(model := diffusers.DiTTransformer2DModel(**sizes))
    model.save_pretrained(tmp_path)
    options = {"torch_dtype": dtype, "low_cpu_mem_usage": low_cpu_mem_usage}
    again = diffusers.DiTTransformer2DModel.from_pretrained(tmp_path, **options)
    assert buffers_of(model)
    assert_close(buffers_of(again), buffers_of(model), rtol=0, atol=0)


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_stretched_rotary_frequencies_are_not_state(tmp_path, device):
    def build():
        rope = {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 1e4}
        sizes = {"vocab_size": 50, "max_position_embeddings": 16, "initializer_range": 0.2}
        return hf.LlamaForCausalLM(hf.LlamaConfig(rope_parameters=rope, **sizes, **TINY)).eval()

    model, short = build(), torch.randint(50, (2, 12))
    tb.compress(model, 0.5, calibration=None)
    model(torch.randint(50, (1, 64)))
    tb.save(model, tmp_path / "model")
    with torch.device(device):
        fresh = build()
    assert_close(tb.load(fresh, tmp_path / "model")(short).logits, model(short).logits)


@pytest.mark.parametrize("saved", [torch.ones(9), None, "absent"])
@pytest.mark.parametrize("fresh", [torch.zeros(2), None, "absent"])
def test_a_cache_may_grow_come_or_go(tmp_path, saved, fresh):
    def build(cache):
        model = mlp()
        if not isinstance(cache, str):
            model.register_buffer("cache", cache, persistent=False)
        return model

    tb.compress(model := build(saved), 0.5, calibration=None)
    tb.save(model, tmp_path / "model")
    again = tb.load(build(fresh), tmp_path / "model")
    assert getattr(again, "cache", "absent") is fresh
    assert_close(again.state_dict(), model.state_dict())


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
@pytest.mark.parametrize("adapts_first", [False, True])
@pytest.mark.parametrize(
    "config",
    [
        peft.LoraConfig(target_modules=["c_proj", "c_attn"], init_lora_weights=False),
        peft.LoraConfig(target_modules=["c_proj"], init_lora_weights=False, use_dora=True),
        peft.IA3Config(
            target_modules=["c_proj", "c_attn"], feedforward_modules=[], init_ia3_weights=False
        ),
    ],
)
def test_adapters_merge_into_transposed_layers(config, adapts_first):
    sizes = hf.GPT2Config(vocab_size=50, n_positions=16, n_embd=48, n_layer=1, n_head=2)
    model, tokens = hf.GPT2LMHeadModel(sizes), torch.randint(50, (2, 8))
    if not adapts_first:
        tb.compress(model, 0.5, calibration=None)
    model = peft.get_peft_model(model, copy.deepcopy(config)).eval()
    if adapts_first:
        tb.compress(model, 0.5, calibration=None)
    before = model(tokens).logits
    assert relative(tb.decompress(model).merge_and_unload()(tokens).logits, before) < 1e-4
