"""A fused classifier computes one token of its last block, and nothing else can tell."""

import copy
import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers
from fusing import block_calls, checked_fuse, outputs, randomized, text_model, texts
from reference import relative
from torch import nn

import torchbutterfly as tb


def lengths_computed(model, batch):
    with block_calls() as calls:
        outputs(model, batch)
    return [result.shape[1] for result in calls]


def classifier(kind):
    config = text_model(kind, num_labels=20).config
    return randomized(transformers.AutoModelForSequenceClassification.from_config(config))


@pytest.mark.parametrize("bits", [8, 32])
@pytest.mark.parametrize("kind", ["bert", "distilbert", "roberta", "vit"])
def test_classifiers(kind, bits):
    if kind == "vit":
        sizes = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
        config = transformers.ViTConfig(**sizes, image_size=24, patch_size=4, num_labels=20)
        model = randomized(transformers.ViTForImageClassification(config))
        batches = [torch.randn(count, 3, 24, 24) for count in (2, 1, 7)]
    else:
        model, batches = classifier(kind), [texts(2, 5), texts(1, 1), texts(9, 37)]
    if bits == 8:
        tb.quantize(model)
    checked_fuse(model, batches, ["block"] * 2, 3e-2 if bits == 8 else 1e-5)
    assert lengths_computed(model, batches[-1]) == [37, 1]


def test_a_model_that_gives_every_token_computes_each_once():
    model, batch = text_model("bert"), texts(4, 20)
    tb.fuse(model, batch, forward=lambda model, batch: model(**batch).pooler_output)
    assert lengths_computed(model, batch) == [20, 20]


@torch.no_grad()
def test_hidden_states_hooks_and_inner_modules_get_every_token():
    plain, batch, seen = classifier("bert"), texts(4, 20), []
    tb.fuse(fused := copy.deepcopy(plain), batch)
    for model in (plain, fused):
        with model.bert.encoder.layer[-1].register_forward_hook(lambda *x: seen.append(x[2])):
            model(**batch)
        seen.append(model(**batch, output_hidden_states=True).hidden_states[-1])
        seen.append(model.bert(**batch).last_hidden_state)
    assert {type(values) for values in seen} == {torch.Tensor}
    assert relative(torch.stack(seen[3:]), torch.stack(seen[:3])) < 1e-5


class Reading(nn.Module):
    def __init__(self):
        super().__init__()
        self.block = nn.TransformerEncoderLayer(32, 2, 48, batch_first=True)
        self.norm, self.head = nn.LayerNorm(32), nn.Linear(32, 3)

    def forward(self, x, read=lambda m, x, y: m.head(m.norm(y)[:, 0])):
        return read(self, x := x.clone(), self.block(x))


def written_through_a_view(m, x, y):
    y[:, 0].mul_(2)
    return y


def written_after_its_norm(m, x, y):
    normed = m.norm(y)
    y.zero_()
    return normed + y


READS = {
    "another token": lambda m, x, y: m.norm(y)[:, 1],
    "a token by a tensor": lambda m, x, y: y[:, torch.tensor(3)],
    "the first feature": lambda m, x, y: y[..., 0],
    "a new axis": lambda m, x, y: y[None, 0],
    "in a list": lambda m, x, y: torch.cat(tensors=[x, y]),
    "as a second operand": lambda m, x, y: x.add_(y),
    "a norm over tokens": lambda m, x, y: nn.functional.layer_norm(y, y.shape[1:]),
    "through NumPy": lambda m, x, y: torch.from_numpy(y.numpy()),
    "a copy": lambda m, x, y: copy.deepcopy(y),
    "a pickle": lambda m, x, y: pickle.loads(pickle.dumps(y)),
    "after its input has changed": lambda m, x, y: x.zero_() + y,
    "by the block again": lambda m, x, y: m.block(y)[:, 0],
    "written through a view": written_through_a_view,
    "written after its norm": written_after_its_norm,
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", READS)
def test_a_use_that_the_example_did_not_show(name, mode):
    plain, x = randomized(Reading()), torch.randn(3, 20, 32)
    tb.fuse(fused := copy.deepcopy(plain), x)
    assert lengths_computed(fused, x) == [1]
    with mode():
        found, expected = (model(x, READS[name]) for model in (fused, plain))
    assert type(found) is torch.Tensor
    assert relative(found, expected) < 1e-5


def test_a_head_that_reads_the_tokens_unseen_gets_them_all():
    class Averaging(Reading):
        def forward(self, x):
            return mean(self.block(x)).argmax(1)

    mean = torch.jit.trace(lambda y: y.mean(1), x := torch.randn(3, 20, 32))
    plain = randomized(Averaging())
    tb.fuse(fused := copy.deepcopy(plain), x)
    assert torch.equal(outputs(fused, x), outputs(plain, x))


@pytest.mark.parametrize("trained", ["head", "norm"])
def test_training_what_follows_frozen_blocks(trained):
    plain, x = randomized(Reading()).requires_grad_(False), torch.randn(3, 20, 32)
    tb.fuse(fused := copy.deepcopy(plain), x)
    for model in (plain, fused):
        model.get_submodule(trained).requires_grad_()
        logits, tokens = model(x, lambda m, x, y: (m.head((y := m.norm(y))[:, 0]), y))
        (logits.square().sum() + tokens.sin().sum()).backward()
    assert relative(*(m.get_submodule(trained).weight.grad for m in (fused, plain))) < 1e-4


def test_it_is_still_a_model(tmp_path):
    plain, batch = classifier("distilbert"), texts(4, 20)
    tb.quantize(plain)
    tb.fuse(fused := copy.deepcopy(plain), batch)
    assert inspect.signature(fused.forward) == inspect.signature(plain.forward)
    fused.save_pretrained(tmp_path)
    expected = outputs(fused, batch)
    for twin in (
        copy.deepcopy(fused),
        pickle.loads(pickle.dumps(fused)),
        tb.from_pretrained(tmp_path),
    ):
        assert torch.equal(outputs(twin, batch), expected)
        assert lengths_computed(twin, batch) == [20, 1]
    with ThreadPoolExecutor(4) as pool:
        assert all(x.equal(expected) for x in pool.map(outputs, [fused] * 20, [batch] * 20))
    assert b"torchbutterfly" not in pickle.dumps(tb.decompress(fused))


@torch.no_grad()
def test_compilers_and_tracers():
    plain, x = randomized(Reading()), torch.randn(3, 20, 32)
    tb.fuse(fused := copy.deepcopy(plain), x)
    for model in (
        torch.compile(fused, backend="aot_eager", fullgraph=True),
        torch.export.export(fused, (x,)).module(),
        torch.jit.trace(fused, x, check_trace=False),
    ):
        assert relative(model(-x), plain(-x)) < 1e-5
