"""The verdict on taggers, masks, detectors and models with several heads."""

import copy
from collections import OrderedDict

import pytest
import torch
import transformers as hf
from helpers import TINY, mlp, noisy
from sklearn import metrics
from torch import nn
from torch.nn import functional

import torchbutterfly as tb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Headed(nn.Module):
    def __init__(self, head, finish=lambda x: x):
        super().__init__()
        self.classifier, self.finish = head, finish

    def forward(self, x, **_):
        return self.finish(self.classifier(x))


def doubled(maps):
    return functional.interpolate(maps, scale_factor=2, mode="bilinear")


@pytest.mark.parametrize("task", [None, "classification", "multi-label"])
@pytest.mark.parametrize(
    ("head", "finish", "shape", "axis"),
    [
        (lambda: nn.Linear(8, 6), lambda x: x.mT, (9, 8), 1),
        (lambda: nn.Linear(8, 6), lambda x: x.mT.contiguous(), (6, 8), 1),
        (lambda: nn.Linear(8, 6), lambda x: x.mT.log_softmax(1), (9, 8), 1),
        (lambda: nn.Linear(8, 6), lambda x: x, (6, 8), 2),
        (lambda: nn.Linear(8, 6), lambda x: x, (6, 6, 8), 3),
        (lambda: nn.Conv1d(8, 6, 1), lambda x: x, (8, 6), 1),
        (lambda: nn.Conv2d(8, 6, 1), doubled, (8, 3, 3), 1),
        (lambda: nn.Conv2d(8, 6, 1), lambda x: x.movedim(1, 3), (8, 6, 5), 3),
        (lambda: nn.Conv3d(8, 6, 1), lambda x: x, (8, 2, 6, 3), 1),
    ],
)
def test_the_classes_are_on_the_axis_that_the_head_gives_them(head, finish, shape, axis, task):
    dense, x = Headed(head(), finish), 3 * torch.randn(20, *shape)
    model = noisy(dense)
    ours, theirs = (m(x).detach().movedim(axis, -1).flatten(0, -2) for m in (model, dense))
    verdict = tb.compare(model, dense, [x], task=task)
    if task == "multi-label":
        expected = metrics.f1_score(theirs > 0, ours > 0, average="micro", zero_division=1)
    else:
        expected = metrics.accuracy_score(theirs.argmax(1), ours.argmax(1))
    assert (verdict.task, verdict.samples) == (task or "classification", 20)
    assert verdict.agreement == pytest.approx(expected)


def test_padding_is_not_taken_for_classes_that_are_as_many():
    dense, x = Headed(nn.Linear(8, 6), lambda x: x.mT), 3 * torch.randn(40, 6, 8)
    model, mask = noisy(dense), torch.arange(6) < torch.randint(2, 7, (40, 1))
    same = (model(x).argmax(1) == dense(x).argmax(1))[mask]
    verdict = tb.compare(model, dense, [{"x": x, "attention_mask": mask}])
    assert verdict.agreement == pytest.approx(float(same.double().mean()))


def test_a_hidden_layer_as_wide_as_the_positions_does_not_move_the_classes():
    words = torch.randn(11, 9)
    dense, x = Headed(nn.Linear(8, 9), lambda x: x @ words.T), torch.randn(20, 9, 8)
    model = noisy(dense)
    same = model(x).argmax(2) == dense(x).argmax(2)
    assert tb.compare(model, dense, [x], logits=True).agreement == pytest.approx(
        float(same.double().mean())
    )


@pytest.mark.parametrize(
    "dense",
    [
        Headed(nn.Linear(8, 16), lambda x: x[..., :5].mT),
        Headed(nn.Conv1d(30, 1, 1), lambda x: x.mT * torch.ones(7)),
    ],
)
def test_logits_whose_classes_no_layer_shows_are_refused(dense):
    with pytest.raises(ValueError, match=r"which axis .* forward"):
        tb.compare(dense, dense, [torch.randn(4, 30, 8)], task="classification")


@pytest.mark.parametrize("tool", [lambda m, **x: tb.compress(m, 0.3, **x), tb.quantize])
def test_the_order_of_the_axes_changes_nothing_in_calibration(tool):
    dense, batches, results = mlp(32, 64, 64, 6), list(4 * torch.randn(10, 8, 9, 32)), []
    for finish in (lambda x: x, lambda x: x.mT):
        model = Headed(copy.deepcopy(dense), finish)
        report = tool(model, calibration=batches, task="classification")
        results.append((report.agreement, model.classifier(batches[0])))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    "finish", [lambda x: x, lambda x: x[:, 0], lambda x: doubled(x)[:, 0], lambda x: x.flatten(1)]
)
def test_a_mask_that_has_shrunk_is_not_hidden_by_its_background(finish):
    dense = nn.Sequential(OrderedDict(out=nn.Conv2d(8, 1, 1), end=Headed(nn.Identity(), finish)))
    x = torch.randn(30, 8, 12, 12)
    with torch.no_grad():
        dense.out.bias -= dense(x).quantile(0.97)
        model = copy.deepcopy(dense)
        model.out.bias -= 0.3 * dense(x).std()
        ours, theirs = (m(x).flatten() > 0 for m in (model, dense))
    f1, verdict = metrics.f1_score(theirs, ours), tb.compare(model, dense, [x])
    assert (verdict.task, verdict.agreement > 0.85) == ("regression", True)
    assert f"F1 of only {f1:.2f}" in verdict.doubts[0]
    assert tb.compare(model, dense, [x], task="multi-label").agreement == pytest.approx(f1)


