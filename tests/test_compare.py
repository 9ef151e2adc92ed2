"""`compare`, and the verdict that ends a report."""

import copy
import json
import math
import time

import pytest
import scipy.stats
import torch
import transformers as hf
from helpers import TINY, correlated, mlp, noisy, state_of
from reference import relative
from torch import nn
from torch.nn import functional

import torchbutterfly as tb
from torchbutterfly._evaluate.compare import Evaluation


def divergence(logits, reference):
    chances = (x.detach().double().softmax(-1) for x in (reference, logits))
    return scipy.stats.entropy(*chances, axis=-1).mean()


def test_logits_against_scipy():
    reference, x = mlp(32, 64, 10), 5 * torch.randn(300, 32)
    model = noisy(reference)
    states = state_of(model), state_of(reference)
    found = tb.compare(model, reference, iter(x.split(64)), logits=True)
    assert (state_of(model), state_of(reference)) == states
    same = int((model(x).argmax(1) == reference(x).argmax(1)).sum())
    wilson = scipy.stats.binomtest(same, 300).proportion_ci(method="wilson")
    assert 0 < same < 300
    assert (found.agreement_kind, found.agreement, found.samples) == ("top-1", same / 300, 300)
    assert found.agreement_interval == pytest.approx(tuple(wilson), abs=1e-4)
    assert found.divergence == pytest.approx(divergence(model(x), reference(x)), rel=1e-4)
    assert found.output_error == pytest.approx(relative(model(x), reference(x)), rel=1e-4)
    assert json.loads(json.dumps(found.to_dict()))["agreement"] == found.agreement
    assert f"{same / 300:.1%}" in str(found)


@pytest.mark.parametrize("count", [2, 3, 4, 8, 200])
def test_other_outputs_against_scipy(count):
    reference, x = mlp(), torch.randn(count, 32)
    model = noisy(reference)
    found = tb.compare(model, reference, x.split(64))
    cosines = functional.cosine_similarity(model(x), reference(x)).detach().double()
    low, high = scipy.stats.ttest_1samp(cosines, 0).confidence_interval()
    assert (found.agreement_kind, found.divergence) == ("cosine", None)
    assert found.agreement == pytest.approx(float(cosines.mean()))
    assert found.agreement_interval == pytest.approx((low, min(high, 1)), abs=0.02 * (high - low))


@pytest.mark.parametrize(
    "forward", [None, lambda model, batch: model(**batch).logits], ids=["default", "given"]
)
def test_padding_does_not_count(forward):
    reference = hf.BertForMaskedLM(hf.BertConfig(vocab_size=50, initializer_range=0.3, **TINY))
    model, mask = noisy(reference), torch.arange(9) < torch.randint(2, 6, (20, 1))
    batch = {"input_ids": torch.randint(50, (20, 9)), "attention_mask": mask.long()}
    found = tb.compare(model, reference, [batch], forward=forward)
    ours, theirs = (m.eval()(**batch).logits[mask] for m in (model, reference))
    assert found.agreement == pytest.approx(
        float((ours.argmax(1) == theirs.argmax(1)).float().mean())
    )
    assert found.divergence == pytest.approx(divergence(ours, theirs), rel=1e-4)


def test_tokens_that_go_together_do_not_narrow_the_interval():
    reference, x = mlp(32, 64, 10), 5 * torch.randn(50, 1, 32)
    model = noisy(reference)
    once, repeated = (
        tb.compare(model, reference, [x.repeat(1, n, 1)], logits=True) for n in (1, 40)
    )
    assert repeated.agreement_interval == pytest.approx(once.agreement_interval)


@pytest.mark.parametrize(
    ("forward", "kind"),
    [
        (None, "top-1"),
        (lambda model, x: model(x).logits.double()[1:], "top-1"),
        (lambda model, x: model.classifier(model.vit(x)[0][:, 0]), "top-1"),
        (lambda model, x: model(x).logits.softmax(1), "cosine"),
        (lambda model, x: model(x, output_hidden_states=True).hidden_states[-1][:, 0], "cosine"),
    ],
)
def test_logits_are_recognized(forward, kind):
    config = hf.ViTConfig(image_size=8, patch_size=4, num_labels=32, **TINY)
    model = hf.ViTForImageClassification(config)
    found = tb.compare(model, model, [torch.randn(4, 3, 8, 8)], forward=forward)
    assert (found.agreement_kind, found.agreement, found.output_error) == (kind, 1, 0)


