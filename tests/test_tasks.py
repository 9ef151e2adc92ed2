"""Each task's agreement, baseline and loss, and the doubts that a verdict raises."""

import copy
import itertools
import time
from collections import OrderedDict

import pytest
import torch
import transformers as hf
from helpers import TINY, correlated, mlp, noisy
from sklearn import metrics
from torch import nn
from torch.distributions import Bernoulli, kl_divergence
from torch.nn import functional

import torchbutterfly as tb
from torchbutterfly._compress.statistics.stream import Evaluator, Stream
from torchbutterfly._evaluate.labels import Labels
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.quality import Quality
from torchbutterfly._evaluate.tasks.choice import TASKS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def bert(kind=hf.BertForSequenceClassification, **options):
    return kind(hf.BertConfig(vocab_size=50, initializer_range=0.3, **TINY, **options)).eval()


def of_outputs(found, aim, **options):
    """The verdict on two models that return these."""
    models = nn.Identity(), nn.Identity()

    def forward(model, batch):
        return (found if model is models[0] else aim)[batch]

    return tb.compare(*models, torch.arange(len(aim)).split(64), forward=forward, **options)


def test_multi_label_against_scikit_learn():
    aim = 2 * torch.randn(300, 5) + torch.tensor([1.0, 0, -1, -2, -3])
    found = aim + torch.randn(300, 5)
    verdict = of_outputs(found, aim, task="multi-label")

    def f1(labels):
        return metrics.f1_score(aim > 0, labels, average="micro")

    constants = (torch.tensor(x).expand(300, 5) for x in itertools.product([0, 1], repeat=5))
    divergence = kl_divergence(Bernoulli(logits=aim), Bernoulli(logits=found)).sum(1).mean()
    assert (verdict.task, verdict.agreement_kind, verdict.samples) == ("multi-label", "f1", 300)
    assert verdict.agreement == pytest.approx(f1(found > 0))
    assert verdict.baseline == pytest.approx(max(map(f1, constants)))
    assert verdict.divergence == pytest.approx(float(divergence), rel=1e-4)


@pytest.mark.parametrize("shape", [(), (1,), (3,), (4, 2)])
def test_regression_against_scikit_learn(shape):
    aim = 1000 + torch.randn(300, *shape) + 5 * torch.randn(shape)
    found = aim + 0.5 * torch.randn_like(aim)
    verdict = of_outputs(found, aim, task="regression" if aim[0].numel() > 1 else None)
    pair = (x.reshape(300, -1).double() for x in (aim, found))
    expected = metrics.r2_score(*pair, multioutput="variance_weighted")
    assert (verdict.agreement_kind, verdict.samples, verdict.baseline) == ("r2", 300, 0)
    assert verdict.agreement == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("task", ["regression", "multi-label"])
def test_the_interval_covers_the_truth_nineteen_times_in_twenty(task):
    aim = torch.randn(64 * 150, 2)
    found = aim + 0.5 * torch.randn_like(aim)
    truth = of_outputs(found, aim, task=task).agreement
    pairs = zip(found.split(64), aim.split(64), strict=True)
    intervals = [of_outputs(*pair, task=task).agreement_interval for pair in pairs]
    assert 0.9 < sum(low <= truth <= high for low, high in intervals) / 150 < 0.99


def test_the_baselines_of_classes_and_embeddings():
    aim = torch.randn(200, 6) + torch.arange(6)
    commonest = aim.argmax(1).bincount().max() / 200
    assert of_outputs(aim, aim, logits=True).baseline == pytest.approx(float(commonest))
    mean = functional.normalize(aim).mean(0, keepdim=True)
    cosine = functional.cosine_similarity(aim, mean).mean()
    assert of_outputs(aim, aim).baseline == pytest.approx(float(cosine))


@pytest.mark.parametrize(
    ("config", "options", "task"),
    [
        ({}, {}, "classification"),
        ({}, {"logits": False}, "embedding"),
        ({}, {"task": "multi-label"}, "multi-label"),
        ({}, {"forward": lambda m, x: m(x).logits.log_softmax(1)}, "classification"),
        ({"num_labels": 1}, {}, "regression"),
        ({"num_labels": 1}, {"logits": True}, "regression"),
        ({"num_labels": 1}, {"forward": lambda m, x: m(x).logits.squeeze()}, "regression"),
        ({"problem_type": "regression"}, {}, "regression"),
        ({"problem_type": "multi_label_classification"}, {}, "multi-label"),
        ({"problem_type": "multi_label_classification"}, {"logits": True}, "multi-label"),
        ({"problem_type": "regression"}, {"forward": lambda m, x: m.bert(x)[1]}, "embedding"),
    ],
)
def test_the_task_is_read_from_the_config_and_the_output(config, options, task):
    model = bert(**config)
    verdict = tb.compare(model, model, torch.randint(1, 50, (9, 5)).split(4), **options)
    assert (verdict.task, verdict.samples, verdict.agreement) == (task, 9, 1)
    assert f"taken as {task}" in str(verdict)