def test_a_classifier_with_one_logit_is_judged_by_its_sign():
    dense, x = Headed(nn.Linear(8, 1)), torch.randn(200, 8)
    model = noisy(dense, 1)
    verdict = tb.compare(model, dense, [x], task="classification")
    assert verdict.agreement == pytest.approx(metrics.f1_score(dense(x) > 0, model(x) > 0))


def test_a_score_that_only_weighs_tokens_leaves_an_embedding():
    dense, x = Headed(nn.Linear(8, 1)), torch.randn(20, 8, 8)
    verdict = tb.compare(dense, dense, [x], forward=lambda m, x: (m(x).softmax(1) * x).sum(1))
    assert verdict.task == "embedding"


def test_a_layer_that_gets_nested_tensors_can_be_watched():
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    dense, is_padding = (
        nn.TransformerEncoder(layer, 1),
        torch.arange(16) > torch.arange(3, 7)[:, None],
    )
    batch = {"src": torch.randn(4, 16, 16), "src_key_padding_mask": is_padding}
    assert tb.compare(dense, dense, [batch]).agreement == 1


def test_each_of_several_results_is_judged_alone_too():
    def both(x):
        return {"intent_logits": x[:, :4] + 20, "vector": x[:, 4:]}

    dense, x = Headed(nn.Linear(8, 20), both), torch.randn(200, 8)
    model = copy.deepcopy(dense)
    assert tb.compare(model, dense, [x]).doubts == ()
    model.classifier.bias.data[0] += 1
    same = model(x)["intent_logits"].argmax(1) == dense(x)["intent_logits"].argmax(1)
    verdict = tb.compare(model, dense, [x])
    assert verdict.agreement > 0.99
    (doubt,) = verdict.doubts
    assert "'intent_logits', judged alone as classification" in doubt
    assert f"only {same.double().mean():.3f}" in doubt


def detections(objects, logits):
    """Ten queries of one image. An object is its query, its class and the left of its box."""
    scores, boxes = torch.full((1, 10, logits), -5.0), torch.full((1, 10, 4), 0.2)
    scores[..., 3:] = 0
    for query, kind, left in objects:
        scores[0, query, kind], boxes[0, query, 0] = 5, left + 0.1
    return {"logits": scores, "pred_boxes": boxes}


@pytest.mark.parametrize("logits", [3, 4], ids=["sigmoids", "softmax"])
@pytest.mark.parametrize(
    ("objects", "f1"),
    [
        ([(7, 0, 0.1), (3, 2, 0.6)], 1),
        ([(0, 0, 0.16), (1, 2, 0.6)], 1),  # an overlap of 14 / 26
        ([(0, 0, 0.17), (1, 2, 0.6)], 1 / 2),  # and of 13 / 27
        ([(0, 1, 0.1), (1, 2, 0.6)], 1 / 2),
        ([(0, 0, 0.1)], 2 / 3),
        ([(0, 0, 0.1), (1, 2, 0.6), (2, 2, 0.6)], 4 / 5),
        ([], 0),
    ],
)
def test_a_detector_is_judged_by_the_objects_that_it_finds(logits, objects, f1):
    model, dense = nn.Identity(), nn.Identity()
    dense.config = hf.PreTrainedConfig(num_labels=3)
    given = {model: objects, dense: [(0, 0, 0.1), (1, 2, 0.6)]}
    batches = [{"pixel_mask": torch.arange(30 * 3 * logits).view(1, 30, -1) < 9}] * 3
    verdict = tb.compare(model, dense, batches, forward=lambda m, _: detections(given[m], logits))
    assert (verdict.task, verdict.agreement_kind) == ("detection", "box-f1")
    assert verdict.agreement == pytest.approx(f1)
    assert "against the objects" in str(verdict)


def test_a_detector_of_transformers_is_compressed():
    sizes = {"image_size": [16, 16], "patch_size": 4, "num_detection_tokens": 5, "num_labels": 3}
    dense = hf.YolosForObjectDetection(hf.YolosConfig(initializer_range=0.1, **sizes, **TINY))
    batches = list(torch.randn(10, 8, 3, 16, 16))
    last = dense.eval().class_labels_classifier.layers[-1]
    last.bias.data[0] += 3
    report = tb.compress(model := copy.deepcopy(dense), 0.5, calibration=batches, effort="quick")
    assert report.task == "detection"
    assert 0 < report.agreement == tb.compare(model, dense, batches[-1:]).agreement
    last.bias.data[-1] += 99
    blind = tb.compare(noisy(dense), dense, batches)
    assert blind.agreement < 0.9
    assert "finds no object" in blind.doubts[-1]
