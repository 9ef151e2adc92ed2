"""Scores on labels, their paired interval, and the estimate that needs no labels."""

import copy
import json
import math

import pytest
import torch
import transformers as hf
from helpers import TINY, mlp, noisy
from sklearn import metrics
from torch import nn
from torch.nn import functional

import torchbutterfly as tb
from torchbutterfly._calibration.offload import offload_cache
from torchbutterfly._evaluate.labels import Labels, LabelScores, interval_of
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.quality import Reference

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Reading(nn.Module):
    """Returns one of the two outputs that its input holds."""

    def __init__(self, index):
        super().__init__()
        self.index = index

    def forward(self, x):
        return x[:, self.index]


def batches_of(found, aim, labels, form=lambda x, y: {"x": x, "labels": y}):
    return list(map(form, torch.stack([found, aim], 1).chunk(2), labels.chunk(2)))


def verdict_of(found, aim, labels, task="classification", **options):
    return tb.compare(Reading(0), Reading(1), batches_of(found, aim, labels, **options), task=task)


def drawn(task, samples, noise=0.7):
    """A changed output, the reference's, and labels that are as likely as the reference says."""
    aim = 2.5 * torch.randn(samples, 4)
    labels = {
        "classification": aim.softmax(1).multinomial(1)[:, 0],
        "multi-label": aim.sigmoid().bernoulli(),
        "regression": aim + torch.randn_like(aim),
    }
    return aim + noise * torch.randn_like(aim), aim, labels[task]


SCORES = {
    "classification": ("accuracy", lambda y, x: metrics.accuracy_score(y, x.argmax(1))),
    "multi-label": ("f1", lambda y, x: metrics.f1_score(y, x > 0, average="micro")),
    "regression": ("r2", lambda y, x: metrics.r2_score(y, x, multioutput="variance_weighted")),
}


@pytest.mark.parametrize("task", SCORES)
@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: {"x": x, "labels": y},
        lambda x, y: {"x": x, "label": y.numpy()},
        lambda x, y: [x, y],
        lambda x, y: ({"x": x}, y),
    ],
)
def test_scores_against_scikit_learn(task, form):
    (found, aim, labels), (kind, score) = drawn(task, 300), SCORES[task]
    verdict = verdict_of(found, aim, labels, task, form=form)
    before, after = 100 * score(labels, aim), 100 * score(labels, found)
    assert verdict.score_kind == kind
    assert (verdict.score_before, verdict.score_after) == pytest.approx((before, after))
    assert verdict.loss == pytest.approx(before - after, abs=1e-4)
    assert f"{kind} {before:.1f} to {after:.1f}" in str(verdict)
    assert json.loads(json.dumps(verdict.to_dict()))["loss_interval"] == list(verdict.loss_interval)


@pytest.mark.parametrize("task", SCORES)
def test_the_interval_covers_the_true_loss(task):
    def losses(found, aim, labels):
        (scores := LabelScores(task)).add(found, aim, Labels(labels, True), -1)
        return scores.points().losses

    parts = drawn(task, 300 * 200, 1.0)
    truth = losses(*parts).mean()
    intervals = map(interval_of, map(losses, *(x.split(300) for x in parts)))
    assert 0.92 < sum(low <= truth <= high for low, high in intervals) / 200 < 0.995


@pytest.mark.parametrize("samples", [30, 100, 1000])
def test_the_interval_holds_when_few_answers_change(samples):
    """Exactly, over the binomial, for a model whose every change is a loss."""
    intervals = [interval_of(100.0 * (torch.arange(samples) < lost).double()) for lost in range(30)]
    assert intervals[0][0] == -intervals[0][1]
    for rate in (n / 4 / samples for n in range(1, 24)):
        missed_below = sum(
            math.comb(samples, lost) * rate**lost * (1 - rate) ** (samples - lost)
            for lost, (_, high) in enumerate(intervals)
            if high < 100 * rate
        )
        assert missed_below < 0.05


