"""Pretrained models on their own test data."""

import copy

import classifier
import image_data
import pytest
import tasks
from compress_vit import monarch
from helpers import unavailable

import torchbutterfly as tb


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
    report = tb.compress(model, keep=0.25, calibration=None)
    assert len(report.layers) == 36
    assert vit.judge(model).score >= 87


def test_one_epoch_of_training_restores_a_monarch_vit(vit):
    model = copy.deepcopy(vit.model)
    tb.compress(
        model,
        0.25,
        calibration=None,
        include=vit.include,
        architecture=lambda _, layer: monarch(0.25, layer),
    )
    assert vit.judge(model).score >= 77.5
    classifier.train(model, image_data.Split(*tasks.fashion_mnist("train")), epochs=1, lr=1e-4)
    assert vit.judge(model).score >= 88.41 - 1


def test_a_twentieth_of_the_vit_with_calibration(vit):
    model = copy.deepcopy(vit.model)
    tb.compress(model, 0.05, calibration=vit.batches(1024), include=vit.include)
    assert vit.judge(model).score >= 87


def test_a_quarter_of_minilm_with_calibration():
    task = load(tasks.minilm)
    options = {"forward": task.forward, "include": task.include}
    tb.compress(task.model, 0.25, calibration=task.batches(1024), **options)
    spearman, cosine, *_ = task.judge(task.model)
    assert spearman >= 85
    assert cosine >= 0.885


def test_8_bits_with_no_samples_do_distilgpt2_little_harm():
    """Its last norm has a few large channels, which its tied head cannot round blind."""
    task = load(tasks.distilgpt2)
    dense, batches = copy.deepcopy(task.model), task.batches(4)
    report = tb.quantize(task.model, embeddings=True)
    assert sum(layer.name.startswith("transformer.h.") for layer in report.layers) == 24
    assert tb.compare(task.model, dense, batches, forward=task.forward).divergence < 0.015


def test_deit_tiny_is_as_good_as_the_shipped_settings_make_it_and_as_forecast(tmp_path):
    """On few photos, for time's sake."""
    task = load(lambda: tasks.deit_tiny(scored=300))
    model = copy.deepcopy(task.model)
    options = {"calibration": task.batches(256), "include": task.include, "cache": tmp_path}
    (forecast,) = tb.estimate(model, keeps=[0.5], **options)
    report = tb.compress(model, 0.5, **options)
    found = tb.compare(
        model, task.model, tasks.photos("validation", 300, task.model.name_or_path)[0].split(10)
    )
    assert found.divergence < 0.68
    assert forecast.agreement == pytest.approx(found.agreement, abs=0.07)
    assert forecast.model_params_after == pytest.approx(report.model_params_after, rel=0.01)