def test_an_answer_span_is_two_choices_among_the_real_tokens():
    dense, mask = bert(hf.BertForQuestionAnswering), torch.arange(9) < torch.randint(2, 9, (40, 1))
    model = noisy(dense, 0.1)
    batch = {"input_ids": torch.randint(50, (40, 9)), "attention_mask": mask}
    ours, theirs = (torch.stack(m(**batch)[:2]).masked_fill(~mask, -99) for m in (model, dense))
    expected = (ours.argmax(2) == theirs.argmax(2)).double().mean()
    assert tb.compare(model, dense, [batch]).agreement == pytest.approx(float(expected))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"task": "ranking"}, ValueError),
        ({"task": 1}, TypeError),
        ({"task": "embedding", "logits": True}, ValueError),
    ],
)
def test_a_wrong_task(options, error):
    with pytest.raises(error, match="task"):
        tb.compress(mlp(), 0.5, calibration=correlated(2, 32), **options)


def test_calibration_and_distillation_keep_what_a_softmax_cannot_see():
    dense, batches = mlp(32, 64, 64, 6), list(4 * torch.randn(20, 64, 32))
    dense[4].weight.data = 4 * dense[4].weight.data + 4 * dense[4].weight.data[:1]
    others = [4 * torch.randn(1000, 32)]

    def divergence(task, distils):
        tb.compress(model := copy.deepcopy(dense), 0.2, calibration=batches, task=task)
        if distils:
            tb.distill(model, dense, batches, task=task, epochs=4)
        return tb.compare(model, dense, others, task="multi-label").divergence

    calibrated = divergence("multi-label", False)
    assert divergence("multi-label", True) < calibrated < 0.8 * divergence("classification", False)


def test_doubts():
    def said(found, aim, **options):
        return " ".join(of_outputs(found, aim, **options).doubts)

    logits = 5 * torch.randn(400, 4)
    assert said(logits + 0.1, logits, logits=True) == ""
    assert "too few samples (6)" in said(logits[:6], logits[:6], logits=True)
    assert "KL divergence" in said(logits / 30, logits, logits=True)
    rare = logits + torch.tensor([0, 0, 0, -7.0])
    assert "class 3, with 0" in said(rare - torch.tensor([0, 0, 0, 30]), rare, logits=True)
    assert "same answer" in said(
        logits + 99 * torch.eye(4)[0], logits + 99 * torch.eye(4)[0], logits=True
    )

    shared, own = 3 * torch.randn(32), torch.randn(400, 32)
    assert said(shared + 1.01 * own, shared + own) == ""
    assert "in its size" in said(2 * own, own)
    assert "tells samples apart" in said(shared + 0.1 * own, shared + own)
    clusters = 9 * torch.randn(8, 32).repeat(50, 1)
    assert said(clusters + own.flip(0), clusters + own).endswith("nearest neighbour")


def test_min_agreement_is_not_met_by_answering_background():
    dense = nn.Sequential(OrderedDict(body=mlp(32, 64, 64), classifier=nn.Linear(64, 5)))
    others = 4 * torch.randn(6000, 32)
    with torch.no_grad():
        dense.classifier.weight *= 20
        logits = dense(others)
        dense.classifier.bias[0] += (logits[:, 1:].amax(1) - logits[:, 0]).quantile(0.95)
    model = copy.deepcopy(dense)
    tb.compress(model, min_agreement=0.9, calibration=list(4 * torch.randn(10, 200, 32)))
    new, old = model(others).argmax(1), dense(others).argmax(1)
    assert (new == old)[old > 0].float().mean() > 0.5


