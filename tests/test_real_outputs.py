"""Padding and marks of unused outputs do not count, however a model has them."""

import copy
import math

import pytest
import torch
import transformers as hf
from helpers import TINY, mlp, noisy
from reference import relative
from torch import nn
from torch.nn import functional

import torchbutterfly as tb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LENGTHS = torch.tensor([12, 4, 6, 8, 10])
REAL = torch.arange(12) < LENGTHS[:, None]


class Tokenwise(nn.Module):
    def __init__(self, finish=lambda x: x):
        super().__init__()
        self.net, self.finish = mlp(32, 64, 7), finish

    def forward(self, x, **_):
        return self.finish(self.net(x))


def assert_only(is_real, dense, batch):
    model = noisy(dense)
    verdict = tb.compare(model, dense, [batch])
    ours, theirs = (m.eval()(**batch) for m in (model, dense))
    assert verdict.output_error == pytest.approx(relative(ours[is_real], theirs[is_real]), rel=1e-4)
    assert verdict.samples == len(LENGTHS)


@pytest.mark.parametrize(
    "marks",
    [
        {"attention_mask": REAL.long()},
        {"attention_mask": ~REAL},
        {"attention_mask": torch.zeros(5, 1, 1, 12).masked_fill(~REAL[:, None, None], -1e4)},
        {"key_padding_mask": torch.zeros(5, 12).masked_fill(~REAL, -math.inf)},
        {"padding_mask": REAL},
        {"padding_mask": ~REAL},
        {"mask": REAL[..., None].float()},
        {"is_pad": ~REAL},
        {"lengths": LENGTHS},
        {"mask": torch.ones(12, 12).triu(1).bool(), "src_key_padding_mask": ~REAL},
        {"global_attention_mask": ~REAL.flip(0), "input_mask": REAL},
        {"src_key_padding_mask": ~REAL.flip(0), "tgt_key_padding_mask": ~REAL},
    ],
)
def test_every_name_and_sense(marks):
    assert_only(REAL, Tokenwise(), {"x": torch.randn(5, 12, 32), **marks})


@pytest.mark.parametrize(
    ("finish", "is_real"),
    [
        (lambda x: x[:, ::2], REAL[:, ::2]),
        (lambda x: x.repeat_interleave(3, 1), REAL.repeat_interleave(3, 1)),
        (lambda x: torch.cat([x[:, :2], x], 1), functional.pad(REAL, (2, 0), value=True)),
        (lambda x: x.transpose(0, 1), REAL.T),
        (lambda x: x.mT, REAL[:, None].expand(5, 7, 12)),
        (lambda x: x.flatten(0, 1), REAL.flatten()),
        (lambda x: x[..., 0], REAL),
        # These have axes as long as the tokens', or half as long, by chance.
        (lambda x: x[:, 0].repeat(1, 2)[:, :12], ...),
        (lambda x: x[:, :1].cumsum(2).mT[:, :6].repeat(1, 1, 2), ...),
    ],
)
def test_outputs_at_other_rates_and_axes(finish, is_real):
    assert_only(is_real, Tokenwise(finish), {"x": torch.randn(5, 12, 32), "mask": REAL})


def test_padding_by_a_token():
    dense = Tokenwise()
    dense.net.insert(0, nn.Embedding(50, 32, padding_idx=0))
    assert_only(REAL, dense, {"x": torch.randint(1, 50, (5, 12)) * REAL})


def test_a_mask_of_pixels():
    is_real = REAL[:, None].expand(5, 4, 12)
    dense = Tokenwise(lambda x: x.movedim(3, 1)[..., ::2, ::2])
    batch = {"x": torch.randn(5, 4, 12, 32), "pixel_mask": is_real}
    assert_only(is_real[:, None, ::2, ::2].expand(5, 7, 2, 6), dense, batch)


def test_the_frames_of_a_speech_model():
    config = hf.Wav2Vec2Config(conv_dim=(16,) * 7, feat_extract_norm="layer", **TINY)
    dense, mask = hf.Wav2Vec2ForCTC(config).eval(), REAL.repeat_interleave(1000, 1).long()
    model, batch = noisy(dense), {"input_values": torch.randn(5, 12_000), "attention_mask": mask}
    ours, theirs = (m(**batch).logits for m in (model, dense))
    frames = dense._get_feature_vector_attention_mask(ours.shape[1], mask)
    error = tb.compare(model, dense, [batch]).output_error
    assert error == pytest.approx(relative(ours[frames], theirs[frames]), rel=0.003)


@pytest.mark.parametrize("tool", [lambda m, **x: tb.compress(m, 0.3, **x), tb.quantize])
def test_what_padding_holds_changes_nothing(tool):
    dense, inputs, outputs = Tokenwise(lambda x: x[:, ::2]), torch.randn(20, 5, 12, 32), []
    for filling in (1.0, 30.0):
        batches = [{"x": x.where(REAL[..., None], filling), "is_pad": ~REAL} for x in inputs]
        tool(model := copy.deepcopy(dense), calibration=batches)
        outputs.append(model(inputs[0]))
    assert relative(*outputs) < 0.01


@pytest.mark.parametrize("task", ["classification", "multi-label", "regression", "embedding"])
@pytest.mark.parametrize("mark", [-math.inf, -1e4, -1e9, torch.finfo().min, torch.finfo().max])
def test_marks_neither_stop_the_work_nor_swamp_the_figures(task, mark):
    dense = Tokenwise(lambda x: functional.pad(x, (0, 9), value=mark))
    model, batches = copy.deepcopy(dense), list(4 * torch.randn(10, 32, 32))
    report = tb.compress(model, 0.3, calibration=batches, task=task)
    plain = tb.compare(model.net, dense.net, batches[-1:], task=task)
    for figure in ("agreement", "baseline", "divergence", "output_error"):
        assert (getattr(report, figure) or 0) == pytest.approx(
            getattr(plain, figure) or 0, rel=1e-4
        )
    assert math.isfinite(tb.distill(model, dense, batches, task=task, lr=1e-3)[0])


def test_large_values_are_not_marks():
    dense, x = Tokenwise(lambda x: (30 * x).exp()), torch.randn(50, 32)
    model = noisy(dense, 0.01)
    assert dense(x).max() > 1e6
    error = tb.compare(model, dense, [x]).output_error
    assert error == pytest.approx(relative(model(x), dense(x)), rel=1e-4)


def test_a_mark_in_one_of_several_results():
    dense = Tokenwise(lambda x: {"logits": x, "boxes": functional.pad(x, (0, 1), value=3e38)})
    model, x = noisy(dense), torch.randn(50, 32)
    error = tb.compare(model, dense, [x]).output_error
    assert error == pytest.approx(relative(model.net(x), dense.net(x)), rel=1e-4)
