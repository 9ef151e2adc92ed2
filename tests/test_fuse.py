"""`fuse` on the blocks of real libraries, and on every call that it must leave to the modules."""

import copy
import gc
import inspect
import io
import pickle
import random
import threading
import weakref
from array import array
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
import transformers
from fusing import TOKENS, block_calls, checked_fuse, outputs, randomized, text_model, texts
from peft import LoraConfig, get_peft_model
from PIL import Image
from reference import relative
from torch import nn
from torch.autograd import forward_ad
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

import torchbutterfly as tb

SIZES = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
PHOTOS = SIZES | {"image_size": 16, "patch_size": 4}


def vision_model(kind, attention="sdpa", **more):
    config = transformers.AutoConfig.for_model(kind, **PHOTOS, intermediate_size=96, **more)
    return randomized(transformers.AutoModel.from_config(config, attn_implementation=attention))


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("vit", {}),
        ("deit", {"qkv_bias": False, "hidden_act": "gelu_new"}),
        ("dinov2", {}),
        ("dinov2", {"use_swiglu_ffn": True}),
        ("clip_vision_model", {}),
    ],
)
def test_vision_models(kind, more, attention):
    photos = [torch.randn(count, 3, 16, 16) for count in (2, 1, 7)]
    checked_fuse(vision_model(kind, attention, **more), photos, ["block"] * 2)


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize("kind", ["bert", "distilbert", "roberta", "clip_text_model"])
def test_text_models_with_masks_and_lengths_that_the_example_lacks(kind, attention):
    batches = [{"input_ids": texts(2, 6)["input_ids"]}, texts(3, 40), texts(1, 1), texts(5, 9)]
    checked_fuse(text_model(kind, attention), batches, ["block"] * 2)


@pytest.mark.parametrize("kind", ["vit", "dinov2", "bert", "distilbert"])
@pytest.mark.parametrize("bits", [8, 32])
def test_compressed_models(kind, bits):
    is_text = "bert" in kind
    model = text_model(kind) if is_text else vision_model(kind)
    batches = [texts(n, 12) if is_text else torch.randn(n, 3, 16, 16) for n in (16, 1, 3)]
    tb.compress(model, 0.5, calibration=None, include="*layer*")
    if bits == 8:
        tb.quantize(model)
    checked_fuse(model, batches, ["block"] * 2, 1e-2 if bits == 8 else 1e-5)


@pytest.mark.parametrize("bits", [8, 32])
@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("norm_first", [False, True])
def test_pytorchs_own_layer(norm_first, batch_first, bits):
    layer = nn.TransformerEncoderLayer(64, 4, 96, batch_first=batch_first, norm_first=norm_first)
    model = randomized(nn.TransformerEncoder(layer, 2, enable_nested_tensor=False))
    if bits == 8:
        tb.quantize(model)
    x, causal = torch.randn(6, 6, 64), torch.ones(6, 6).triu(1).bool()
    batches = [
        {"src": torch.randn(3, 5, 64)},
        {"src": x, "src_key_padding_mask": torch.arange(6) > torch.arange(6)[:, None]},
        {"src": x, "mask": causal},
        {"src": x, "mask": torch.rand(24, 6, 6).triu(1) > 0.5},
    ]
    checked_fuse(model, batches, ["block"] * 2, 1e-2 if bits == 8 else 1e-5)


@pytest.mark.parametrize("uses_weights", [False, True])
def test_pytorchs_own_attention_with_weights(uses_weights):
    class Block(nn.Module):
        def __init__(self):
            super().__init__()
            self.attention, self.after = nn.MultiheadAttention(32, 4), nn.Linear(32, 32)

        def forward(self, x):
            y, weights = self.attention(x, x, x)
            return self.after(x + y) * (weights.max() if uses_weights else 1)

    batches = torch.randn(5, 2, 32), torch.randn(3, 4, 32)
    checked_fuse(randomized(Block()), batches, [] if uses_weights else ["attention"])


@pytest.mark.parametrize(("kind", "mlps"), [("llama", 2), ("roformer", 6), ("mpnet", 0)])
def test_other_attention_leaves_the_mlps_fused(kind, mlps):
    model = text_model(kind, "eager", use_cache=False)
    fusion = checked_fuse(model, [texts(2, 7), texts(1, 20)], ["MLP"] * mlps or ["block"] * 2)
    assert len(fusion.skipped) == (2 if mlps else 0)
    assert all(reason in str(fusion) for reason in fusion.skipped.values())