def test_tokens_count_for_the_score_and_samples_for_the_interval():
    found, aim, labels = drawn("classification", 100)
    once = verdict_of(found, aim, labels)
    tokens = [x[:, None].repeat_interleave(9, 1) for x in (found, aim, labels)]
    tokens[2][:, 4] = -100
    tokens[0][:, 4] = 0
    repeated = verdict_of(*tokens)
    assert repeated.score_after == pytest.approx(once.score_after)
    assert repeated.loss_interval == pytest.approx(once.loss_interval)


def test_samples_with_no_label_are_passed_over():
    for task, none in (("classification", -100), ("regression", math.nan)):
        found, aim, labels = drawn(task, 100)
        expected = verdict_of(found[70:], aim[70:], labels[70:], task)
        labels[:70] = none
        verdict = verdict_of(found, aim, labels, task)
        assert verdict.loss_interval == pytest.approx(expected.loss_interval)


@pytest.mark.parametrize("is_causal", [True, False])
def test_only_a_causal_language_models_labels_are_shifted(is_causal):
    sizes = {"vocab_size": 4, "initializer_range": 0.3, **TINY}
    kind, config = (hf.LlamaForCausalLM, hf.LlamaConfig)
    model = kind(config(**sizes)) if is_causal else hf.BertForMaskedLM(hf.BertConfig(**sizes))
    ids, mask = torch.randint(4, (20, 9)), torch.arange(9) < torch.randint(3, 10, (20, 1))
    batch = {"input_ids": ids, "attention_mask": mask.long()}
    answers = model.eval()(**batch).logits.argmax(2)
    hits = (answers[:, :-1] == ids[:, 1:])[mask[:, 1:]] if is_causal else (answers == ids)[mask]
    verdict = tb.compare(model, model, [batch | {"labels": ids}])
    assert verdict.score_before == pytest.approx(100 * float(hits.double().mean()))


def test_an_encoder_decoder_that_classifies_is_not_fed_its_labels():
    sizes = {"d_model": 16, "encoder_layers": 1, "decoder_layers": 1, "num_labels": 3}
    model = hf.BartForSequenceClassification(hf.BartConfig(vocab_size=9, **sizes)).eval()
    ids = functional.pad(torch.randint(3, 9, (6, 4)), (0, 1), value=2)
    labels = model(ids).logits.argmax(1)
    assert tb.compare(model, model, [{"input_ids": ids, "labels": labels}]).score_before == 100
    assert tb.compare(model, model, [{"input_ids": ids, "labels": labels + 7}]).loss is None


@pytest.mark.parametrize("tool", [lambda m, **x: tb.compress(m, 0.4, **x), tb.quantize])
def test_a_report_scores_the_samples_that_it_set_aside(tool):
    dense, x = mlp(32, 64, 64, 5), 5 * torch.randn(10, 60, 32)
    labels = noisy(dense, 0.1)(x).argmax(2)
    batches = list(zip(x, labels, strict=True))
    report = tool(model := copy.deepcopy(dense), calibration=batches, task="classification")
    scores = [100 * metrics.accuracy_score(labels[-1], m(x[-1]).argmax(1)) for m in (dense, model)]
    assert [report.score_before, report.score_after] == pytest.approx(scores)
    assert report.to_dict()["loss"] == report.loss
    assert f"{report.loss:.1f} points (95% interval" in str(report)
    unlabelled = tool(copy.deepcopy(dense), calibration=list(x), task="classification")
    assert (unlabelled.score_before, unlabelled.loss_interval) == (None, None)
    assert "score:" not in str(unlabelled)


def test_labels_in_a_list_are_parted_with_their_samples():
    model, x = mlp(32, 64, 5), 5 * torch.randn(200, 32)
    batch = {"input": x, "labels": model(x).argmax(1).tolist()}
    report = tb.quantize(model, calibration=[batch], task="classification")
    assert (report.samples, report.score_before) == (20, 100)