def test_one_jump_does_not_swamp_a_trial():
    """Most samples are unchanged, as when the trial is of a rarely chosen expert."""

    def losses(largest):
        scores = TASKS["regression"].scores()
        scores.add(1 + torch.tensor([0.0] * 90 + [1] * 9 + [largest]), torch.ones(100))
        return scores.loss, scores.loss_without_jumps

    assert losses(2) == pytest.approx((0.13, 0.13))
    assert losses(100)[1] == pytest.approx(losses(1000)[1])
    assert losses(2)[1] < losses(100)[1] < losses(100)[0] / 10


def test_one_sample_does_not_decide_where_the_weights_go(monkeypatch):
    dense = nn.Sequential(*(mlp(64, 256, 64) for _ in range(2)))
    batches = list(torch.randn(20, 100, 64))

    def weights_of_the_first():
        report = tb.compress(copy.deepcopy(dense), 0.3, calibration=batches)
        return sum(x.params_after for x in report.layers if x.name.startswith("0."))

    usual, outputs = weights_of_the_first(), Stream.outputs

    def with_a_jump(stream, replacements):
        for place, output in enumerate(outputs(stream, replacements)):
            output[0] += 100 * (place == 0 and any(x.name[0] == "0" for x in replacements))
            yield output

    monkeypatch.setattr(Stream, "outputs", with_a_jump)
    assert weights_of_the_first() == pytest.approx(usual, rel=0.2)


def test_a_classifier_of_short_samples_gets_more_of_them_for_a_trial(monkeypatch):
    def samples_in_a_trial(tokens, task):
        seen, model = set(), mlp(8, 32, 8)

        def counted(evaluator, *arguments):
            seen.add((found := scores(evaluator, *arguments)).samples)
            return found

        monkeypatch.setattr(Evaluator, "scores", counted)
        model = nn.Sequential(*(copy.deepcopy(model) for _ in range(5)))
        options = {"task": task, "forward": lambda model, x: model(x).mean(1), "effort": "quick"}
        tb.compress(model, 0.8, calibration=list(torch.randn(20, 50, tokens, 8)), **options)
        return min(seen)

    scores = Evaluator.scores
    usual = samples_in_a_trial(32, "regression")
    assert samples_in_a_trial(80, "classification") == usual
    assert samples_in_a_trial(32, "classification") == pytest.approx(2.2 * usual, rel=0.05)


@pytest.mark.parametrize("task", TASKS)
def test_the_scores_of_two_processes_pool_to_those_of_one(task):
    forward, aim = Preserved(None), 3 * torch.randn(60, 5, 4)
    found, labels = aim + torch.randn_like(aim), aim + torch.randn_like(aim)
    labels = {"classification": labels.argmax(2), "multi-label": labels > 0}.get(task, labels)
    whole, first, second = (Quality(forward, TASKS[task]) for _ in range(3))
    for own, part in ((first, (slice(20), slice(3))), (second, slice(20, None))):
        for quality in (whole, own):
            quality.add(forward, {"": found[part]}, {"": aim[part]}, Labels(labels[part], True))
    first.absorb(second)
    assert (first.figures()["samples"], first.figures()) == (60, whole.figures())


def test_scores_follow_the_dense_ones_as_estimated():
    dense, batches = mlp(32, 64, 64, 1), list(4 * torch.randn(10, 100, 32))
    dense[4].bias.data += 50
    (expected,) = tb.estimate(dense, calibration=batches, keeps=[0.5])
    report = tb.compress(copy.deepcopy(dense), 0.5, calibration=batches)
    assert (report.agreement_kind, report.samples) == ("r2", 100)
    assert expected.agreement == pytest.approx(report.agreement, abs=0.1)


@pytest.mark.parametrize("tool", [lambda m, **x: tb.compress(m, 0.9, **x), tb.quantize])
def test_a_model_that_got_slower_is_warned_of(tool, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def forward(model, batch):
        clock[0] += 2 if any(isinstance(m, tb.ButterflyLinear) for m in model) else 1
        return model(batch)

    with pytest.warns(UserWarning, match="slower than before, at 0.50"):
        tool(mlp(), calibration=correlated(10, 32), forward=forward)


def test_skipped_layers_are_grouped_by_reason():
    model = nn.Sequential(*(nn.Conv2d(16, 16, 3) for _ in range(8)), nn.Conv2d(16, 64, 1))
    report = tb.compress(model, 0.5, calibration=None)
    (line,) = (line for line in str(report).splitlines() if line.startswith("skipped"))
    assert "0, 1, 2 and 5 more" in line
    assert len(report.skipped) == 8