def test_the_speed_up_is_the_references_time_over_the_models(monkeypatch):
    clock, model, reference = [0.0], mlp(), mlp()
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def forward(module, batch):
        clock[0] += 1 if module is model else 3
        return module(batch)

    assert tb.compare(model, reference, correlated(2, 32), forward=forward).speedup == 3


@pytest.mark.parametrize(("is_on_cpu", "is_slower"), [(True, False), (False, True)])
def test_a_millisecond_lost_is_noise_only_on_a_cpu(is_on_cpu, is_slower):
    assert Evaluation(None, [(1e-3, 2e-3)] * 5, is_on_cpu).is_slower == is_slower


def test_a_broken_model_never_agrees():
    reference = mlp()
    model = copy.deepcopy(reference)
    model[0].bias.data[0] = torch.nan
    found = tb.compare(model, reference, correlated(2, 32), logits=True)
    assert (found.agreement, found.divergence, found.output_error) == (0, math.inf, math.inf)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"batches": []}, ValueError, "empty"),
        ({"batches": torch.ones(4, 32)}, TypeError, "iterable of batches"),
        ({"batches": [torch.full((4, 32), torch.nan)]}, ValueError, "NaN"),
        ({"reference": mlp(32, 8)}, ValueError, "shapes"),
        ({"reference": "dense"}, TypeError, "nn.Module"),
        ({"logits": "yes"}, TypeError, "logits"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        tb.compare(**{"model": mlp(), "reference": mlp(), "batches": correlated(1, 32)} | changes)


@pytest.mark.filterwarnings("ignore:.*agreement")
@pytest.mark.parametrize("goal", [{"keep": 0.3}, {"min_agreement": 0.9}])
def test_the_verdicts_samples_have_no_part_in_any_choice(goal, monkeypatch):
    dense, batches = mlp(), correlated(10, 32)
    model, other = copy.deepcopy(dense), copy.deepcopy(dense)
    report = tb.compress(model, calibration=batches, **goal)
    # Such odd samples miss the goal, and the choice would be thrown away before it could be seen.
    monkeypatch.setattr("torchbutterfly._compress.api.check_goal", lambda *_: None)
    tb.compress(other, calibration=[*batches[:-1], 10 * torch.randn(16, 32)], **goal)
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)
    expected = tb.compare(model, dense, batches[-1:]).to_dict()
    del expected["speedup"]
    assert {name: report.to_dict()[name] for name in expected} == expected
    assert report.model_params_after == sum(p.numel() for p in model.parameters())


def test_batches_that_are_sorted_by_length_all_have_a_say():
    model, lengths = mlp(), []
    batches = [torch.randn(20, length, 32) for length in range(1, 13)]

    def forward(model, batch):
        if isinstance(model[0], tb.ButterflyLinear) and len(batch) == 2:
            lengths.append(batch.shape[1])
        return model(batch)

    assert tb.compress(model, 0.5, calibration=batches, forward=forward).samples == 24
    assert lengths == list(range(1, 13))


def test_the_dense_model_is_timed_with_its_fused_path():
    model, seen = nn.TransformerEncoderLayer(32, 2, 64, batch_first=True), []

    def forward(model, batch):
        seen.append((type(model.self_attn), type(model.linear2), model.activation_relu_or_gelu))
        return model(batch)

    tb.compress(model, 0.5, calibration=torch.randn(10, 4, 5, 32).unbind(), forward=forward)
    assert seen[-2] == (nn.MultiheadAttention, nn.Linear, 1)
    assert seen[-1][1:] == (tb.ButterflyLinear, False)


def test_a_poor_result_warns_and_says_what_to_try():
    batches = torch.randn(10, 32, 64).unbind()
    with pytest.warns(UserWarning, match="agreement .* larger keep"):
        report = tb.compress(
            nn.Sequential(nn.Linear(64, 64, bias=False)), 0.05, calibration=batches
        )
    assert report.agreement < 0.8
    assert "larger keep" in str(report).splitlines()[-1]


def test_with_no_calibration_quality_is_not_claimed():
    model = mlp()
    before = sum(p.numel() for p in model.parameters())
    report = tb.compress(model, 0.25, calibration=None)
    assert (report.agreement, report.agreement_interval, report.speedup) == (None, None, None)
    assert report.model_params_before == before
    assert report.model_params_after == sum(p.numel() for p in model.parameters())
    assert "quality was not measured" in str(report)
