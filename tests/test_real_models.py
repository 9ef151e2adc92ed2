"""Pretrained models on their own test data."""

import copy

import classifier
import image_data
import pytest
import tasks
from compress_vit import monarch
from helpers import unavailable

import torchbutterfly as tb
from torchbutterfly._compress.calibration import settings


@pytest.fixture(autouse=True)
def few_sweeps(monkeypatch):
    """For time's sake. The benchmark shows the full quality."""
    monkeypatch.setattr(settings, "SWEEPS", (8, 8))


def load(task):
    try:
        return task()
    except tasks.MissingData as missing:
        return unavailable(str(missing))


@pytest.fixture(scope="module")
def vit():
    return load(tasks.fashion_vit)


def test_a_quarter_of_the_vit_with_no_calibration(vit):
    model = copy.deepcopy(vit.model)
    report = tb.compress(model, keep=0.25)
    assert len(report.layers) == 36
    assert vit.score(model)[0] >= 87


def test_one_epoch_of_training_restores_a_monarch_vit(vit):
    model = copy.deepcopy(vit.model)
    tb.compress(
        model, 0.25, include=vit.include, architecture=lambda _, layer: monarch(0.25, layer)
    )
    assert vit.score(model)[0] == pytest.approx(79, abs=1.5)
    classifier.train(model, image_data.Split(*tasks.fashion_mnist("train")), epochs=1, lr=1e-4)
    assert vit.score(model)[0] >= 88.41 - 1


def test_a_twentieth_of_the_vit_with_calibration(vit):
    model = copy.deepcopy(vit.model)
    tb.compress(model, 0.05, calibration=vit.batches(1024), include=vit.include)
    assert vit.score(model)[0] >= 87


def test_a_quarter_of_minilm_with_calibration():
    task = load(tasks.minilm)
    options = {"forward": task.forward, "include": task.include}
    tb.compress(task.model, 0.25, calibration=task.batches(1024), **options)
    spearman, cosine = task.score(task.model)
    assert spearman >= 85
    assert cosine >= 0.85
