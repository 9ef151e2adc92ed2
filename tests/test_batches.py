"""Batches and outputs, in the forms that people have them in."""

import copy
import dataclasses
from collections import UserDict, namedtuple
from types import SimpleNamespace

import pytest
import torch
import transformers as hf
from helpers import TINY, correlated, mlp
from reference import relative
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchbutterfly as tb

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model's agreement")

Pair = namedtuple("Pair", ["left", "right"])
Record = dataclasses.make_dataclass("Record", ["left", "right", "label"], frozen=True)


def model_with(forward):
    torch.manual_seed(0)
    return type("Model", (nn.ModuleDict,), {"forward": forward})({"net": mlp(32, 48, 32)})


def one(self, images):
    return self.net(images)


def two(self, left, right):
    return self.net(left - 2 * right)


@pytest.mark.parametrize(
    ("forward", "form"),
    [
        (two, lambda a, b: (a, b)),
        (two, lambda a, b: [a, b, torch.ones(len(a))]),
        (two, lambda a, b: ((a, b), torch.ones(len(a)))),
        (two, lambda a, b: (UserDict(right=b, left=a), torch.ones(len(a)))),
        (two, lambda a, b: {"left": a, "right": b, "targets": a}),
        (two, Pair),
        (two, lambda a, b: Record(a, b, 0)),
        (lambda self, batch: two(self, batch["a"], batch["b"]), lambda a, b: {"a": a, "b": b}),
        (lambda self, b: two(self, b.x, b.z), lambda a, b: SimpleNamespace(x=a, z=b)),
        (lambda self, views: two(self, *views), lambda a, b: ([a, b], 0)),
        (one, lambda a, b: {"image": a - 2 * b, "label": torch.ones(len(a))}),
        (one, lambda a, b: {"x": a - 2 * b, "y": b}),
    ],
)
def test_every_form_gives_the_same_model(forward, form):
    pairs = list(zip(correlated(4, 32), correlated(4, 32), strict=True))
    model, expected = model_with(forward), model_with(one)
    report = tb.compress(model, 0.3, calibration=[form(a, b) for a, b in pairs])
    wanted = tb.compress(expected, 0.3, calibration=[a - 2 * b for a, b in pairs])
    assert report.samples == wanted.samples
    assert_close(model.state_dict(), expected.state_dict())


@pytest.mark.parametrize(
    "form", [lambda x: x.numpy(), lambda x: {"images": x, "path": ["a.jpg"] * len(x)}]
)
def test_arrays_and_notes(form):
    batches = list(map(form, correlated(10, 32)))
    assert tb.compress(model_with(one), 0.3, calibration=batches).output_error < 0.1


@pytest.mark.parametrize(
    ("batch", "written"),
    [
        (torch.ones(4, 32), "model(batch, right=...)"),
        ({"a": torch.ones(4, 32), "b": torch.ones(4, 32)}, "model(batch['a'], batch['b'])"),
        ([torch.ones(4, 32)] * 5, "model(batch[0], batch[1])"),
        (["some", "text"], "model(your_preprocessing(batch), right=...)"),
    ],
)
def test_what_cannot_be_guessed_shows_the_forward_to_write(batch, written):
    with pytest.raises(TypeError) as caught:
        tb.compress(model_with(two), 0.3, calibration=[batch])
    assert f"forward=lambda model, batch: {written}" in str(caught.value)


def test_a_mask_in_a_tuple_is_not_taken_for_labels():
    dense = hf.BertModel(hf.BertConfig(vocab_size=50, **TINY)).eval()
    tb.compress(model := copy.deepcopy(dense), 0.3, calibration=None)
    ids, mask = torch.randint(50, (4, 6)), (torch.arange(6) < torch.arange(2, 6)[:, None]).long()
    forms = (ids, mask), (ids, mask, torch.ones(4)), {"input_ids": ids, "attention_mask": mask}
    assert len({tb.compare(model, dense, [batch]).output_error for batch in forms}) == 1


def test_a_decoder_gets_the_encoders_text_or_the_labels():
    sizes = {"d_model": 32, "d_kv": 16, "d_ff": 64, "num_layers": 1, "num_heads": 2}
    config = hf.T5Config(vocab_size=50, decoder_start_token_id=0, **sizes)
    dense, ids = hf.T5ForConditionalGeneration(config).eval(), torch.randint(50, (16, 6))
    report = tb.compress(model := copy.deepcopy(dense), 0.3, calibration=[{"input_ids": ids}])
    assert any(layer.name.startswith("decoder") for layer in report.layers)
    padded = nn.functional.pad(ids, (0, 3), value=-100)
    forms = ids, {"input_ids": ids}, {"input_ids": ids, "labels": padded}
    errors = [tb.compare(model, dense, [batch]).output_error for batch in forms]
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-4)


@pytest.mark.parametrize(
    "pack",
    [
        lambda a, b: {"loss": a.sum(), "logits": a, "pred_boxes": b},
        lambda a, b: (a.sum(), a, b),
        Pair,
    ],
)
def test_every_result_is_preserved_whatever_its_scale(pack):
    class Detector(nn.Module):
        def __init__(self):
            super().__init__()
            self.trunk = nn.Linear(64, 64)

        def forward(self, x):
            features = self.trunk(x)
            return pack(100 * features[:, :3], features[:, 3:6])

    dense, x = Detector(), torch.randn(200, 64)
    tb.compress(model := copy.deepcopy(dense), 0.25, calibration=list(torch.randn(10, 64, 64)))
    assert relative(model.trunk(x)[:, 3:6], dense.trunk(x)[:, 3:6]) < 0.05


def test_the_verdict_covers_every_result():
    dense = model_with(lambda self, x: {"logits": x, "boxes": self.net(x)})
    model = copy.deepcopy(dense)
    model.net[2].weight.data.zero_(), model.net[2].bias.data.zero_()
    batches = [torch.randn(50, 32)]
    assert tb.compare(model, dense, batches).output_error == pytest.approx(0.5**0.5)
    assert tb.compare(model, dense, batches, logits=True).agreement == 1


class Caching(nn.Module):
    """Keeps a function of its parameter while in eval mode, as LeViT's attention does."""

    def __init__(self):
        super().__init__()
        self.shift, self.cache = nn.Parameter(torch.randn(32)), None

    def train(self, mode=True):
        self.cache = None if mode else self.cache
        return super().train(mode)

    def forward(self, x):
        self.cache = self.shift.tanh() if self.cache is None else self.cache
        return x + self.cache


@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_distill_with_caches_and_checkpoints():
    dense = model_with(lambda self, x: self.last(checkpoint(self.net, x, use_reentrant=True)))
    dense["last"], batches = Caching(), correlated(30, 32)
    tb.compress(model := copy.deepcopy(dense.eval()), 0.2, calibration=None)
    before = tb.compare(model, dense, batches).output_error
    tb.distill(model, dense, batches, epochs=3, lr=0.03)
    assert tb.compare(model, dense, batches).output_error < before / 2
    assert not torch.equal(model.last.shift, dense.last.shift)
    assert torch.equal(model.last.cache, model.last.shift.tanh())
