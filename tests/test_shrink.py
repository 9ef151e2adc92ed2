"""`shrink`, and the widths that `compress` chooses for it."""

import copy
import functools
import io
import json
import pickle

import pytest
import torch
import transformers as hf
from helpers import TINY, correlated, mlp, noisy, state_of
from model_checks import check_shrunk
from reference import relative
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchbutterfly as tb

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model's agreement")

SIZES = TINY | {"initializer_range": 0.15}
IMAGE = SIZES | {"image_size": 16, "patch_size": 4}
TEXT = SIZES | {"vocab_size": 50, "bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
SHARED_KEYS = TEXT | {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 16}
# Each with the number of layers that narrow.
MODELS = {
    "vit": (lambda: hf.ViTModel(hf.ViTConfig(**IMAGE), False), 6),
    "dinov2": (lambda: hf.Dinov2Model(hf.Dinov2Config(**IMAGE)), 6),
    "dinov2, gated": (lambda: hf.Dinov2Model(hf.Dinov2Config(**IMAGE, use_swiglu_ffn=True)), 6),
    "clip": (lambda: hf.CLIPVisionModel(hf.CLIPVisionConfig(**IMAGE)), 6),
    "bert": (lambda: hf.BertModel(hf.BertConfig(**TEXT), False), 6),
    "mpnet": (lambda: hf.MPNetModel(hf.MPNetConfig(**TEXT), False), 6),
    "gpt2": (lambda: hf.GPT2LMHeadModel(hf.GPT2Config(**TEXT)), 4),
    "llama": (lambda: hf.LlamaModel(hf.LlamaConfig(**SHARED_KEYS)), 3),
    "llama, eager": (
        lambda: hf.LlamaForCausalLM(hf.LlamaConfig(**SHARED_KEYS, attn_implementation="eager")),
        5,
    ),
}


def batch_for(model, count=8, tokens=12):
    if model.main_input_name == "pixel_values":
        return {"pixel_values": torch.randn(count, 3, 16, 16)}
    return {"input_ids": torch.randint(3, 50, (count, tokens))}


def first_output(model, batch):
    return model(**batch)[0]


def call(model, batch):
    return model(batch)


def with_spare_channels(model):
    """Random weights have nothing to spare, so half of each head's channels are set to zero."""
    for name, values in model.named_parameters():
        is_producer = any(part in name for part in ("q_", "k_", "v_", "query", "key", "value"))
        if is_producer or name.endswith((".q.weight", ".k.weight", ".v.weight", "in_proj_weight")):
            values.data[torch.arange(len(values)) % 2 > 0] = 0
        if "c_attn" in name:
            values.data[..., 1::2] = 0
    return model.eval()


@functools.cache
def _compressed(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = with_spare_channels(MODELS[name][0]())
        batches = [batch_for(model) for _ in range(10)]
        options = {"forward": first_output, "include": "*.0.*", "portable": True}
        tb.compress(model, 0.35, calibration=batches, **options)
    return model


def compressed(name):
    return copy.deepcopy(_compressed(name))


def pruned_mlp(between=None, hidden=64):
    """Every third neuron is dropped, and the others stand in another order in each layer."""
    kept = torch.arange(hidden) % 3 > 0
    count, layers = int(kept.sum()), []
    for chain, side in (
        ([(2, count // 2, 8, 1), (1, 16, 32, 1)], 0),
        ([(2, 16, count // 2, 1)], 1),
    ):
        maps = [None, None]
        maps[side] = torch.full((hidden,), -1).masked_scatter(kept, torch.randperm(count))
        matrix = tb.ButterflyMatrix([torch.randn(pattern) / 4 for pattern in chain], *maps)
        layers.append(tb.ButterflyLinear.from_matrix(matrix, torch.randn(matrix.shape[0])))
    return nn.Sequential(layers[0], between or nn.Softplus(), layers[1])


@pytest.mark.parametrize("name", MODELS)
def test_transformers(name, tmp_path):
    model = compressed(name)
    whole, batch = copy.deepcopy(model), batch_for(model, 3, 7)
    found = check_shrunk(model, batch_for(model, 2), batch, first_output, tmp_path)
    assert len(found.narrowed) >= MODELS[name][1], found
    is_rescaled = any(model.get_submodule(layer)._forward_hooks for layer in found.narrowed)
    assert is_rescaled == (name == "mpnet")  # the others have stored their scale
    assert all("fused attention" in reason for reason in found.skipped.values())

    model.save_pretrained(tmp_path)
    attention = model.config._attn_implementation
    opened = type(model).from_pretrained(tmp_path, attn_implementation=attention)
    assert torch.equal(first_output(opened, batch), first_output(whole, batch))


@pytest.mark.parametrize("name", ["bert", "gpt2"])
def test_any_compression_narrows_heads_where_that_costs_nothing(name):
    dense = with_spare_channels(MODELS[name][0]())
    model, batches = copy.deepcopy(dense), [batch_for(dense) for _ in range(11)]
    tb.compress(model, 0.52, calibration=batches[1:], forward=first_output, include="*.0.att*")
    assert tb.shrink(model, batches[1]).narrowed
    assert relative(first_output(model, batches[0]), first_output(dense, batches[0])) < 0.02


@pytest.mark.parametrize("name", ["gpt2", "llama, eager"])
def test_generate_with_a_cache(name):
    model = compressed(name)
    batch, dense = batch_for(model, 2), tb.decompress(copy.deepcopy(model))
    assert any("attn" in name for name in tb.shrink(model, batch).narrowed)
    expected = dense.generate(**batch, max_new_tokens=6)
    for cache in ("dynamic", "static"):
        found = model.generate(**batch, max_new_tokens=6, cache_implementation=cache)
        assert torch.equal(found, expected)
    in_chunks = {"cache_implementation": "static", "prefill_chunk_size": 4}
    assert torch.equal(model.generate(**batch, max_new_tokens=6, **in_chunks), expected)


@pytest.mark.parametrize("name", ["mpnet", "llama, eager"])
def test_copies_and_compilers_keep_the_mended_modules(name):
    model = compressed(name)
    batch = batch_for(model) | ({"use_cache": False} if "llama" in name else {})
    expected = first_output(model, batch)
    tb.shrink(model, batch)
    forms = copy.deepcopy(model), torch.compile(model, backend="aot_eager", fullgraph=True)
    for form in (*forms, torch.export.export(model, (), batch).module()):
        assert_close(first_output(form, batch), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("quantizes_first", [False, True])
def test_pytorchs_own_attention_with_8_bits(quantizes_first, tmp_path):
    def build():
        return nn.TransformerEncoderLayer(96, 2, 256, 0, batch_first=True).eval()

    model, batches = with_spare_channels(build()), torch.randn(10, 8, 12, 96).unbind()
    tb.compress(model, 0.5, calibration=batches, portable=True)
    expected = model(batches[0])
    if quantizes_first:
        tb.quantize(model)
    assert len(tb.shrink(model, batches[1]).narrowed) == 4
    if not quantizes_first:
        assert len(tb.quantize(model).layers) == 4
    assert relative(found := model(batches[0]), expected) < 0.02
    assert torch.equal(pickle.loads(pickle.dumps(model))(batches[0]), found)
    tb.save(model, tmp_path / "model")
    assert relative(tb.load(build(), tmp_path / "model")(batches[0]), found) < 2e-3
    build().load_state_dict(tb.decompress(model).state_dict())
    assert relative(model(batches[0]), found) < 0.02


def test_one_side_of_an_mlp_is_left_with_no_map(tmp_path):
    model = pruned_mlp()
    found = check_shrunk(model, torch.randn(4, 32), torch.randn(9, 32), call, tmp_path)
    assert found.narrowed == {"0": ((64, 32), (42, 32)), "2": ((32, 64), (32, 42))}
    assert (model[0].out_features, model[2].in_features, model[2].cols) == (42, 42, None)
    assert str(found).splitlines()[1].split() == ["0", "64x32", "42x32"]


def test_a_layer_in_a_stack_narrows_on_both_sides(tmp_path):
    first, second = pruned_mlp(), pruned_mlp()
    middle = tb.ButterflyMatrix([torch.randn(1, 42, 42, 1) / 6], second[0].rows, first[2].cols)
    middle = tb.ButterflyLinear.from_matrix(middle, torch.randn(64))
    model = nn.Sequential(*first[:2], middle, *second[1:])
    found = check_shrunk(model, torch.randn(4, 32), torch.randn(9, 32), call, tmp_path)
    assert found.narrowed["2"] == ((64, 64), (42, 42))


def test_an_mlp_that_knows_its_width(tmp_path):
    class Knowing(nn.Sequential):
        def forward(self, x):
            return self[2](functional.silu(self[0](x).view(-1, self.hidden)))

    model = Knowing(*pruned_mlp())
    model.hidden = 64
    assert check_shrunk(model, torch.randn(4, 32), torch.randn(9, 32), call, tmp_path).narrowed
    assert (model.hidden, tb.decompress(model).hidden) == (42, 64)


def test_training_goes_into_the_state_and_a_state_comes_back():
    model, x = pruned_mlp(), torch.randn(16, 32)
    whole, start = copy.deepcopy(model), copy.deepcopy(model.state_dict())
    before = whole(x)
    tb.shrink(model, x)
    model(x).square().mean().backward()
    torch.optim.SGD(model.parameters(), 0.1).step()
    assert relative(model(x), before) > 0.01
    whole.load_state_dict(model.state_dict())
    assert_close(whole(x), model(x))
    model.load_state_dict(start)
    assert_close(model(x), before)
    assert model[2].cols is None

    with pytest.raises(RuntimeError, match="keeps features that shrink has removed"):
        model.load_state_dict(start | {"0.rows": start["0.rows"].roll(1)})
    assert_close(model(x), before)


WRITES = {
    "lerp_": lambda own, new: [own[name].lerp_(x, 1.0) for name, x in floats(new).items()],
    "foreach": lambda own, new: torch._foreach_copy_([*own.values()], [*new.values()]),
    "data": lambda own, new: [own[name].data.copy_(x) for name, x in new.items()],
    "view": lambda own, new: [own[name].view(-1)[:].copy_(x.flatten()) for name, x in new.items()],
    "average": lambda own, new: [
        own[name].copy_(0.3 * own[name] + 0.7 * x) for name, x in [*new.items()] * 20
    ],
}


def floats(state):
    return {name: x for name, x in state.items() if x.dtype == torch.float}


@pytest.mark.parametrize("has_8_bits", [False, True])
@pytest.mark.parametrize("way", WRITES)
def test_a_state_dict_follows_the_model_and_writes_to_it(way, has_8_bits):
    model, x = pruned_mlp(), torch.randn(16, 32)
    if has_8_bits:
        model[2] = tb.ButterflyLinear.from_matrix(
            tb.ButterflyMatrix([torch.randn(1, 32, 42, 1)], None, model[2].cols)
        )
        assert tb.quantize(model).layers[-1].name == "2"
    assert tb.shrink(model, x).narrowed
    average = copy.deepcopy(model)
    own, new = average.state_dict(), model.state_dict()
    for values in model.parameters():
        values.data += torch.randn_like(values)
    if has_8_bits:  # these cannot be averaged
        own, new = floats(own), floats(new)
    WRITES[way](own, new)
    assert_close(average(x), model(x), atol=1e-4, rtol=1e-4)
    torch.save(own, stream := io.BytesIO())
    for form in (copy.deepcopy(own), torch.load(io.BytesIO(stream.getvalue()))):
        assert {type(values) for values in form.values()} == {torch.Tensor}
        assert_close(form, own)


@pytest.mark.parametrize("was_shrunk", [False, True])
def test_an_optimizers_state_for_the_other_shapes_is_refused(was_shrunk):
    first, x = pruned_mlp(), torch.randn(4, 32)
    second = copy.deepcopy(first)
    tb.shrink(first if was_shrunk else second, x)
    old, new = (torch.optim.AdamW(model.parameters(), fused=True) for model in (first, second))
    first(x).sum().backward()
    old.step()
    with pytest.raises(ValueError, match=r"called torchbutterfly\.shrink"):
        new.load_state_dict(old.state_dict())
    assert not new.state
    old.load_state_dict(old.state_dict())


def shapes_of(model):
    return [values.shape for values in model.parameters()]


@pytest.mark.parametrize("name", ["vit", "bert", "gpt2"])
def test_a_folder_opens_as_it_was_saved(name, tmp_path):
    model = compressed(name)
    whole, batch = copy.deepcopy(model), batch_for(model)
    options = {} if name == "gpt2" else {"add_pooling_layer": False}
    tb.shrink(model, batch)
    model.save_pretrained(tmp_path)
    opened = tb.from_pretrained(tmp_path, **options)
    assert shapes_of(opened) == shapes_of(model) != shapes_of(whole)
    assert torch.equal(first_output(opened, batch), first_output(model, batch))
    opened.save_pretrained(tmp_path / "again")
    assert shapes_of(tb.from_pretrained(tmp_path / "again", **options)) == shapes_of(model)
    assert shapes_of(tb.from_pretrained(tmp_path, shrink=False, **options)) == shapes_of(whole)

    config = json.loads((tmp_path / "config.json").read_text())
    config["quantization_config"]["shrunk_on"][model.main_input_name]["shape"] = [1 << 20] * 2
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.warns(UserWarning, match="cannot be shrunk again"):
        assert shapes_of(tb.from_pretrained(tmp_path, **options)) == shapes_of(whole)


@pytest.mark.parametrize("kind", ["LoraConfig", "PrefixTuningConfig"])
def test_an_adapter_on_a_model_that_opened_shrunk_fits_its_folder(kind, tmp_path):
    import peft

    model = compressed("gpt2")
    tb.shrink(model, batch := batch_for(model))
    model.save_pretrained(tmp_path)
    options = {"init_lora_weights": False} if kind == "LoraConfig" else {"num_virtual_tokens": 3}
    config = getattr(peft, kind)(task_type="CAUSAL_LM", **options)
    tuned = peft.get_peft_model(tb.from_pretrained(tmp_path), config).eval()
    tuned.save_pretrained(tmp_path / "adapter")
    again = peft.AutoPeftModelForCausalLM.from_pretrained(tmp_path / "adapter")
    assert_close(again(**batch).logits, tuned(**batch).logits)


def test_again_and_over_a_file(tmp_path):
    model, other, x = pruned_mlp(), pruned_mlp(hidden=64), torch.randn(4, 32)
    assert tb.shrink(model, x).narrowed == tb.shrink(model, x).narrowed
    tb.save(other, tmp_path / "other")
    assert torch.equal(tb.load(model, tmp_path / "other")(x), other(x))


def with_hook(model):
    model[2].register_forward_pre_hook(lambda _, inputs: None)
    return model


def with_adapter(model):
    from peft import LoraConfig, inject_adapter_in_model

    return inject_adapter_in_model(LoraConfig(r=2, target_modules=["0"]), model)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: pruned_mlp(nn.PReLU(64)), "fail or compute something else"),
        (lambda: pruned_mlp(nn.LayerNorm(64)), "nothing shows"),
        (lambda: nn.Sequential(nn.Linear(32, 64), *pruned_mlp()[1:]), "a dense layer"),
        (lambda: with_hook(pruned_mlp()), "has a hook"),
        (lambda: with_adapter(pruned_mlp()), "has an adapter"),
    ],
)
def test_what_cannot_be_proved_is_left_and_named(build, reason):
    model = build()
    before = state_of(model)
    found = tb.shrink(model, torch.randn(4, 32))
    assert (found.narrowed, state_of(model)) == ({}, before)
    assert reason in next(iter(found.skipped.values()))
    assert reason in str(found)


def test_one_failure_spares_the_rest():
    class Three(nn.ModuleList):
        def forward(self, x):
            return self[0](x) + self[1](x)

    model = Three([pruned_mlp(nn.PReLU(64)), pruned_mlp(), pruned_mlp()])
    found = tb.shrink(model, torch.randn(4, 32))
    assert list(found.narrowed) == ["1.0", "1.2"]
    assert found.skipped["2.0"] == "the example does not reach it"


def test_a_model_with_nothing_to_remove():
    model = mlp()
    assert str(tb.shrink(model, torch.randn(4, 32))) == "nothing was narrowed"
    tb.compress(model, 0.5, calibration=None)
    assert str(tb.shrink(model, torch.randn(4, 32))) == "nothing was narrowed"


def test_an_interruption_at_any_run_changes_nothing():
    model, x, runs = pruned_mlp(), torch.randn(4, 32), []
    tb.shrink(model, x, forward=lambda m, batch: runs.append(1) or m(batch))
    before, expected = state_of(model), model(x)
    for allowed in range(len(runs)):
        left = iter(range(allowed))

        def forward(m, batch, left=left):
            if next(left, None) is None:
                raise KeyboardInterrupt
            return m(batch)

        with pytest.raises(KeyboardInterrupt):
            tb.shrink(model, x, forward=forward)
        assert state_of(model) == before
        assert torch.equal(model(x), expected)


def test_bad_input():
    with pytest.raises(TypeError, match=r"must be an nn\.Module"):
        tb.shrink("model", torch.randn(4, 32))
    with pytest.raises(RuntimeError, match="failed on a batch"):
        tb.shrink(pruned_mlp(), torch.randn(4, 5))
    with pytest.raises(ValueError, match="proves nothing"):
        tb.shrink(pruned_mlp(), torch.full((4, 32), torch.nan))


def test_an_adapter_on_a_shrunk_layer_stops_decompress():
    tb.shrink(model := pruned_mlp(), torch.randn(4, 32))
    before = state_of(model := with_adapter(model))
    with pytest.raises(RuntimeError, match="shrunk before it got its adapter"):
        tb.decompress(model)
    assert state_of(model) == before


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.double])
def test_other_precisions_and_distillation(dtype):
    dense, batches = mlp(32, 128, 32), correlated(40, 32)
    tb.compress(model := copy.deepcopy(dense), 0.15, calibration=batches[:10])
    model, dense = noisy(model).to(dtype), dense.to(dtype)
    fresh, *batches = (x.to(dtype) for x in batches[10:])
    assert len(tb.shrink(model, batches[0]).narrowed) == 2
    before = relative(model(fresh), dense(fresh))
    tb.distill(model, dense, batches, epochs=2)
    assert relative(model(fresh), dense(fresh)) < 0.8 * before
