"""Pretrained models on their own test data. `make test-quality` runs the long fits."""

import copy
from types import SimpleNamespace

import classifier
import image_data
import onnxruntime
import pytest
import tasks
import torch
from compress_vit import monarch
from helpers import unavailable
from torch import nn

import torchbutterfly as tb

FASHION_ACCURACY = 0.8841  # of the dense model


def load(task):
    try:
        return task()
    except tasks.MissingData as missing:
        return unavailable(str(missing))


@pytest.fixture(scope="module")
def minilm():
    return load(tasks.minilm)


@pytest.fixture
def vit():
    return load(tasks.fashion_vit)


def fashion_accuracy(model):
    return classifier.accuracy(model, image_data.Split(*tasks.fashion_mnist("t10k")))


class ExportedEncoder(nn.Module):
    def __init__(self, model, example, path):
        super().__init__()
        axes = {name: {0: "batch", 1: "length"} for name in example}
        torch.onnx.export(model, (), path, kwargs=dict(example), dynamic_shapes=axes)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        self.session = onnxruntime.InferenceSession(path, options)

    def forward(self, **batch):
        states, *_ = self.session.run(None, {name: x.numpy() for name, x in batch.items()})
        return SimpleNamespace(last_hidden_state=torch.from_numpy(states))


def test_minilm_in_8_bits_and_fused_loses_nothing(minilm):
    model, batches = copy.deepcopy(minilm.model), minilm.batches(256)
    report = tb.quantize(model, calibration=batches, forward=minilm.forward, embeddings=True)
    assert report.model_bytes_after < 0.27 * report.model_bytes_before
    assert len(tb.fuse(model, batches[0], forward=minilm.forward).fused) == 6
    found = minilm.judge(model)
    assert found.loss < 0.1
    assert found.change > 0.998  # the cosine


def test_a_portable_half_of_minilm_in_onnx_runtime(minilm, tmp_path):
    """The best low rank for each layer's inputs leaves a cosine of 0.77, and loses 1.4 points."""
    model, batches = copy.deepcopy(minilm.model), minilm.batches(256)
    options = {"forward": minilm.forward, "include": minilm.include}
    tb.compress(model, 0.5, calibration=batches, portable=True, **options)
    assert tb.shrink(model, batches[0], forward=minilm.forward).narrowed
    assert classifier.size(model.encoder) < 0.51 * classifier.size(minilm.model.encoder)
    found = minilm.judge(ExportedEncoder(model, batches[0], tmp_path / "model.onnx"))
    assert found.loss < 1
    assert found.change > 0.88


def test_8_bits_with_no_samples_do_distilgpt2_little_harm():
    """Its last norm has a few large channels, which its tied head cannot round blind."""
    task = load(tasks.distilgpt2)
    dense, batches = copy.deepcopy(task.model), task.batches(4)
    report = tb.quantize(task.model, embeddings=True)
    assert sum(layer.name.startswith("transformer.h.") for layer in report.layers) == 24
    assert tb.compare(task.model, dense, batches, forward=task.forward).divergence < 0.015


def test_a_quarter_of_the_vit_with_no_calibration(vit):
    report = tb.compress(vit.model, keep=0.25, calibration=None)
    assert len(report.layers) == 36
    assert fashion_accuracy(vit.model) >= 0.87


@pytest.mark.quality
def test_one_epoch_of_training_restores_a_monarch_vit(vit):
    options = {"include": vit.include, "architecture": lambda _, layer: monarch(0.25, layer)}
    tb.compress(vit.model, 0.25, calibration=None, **options)
    assert fashion_accuracy(vit.model) >= 0.775
    classifier.train(vit.model, image_data.Split(*tasks.fashion_mnist("train")), epochs=1, lr=1e-4)
    assert fashion_accuracy(vit.model) >= FASHION_ACCURACY - 0.01


@pytest.mark.quality
def test_a_twentieth_of_the_vit_with_calibration(vit):
    tb.compress(vit.model, 0.05, calibration=vit.batches(1024), include=vit.include)
    assert fashion_accuracy(vit.model) >= 0.87


@pytest.mark.quality
def test_a_quarter_of_minilm_with_calibration(minilm):
    model = copy.deepcopy(minilm.model)
    options = {"forward": minilm.forward, "include": minilm.include}
    tb.compress(model, 0.25, calibration=minilm.batches(1024), **options)
    found = minilm.judge(model)
    assert found.score >= 85
    assert found.change >= 0.885


@pytest.mark.quality
def test_deit_tiny_is_as_good_as_the_shipped_settings_make_it_and_as_forecast(tmp_path):
    """On few photos, for time's sake."""
    task = load(tasks.deit_tiny)
    model = copy.deepcopy(task.model)
    options = {"calibration": task.batches(256), "include": task.include, "cache": tmp_path}
    (forecast,) = tb.estimate(model, keeps=[0.5], **options)
    report = tb.compress(model, 0.5, **options)
    photos, _ = tasks.photos("validation", 300, task.model.name_or_path)
    found = tb.compare(model, task.model, photos.split(10))
    assert found.divergence < 0.68
    assert forecast.agreement == pytest.approx(found.agreement, abs=0.07)
    assert forecast.model_params_after == pytest.approx(report.model_params_after, rel=0.01)