MISFITS = [
    ("classification", lambda n: torch.arange(n), "classes are 0 to 3"),
    ("classification", lambda n: torch.rand(n), "classes are 0 to 3"),
    ("classification", lambda n: torch.ones(n, 4), "multi-label"),
    ("classification", lambda n: torch.ones(n, 7), r"shape \(\d+, 7\)"),
    ("multi-label", lambda n: torch.rand(n, 4), "a 0 or a 1"),
    ("regression", lambda n: torch.randint(2, (n, 4)), "all 0 or 1"),
]
MEANINGLESS = [
    ("classification", lambda n: torch.randint(4, (n,))),
    ("classification", lambda n: torch.zeros(n, dtype=torch.long)),
    ("multi-label", lambda n: torch.randint(2, (n, 4))),
    ("regression", lambda n: torch.randn(n, 4)),
]


@pytest.mark.parametrize(("task", "targets"), [row[:2] for row in MISFITS] + MEANINGLESS)
def test_targets_that_mean_nothing_to_the_model_give_no_score(task, targets):
    found, aim, _ = drawn(task, 200)
    verdict = verdict_of(found, aim, targets(200), task, form=lambda *pair: pair)
    assert (verdict.score_before, verdict.loss, verdict.score_kind) == (None, None, None)
    assert "score:     none: " in str(verdict)


def test_named_labels_that_the_reference_cannot_tell_are_pointed_out():
    found, aim, _ = drawn("classification", 200)
    verdict = verdict_of(found, aim, torch.randint(4, (200,)))
    assert 15 < verdict.score_before < 35
    assert "not surely better than chance" in str(verdict)


@pytest.mark.parametrize("task", SCORES)
def test_a_broken_model_loses(task):
    found, aim, labels = drawn(task, 50)
    quality = judged(found * math.nan, aim, labels, task)
    assert quality.figures()["score_after"] < 1e-9 < quality.figures()["loss_interval"][0]
    assert quality.scores.estimated_losses().mean() > 50


def judged(found, aim, labels, task, candidate=None):
    model, forward, batches = Reading(1), Preserved(None, task=task), batches_of(found, aim, labels)
    settled = forward.settle(model, batches[0])
    with offload_cache() as offload:
        return Reference(model, forward, settled, batches, offload).judge(candidate or Reading(0))


@pytest.mark.parametrize(("task", "labels", "message"), MISFITS)
def test_a_reference_refuses_labels_that_do_not_fit(task, labels, message):
    with pytest.raises(ValueError, match=f"labels do not fit.*{message}"):
        judged(*drawn(task, 20)[:2], labels(20), task)


def test_a_reference_judges_any_function_of_a_batch():
    found, aim, labels = drawn("classification", 100)
    quality = judged(found, aim, labels, "classification", lambda b: {"out": b["x"][:, 0]})
    before, after = (100.0 * (x.argmax(1) == labels) for x in (aim, found))
    chances = aim.softmax(1)
    by_confidence = 100 * (chances.amax(1) - chances[range(100), found.argmax(1)])
    assert quality.labels.points().losses.tolist() == pytest.approx((before - after).tolist())
    assert quality.scores.estimated_losses().tolist() == pytest.approx(by_confidence.tolist())


@pytest.mark.parametrize("task", SCORES)
def test_the_estimate_is_near_the_real_loss_or_above_it(task):
    quality = judged(*drawn(task, 8000), task)
    real, estimate = quality.figures(), float(quality.scores.estimated_losses().mean())
    assert real["loss_interval"][0] < estimate < 2.5 * real["loss"]


def test_the_estimate_for_embeddings_heeds_what_they_all_share():
    shared, own = 10 * torch.randn(32), torch.randn(200, 32)
    quality = judged(shared.expand(200, 32), shared + own, torch.zeros(200), "embedding")
    assert quality.scores.agreement > 0.99
    assert quality.scores.estimated_losses().mean() == pytest.approx(100, abs=2)
    assert quality.labels.points() is None