def test_generating_keeps_its_cache_and_fuses_the_mlps():
    config = transformers.GPT2Config(n_embd=64, n_layer=2, n_head=4, vocab_size=TOKENS)
    model, prompt = randomized(transformers.GPT2LMHeadModel(config)), texts(1, 5)
    tb.compress(model, 0.5, calibration=None, include="transformer.h.*")
    options = {"max_new_tokens": 6, "min_new_tokens": 6, "pad_token_id": 0}
    expected = model.generate(**prompt, **options)
    fusion = tb.fuse(model, prompt | {"use_cache": False})
    assert [part.kind for part in fusion.fused.values()] == ["block"] * 2
    with block_calls() as calls:
        assert torch.equal(model.generate(**prompt, **options), expected)
    assert len(calls) == 2 * 6


class Custom(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.body, self.up, self.down = body, nn.Linear(16, 48), nn.Linear(48, 16)
        self.norm, self.gate = nn.RMSNorm(16), nn.Parameter(torch.randn(()))
        self.register_buffer("count", torch.zeros(()))

    def forward(self, x, other=None):
        return self.body(self, x, other)


def in_place(m, x, other):
    y = m.down(m.up(x).relu_()).mul_(m.gate)
    y += x
    return y


def written_out_attention(m, x, other):
    q, k, v = m.up(m.norm(x)).unflatten(2, (3, 2, 8)).permute(2, 0, 3, 1, 4)
    hidden = torch.ones(x.shape[1], x.shape[1]).triu(1) == 1
    scores = ((q * 0.5) @ k.transpose(-2, -1) / 3).masked_fill(hidden, -1e9)
    weights = scores.masked_fill(other[:, None, None, :, 0] > 0, -1e9).softmax(-1)
    return (weights @ v).transpose(1, 2).reshape(x.shape), None


def stale_view(m, x, other):
    y = m.up(x)
    view = y[:]
    y.relu_()
    return m.down(view)


def keeping(m, x, other):
    m.last = m.up(x)
    return m.down(m.last.relu())


def counting(m, x, other):
    m.count += 1
    return m.down(m.up(x).relu())


def with_activation(function):
    return lambda m, x, other: m.down(function(m.up(x)))


COVERED = {
    "in place": in_place,
    "written-out attention": written_out_attention,
    "written-out GELU": with_activation(lambda y: y * 0.5 * (1 + torch.erf(y / 2**0.5))),
    "second input": lambda m, x, other: other + 0.3 * m.down(m.up(x * other[:, :1]).relu()),
    "flattened": lambda m, x, other: m.down(m.up(x.view(-1, 16)).relu()).view(x.shape),
    "bare product": lambda m, x, other: m.up(x).relu() @ m.down.weight.T,
    "part of the result": lambda m, x, other: m.up(m.down(m.up(x).relu()))[:, 0, 3:9],
}
UNCOVERED = {
    "none of GELU": with_activation(lambda y: y * torch.tanh(y)),
    "no step for relu6": with_activation(functional.relu6),
    "no step for clamp": with_activation(lambda y: y.clamp(-65504, 65504).relu()),
    "no step for abs": with_activation(lambda y: y.relu() if y.abs().max() < 9 else y),
    "depends on the numbers": lambda m, x, other: m.down(m.up(x).relu()) * float(other.sum()),
    "mixes tokens": lambda m, x, other: m.down(m.up(x).relu()) + x[:, :1],
    "to an argument": lambda m, x, other: x.add_(m.down(m.up(x).relu())),
    "another view": stale_view,
    "keeps some": keeping,
    "tensor of its own": counting,
}


def custom_batches():
    return [{"x": x, "other": torch.randn_like(x)} for x in torch.randn(9, 4, 16).split([2, 7])]


@pytest.mark.parametrize("name", COVERED)
def test_blocks_in_any_spelling(name):
    kind = "attention" if "attention" in name else "MLP"
    checked_fuse(Custom(COVERED[name]), custom_batches(), [kind])


@pytest.mark.parametrize("reason", UNCOVERED)
def test_what_cannot_be_proved_is_left_and_named(reason):
    model = Custom(UNCOVERED[reason])
    fusion = tb.fuse(model, custom_batches()[0])
    assert not fusion.fused
    assert reason in fusion.skipped[""]
    assert "forward" not in vars(model)


@torch.no_grad()
def test_a_branch_that_the_example_does_not_take():
    def body(m, x, other):
        y = m.up(x)
        return m.down(y.relu() if x.shape[1] < 5 else functional.gelu(y) if other else y.sin())

    model = Custom(body)
    plain = copy.deepcopy(model)
    assert tb.fuse(model, torch.randn(1, 3, 16)).fused
    for flag, is_fused in ((True, 1), (False, 0)):
        with block_calls() as calls:
            assert relative(model(x := torch.randn(1, 8, 16), flag), plain(x, flag)) < 1e-5
        assert len(calls) == is_fused


@pytest.mark.parametrize("place", ["attribute", "object", "argument"])
@torch.no_grad()
def test_a_cache_that_the_example_does_not_use_gets_only_real_values(place):
    def body(m, x, cache):
        y = m.up(x)
        if cache is not None:
            kept = {"attribute": m.kept, "object": m.holder.kept, "argument": cache}[place]
            kept.append(y)
            m.steps += 1
            y = sum(kept) * m.steps
        return m.down(y.relu())

    model = Custom(body)
    model.kept, model.holder, model.steps = [], SimpleNamespace(kept=[]), 0
    plain, caches = copy.deepcopy(model), [[], []] if place == "argument" else [True, True]
    assert tb.fuse(model, torch.randn(1, 3, 16)).fused
    for x in torch.randn(3, 1, 3, 16):
        assert relative(model(x, caches[0]), plain(x, caches[1])) < 1e-5


@torch.no_grad()
def test_settings_at_any_depth_and_shapes_that_follow_the_data():
    class Scaled(Custom):
        factor = 1

    def body(m, x, other):
        scale = m.factor * m.settings.inner["list"][0] * len(m.flags) / len(other.nonzero())
        return m.down(m.up(x).relu()) * scale

    model, x, other = Scaled(body), torch.randn(2, 3, 16), torch.ones(4)
    model.settings, model.flags = SimpleNamespace(inner={"list": [1]}), {"one"}
    model.uncopyable = threading.local()
    assert tb.fuse(model, {"x": x, "other": other}).fused
    for change in (
        lambda: setattr(Scaled, "factor", 2),
        lambda: model.settings.inner["list"].insert(0, 3),
        lambda: model.flags.add("two"),
        lambda: other[:2].zero_(),
    ):
        model(x, other)
        change()
        assert relative(model(x, other), body(model, x, other)) < 1e-5


@torch.no_grad()
def test_a_block_that_is_skipped_at_random_in_training():
    model = Custom(lambda m, x, _: x if m.training and random.random() < 0.5 else in_place(m, x, _))
    x = torch.randn(2, 3, 16)
    assert tb.fuse(model, x).fused
    random.seed(0)
    assert 5 < sum(model(x) is x for _ in range(40)) < 35


@pytest.fixture
def pair():
    """A compressed model, and the same one fused."""
    plain = text_model("bert", "eager")
    tb.compress(plain, 0.5, calibration=None, include="encoder.*")
    fused = copy.deepcopy(plain)
    assert len(tb.fuse(fused, texts(2, 6)).fused) == 2
    return plain, fused


def agree(plain, fused, kernel_calls, tolerance=1e-5):
    batch = texts(3, 8)
    with block_calls() as calls:
        found = outputs(fused, batch)
    assert relative(found, outputs(plain, batch)) < tolerance
    assert len(calls) == kernel_calls


def first(model):
    return model.encoder.layer[0]


CHANGES = {
    "data": lambda model: first(model).output.dense.factor_0.data.mul_(2),
    "parameter": lambda m: setattr(first(m).output.LayerNorm, "bias", nn.Parameter(torch.ones(64))),
    "number": lambda model: setattr(first(model).output.LayerNorm, "eps", 0.5),
    "module": lambda model: setattr(first(model).intermediate, "intermediate_act_fn", nn.ReLU()),
    "state": lambda m: m.load_state_dict(
        {k: x * 2 if "bias" in k else x for k, x in m.state_dict().items()}
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_every_change_to_the_model_is_followed(pair, change):
    agree(*pair, 2)
    for model in pair:
        CHANGES[change](model)
    agree(*pair, 2)


def test_other_tools_take_a_fused_model(pair):
    for model in pair:
        tb.quantize(model, calibration=[texts(16, 8, seed) for seed in range(4)])
    agree(*pair, 2, 1e-2)
    assert len(tb.fuse(pair[1], texts(2, 6)).fused) == 2
    agree(*map(tb.decompress, pair), 0)
    assert b"torchbutterfly" not in pickle.dumps(pair[1])


def test_replaced_weights_are_let_go():
    model = vision_model("vit")
    tb.fuse(model, photos := torch.randn(2, 3, 16, 16))
    with model.layers[0].layernorm_before.register_forward_hook(lambda *_: None):
        outputs(model, photos)  # by the MLP's own plan
    old = [weakref.ref(values) for values in model.layers.parameters() if values.ndim == 2]
    tb.quantize(model)
    outputs(model, photos)
    gc.collect()
    assert [values() for values in old] == [None] * 12


def test_a_block_with_adapters_is_one_block():
    model = get_peft_model(text_model("bert"), LoraConfig(target_modules=["query", "value"]))
    checked_fuse(randomized(model), [texts(2, 6), texts(3, 9)], ["block"] * 2)


def test_hooks_see_what_they_saw_before(pair):
    seen, (plain, fused) = [], pair
    with first(fused).output.dense.register_forward_hook(lambda *call: seen.append(call[2])):
        outputs(fused, batch := texts(2, 5))
    with first(plain).output.dense.register_forward_hook(lambda *call: seen.append(call[2])):
        outputs(plain, batch)
    assert relative(*seen) < 1e-5
    with nn.modules.module.register_module_forward_hook(lambda *_: None):
        agree(*pair, 0)
    agree(*pair, 2)


@torch.no_grad()
def test_attention_weights_and_hidden_states(pair):
    batch = texts(2, 5) | {"output_attentions": True, "output_hidden_states": True}
    agree(*pair, 2)
    expected, found = (model(**batch) for model in pair)
    for name in ("attentions", "hidden_states"):
        assert relative(torch.stack(found[name]), torch.stack(expected[name])) < 1e-5
    agree(*pair, 2)


def test_gradients_dropout_and_other_precisions(pair):
    batch = texts(2, 5)
    for model in pair:
        model(**batch).last_hidden_state[..., 0].sum().backward()
    assert torch.equal(*(first(model).output.dense.factor_0.grad for model in pair))
    with torch.autocast("cpu"):
        agree(*pair, 0)
    found = []
    for model in pair:
        torch.manual_seed(1)
        found.append(outputs(model.train(), batch))
    assert relative(*found) < 1e-5
    agree(*(model.eval().double() for model in pair), 0)
    agree(*(model.float() for model in pair), 2)


def test_derivatives_and_maps_of_torch_func():
    plain = Custom(in_place).requires_grad_(False)
    fused, x = copy.deepcopy(plain), torch.randn(3, 4, 16)
    assert tb.fuse(fused, x).fused
    assert relative(torch.func.vmap(fused)(x), plain(x)) < 1e-5
    assert relative(*(torch.func.jvp(m, (x,), (x.cos(),))[1] for m in (fused, plain))) < 1e-5
    assert relative(*(torch.func.jacrev(m)(x) for m in (fused, plain))) < 1e-5
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(x, x.cos())
        assert relative(*(forward_ad.unpack_dual(m(dual)).tangent for m in (fused, plain))) < 1e-5


def test_copies_pickles_and_files(pair, tmp_path):
    plain, fused = pair
    assert list(fused.state_dict()) == list(plain.state_dict())
    assert inspect.signature(first(fused).forward) == inspect.signature(first(plain).forward)
    torch.save(fused, file := io.BytesIO())
    twins = copy.deepcopy(fused), torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    fused.save_pretrained(tmp_path)
    CHANGES["data"](fused)
    for twin in twins:
        agree(plain, twin, 2)
    agree(plain, tb.from_pretrained(tmp_path), 2)
    agree(plain, tb.from_pretrained(tmp_path, shrink=False), 0)


@pytest.mark.filterwarnings("ignore:.*agreement", "ignore:the model is slower")
def test_a_folder_opens_shrunk_and_fused_for_a_pipeline(tmp_path):
    config = transformers.ViTConfig(**PHOTOS, intermediate_size=256)
    model, photos = transformers.ViTForImageClassification(config), torch.rand(10, 8, 3, 16, 16)
    tb.compress(randomized(model), 0.3, calibration=photos.unbind(), include="*.0.mlp.*")
    tb.quantize(model)
    model.save_pretrained(tmp_path / "plain")
    tb.fuse(model, photos[0])
    model.save_pretrained(tmp_path / "fused")
    tb.from_pretrained(tmp_path / "fused").save_pretrained(tmp_path / "again")
    processor = transformers.ViTImageProcessor(do_resize=False)
    photo = Image.fromarray(torch.randint(256, (16, 16, 3), dtype=torch.uint8).numpy())
    expected = outputs(model, dict(processor(photo, return_tensors="pt"))).softmax(-1).max()
    for folder, blocks in (("plain", 0), ("fused", 2), ("again", 2)):
        opened = tb.from_pretrained(tmp_path / folder)
        assert (opened.vit.layers[0].mlp.fc1.out_features < 256) == bool(blocks)
        classify = transformers.pipeline("image-classification", opened, image_processor=processor)
        with block_calls() as calls:
            assert classify(photo)[0]["score"] == pytest.approx(float(expected), abs=0.02)
        assert len(calls) == blocks


def test_a_folder_keeps_the_flags_of_its_example(tmp_path):
    config = transformers.GPT2Config(n_embd=64, n_layer=2, n_head=4, vocab_size=TOKENS)
    model, batch = randomized(transformers.GPT2Model(config)), texts(2, 5) | {"use_cache": False}
    tb.quantize(model)
    assert list(tb.fuse(model, batch).fused) == ["h.0", "h.1"]
    model.save_pretrained(tmp_path)
    opened = tb.from_pretrained(tmp_path)
    assert torch.equal(outputs(opened, batch), outputs(model, batch))
    assert "forward" in vars(opened.h[0])


@torch.no_grad()
def test_compilers_and_tracers():
    plain = randomized(nn.Sequential(nn.TransformerEncoderLayer(32, 2, 48, batch_first=True)))
    tb.compress(plain, 0.5, calibration=None)
    fused, x = copy.deepcopy(plain), torch.randn(2, 5, 32)
    assert tb.fuse(fused, x).fused
    for model in (
        torch.compile(fused, backend="aot_eager", fullgraph=True),
        torch.export.export(fused, (x,)).module(),
        torch.jit.trace(fused, x, check_trace=False),
    ):
        assert relative(model(-x), plain(-x)) < 1e-5


def test_profilers_and_dispatch_modes_see_one_operator_for_each_block(pair):
    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **kwargs)

    seen, batch = [], texts(2, 9)
    with Noting():
        found = outputs(pair[1], batch)
    assert seen.count(torch.ops.torchbutterfly.run_block.default) == 2
    assert relative(found, outputs(pair[0], batch)) < 1e-5
    with torch.profiler.profile() as events:
        outputs(pair[1], batch)
    assert [event.name for event in events.events()].count("torchbutterfly::run_block") == 2


def test_several_threads_serve_one_model(pair):
    plain, fused = pair
    batches = [texts(1 + index % 3, 2 + index % 11) for index in range(60)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda batch: outputs(fused, batch), batches))
    assert max(relative(x, outputs(plain, y)) for x, y in zip(found, batches, strict=True)) < 1e-5


def test_bad_input_gets_the_modules_own_error():
    model = nn.Sequential(nn.Linear(8, 16), nn.GELU(), nn.Linear(16, 8))
    assert list(tb.fuse(model, torch.randn(3, 8)).fused) == [""]
    with torch.no_grad(), pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        model(torch.randn(3, 9))
    with torch.no_grad():
        assert model(torch.randn(0, 8)).shape == (0, 8)
    with torch.no_grad(), torch.device("cpu"), block_calls() as calls:
        model(torch.randn(3, 8))
    assert len(calls) == 1
    with pytest.raises(ValueError, match="one device"):
        tb._matrices.ops.run_block(
            [torch.ones(1, 1, 1), torch.ones(1, device="meta")], array("q"), array("d"), 1, False
        )
