"""The tools on whole models. The simulated device is slow, so there they have one block."""

import copy
from typing import NamedTuple

import pytest
import tasks
import torch
from device import DEVICE, IS_SIMULATED, allowing_tf32, logged, only_simulated, without_float64
from helpers import unavailable
from reference import relative
from torch import nn
from transformers import AutoModelForImageClassification, BertConfig, BertForSequenceClassification

import torchbutterfly as tb
from torchbutterfly._calibration import offload

pytestmark = pytest.mark.filterwarnings("ignore:the (compressed|quantized) model")


class Case(NamedTuple):
    dense: nn.Module  # on the CPU, as its batches are
    batches: list[dict[str, torch.Tensor]]

    def model(self, device=DEVICE):
        return copy.deepcopy(self.dense).to(device)

    def first_batch(self, device=DEVICE):
        return {name: values.to(device) for name, values in self.batches[0].items()}

    @torch.no_grad()
    def logits(self, model):
        return model(**self.first_batch(next(model.parameters()).device)).logits.cpu()

    def error(self, model):
        return relative(self.logits(model), self.logits(self.dense))


def deit_tiny():
    try:
        folder = tasks.data_folder("deit-tiny")
        photos, _ = tasks.photos("calibration", 16 if IS_SIMULATED else 256, folder)
    except tasks.MissingData as missing:
        unavailable(str(missing))
    options = {"num_hidden_layers": 1} if IS_SIMULATED else {}
    model = AutoModelForImageClassification.from_pretrained(folder, use_kernels=False, **options)
    return Case(model.eval(), [{"pixel_values": x} for x in photos.split(len(photos) // 4)])


def padded_bert():
    """Its weights are random. No length is a multiple of 8, which fused attention would prefer."""
    config = BertConfig(
        vocab_size=100,
        hidden_size=64,
        num_hidden_layers=1 if IS_SIMULATED else 4,
        num_attention_heads=4,
        intermediate_size=128,
        num_labels=10,
        initializer_range=0.1,
    )
    batches = []
    for length in (13, 21, 17, 13, 21, 17):
        mask = torch.arange(length) < torch.randint(3, length + 1, (24, 1))
        tokens = torch.randint(1, 100, mask.shape) * mask
        batches.append({"input_ids": tokens, "attention_mask": mask.long()})
    return Case(BertForSequenceClassification(config).eval(), batches)


@pytest.fixture(scope="module", params=[deit_tiny, padded_bert])
def case(request):
    torch.manual_seed(0)
    return request.param()


@pytest.fixture(scope="module")
def compressed(case):
    """Nothing may wait on the device for later, and the user allows TF32."""
    model = case.model()
    with pytest.MonkeyPatch.context() as patch, allowing_tf32():
        patch.setattr(offload, "MEMORY_BYTES", 0)
        assert tb.compress(model, 0.5, calibration=case.batches, progress=False).layers
    assert devices_of(model) == {DEVICE}
    return model


def devices_of(model):
    return {values.device for values in (*model.parameters(), *model.buffers())}


def test_compress_does_as_well_as_on_the_cpu(case, compressed):
    twin = case.model("cpu")
    tb.compress(twin, 0.5, calibration=case.batches, progress=False)
    assert case.error(compressed) < 1.15 * case.error(twin)
    assert relative(case.logits(compressed), case.logits(copy.deepcopy(compressed).cpu())) < 1e-3


def test_compress_with_no_samples(case):
    models = case.model(), case.model("cpu")
    for model in models:
        tb.compress(model, 0.5, calibration=None, progress=False)
    assert relative(*map(case.logits, models)) < 1e-2


def test_shrink_and_bfloat16(case, compressed):
    model = copy.deepcopy(compressed)
    assert tb.shrink(model, case.first_batch()).narrowed
    assert relative(case.logits(model), case.logits(compressed)) < 1e-3
    with torch.autocast(DEVICE.type, torch.bfloat16):
        assert relative(case.logits(model), case.logits(compressed)) < 0.05


def test_quantize_is_judged_as_the_cpu_will_run_it(case, compressed):
    model = copy.deepcopy(compressed)
    tb.quantize(model, calibration=case.batches, progress=False)
    assert devices_of(model) == {DEVICE}
    here = tb.compare(model, compressed, case.batches[:1], progress=False)
    twins = (copy.deepcopy(each).cpu() for each in (model, compressed))
    on_the_cpu = tb.compare(*twins, case.batches[:1], progress=False)
    assert here.output_error == pytest.approx(on_the_cpu.output_error, rel=0.07)
    assert here.output_error < 0.15


@pytest.mark.parametrize("is_cast", [False, True])
def test_distill(case, is_cast):
    model = case.model()
    tb.compress(model, 0.3, calibration=None, progress=False)
    before = case.error(model)
    with torch.autocast(DEVICE.type, torch.bfloat16, enabled=is_cast):
        losses = tb.distill(model, case.model(), case.batches, epochs=2, progress=False)
    assert losses[1] < losses[0]
    assert case.error(model) < before


def test_gradients_and_a_step_of_training(case, compressed):
    models = copy.deepcopy(compressed), copy.deepcopy(compressed).cpu()
    moves = []
    for model, device in zip(models, (DEVICE, "cpu"), strict=True):
        start = torch.cat([values.detach().flatten() for values in model.parameters()])
        model(**case.first_batch(device)).logits.square().mean().backward()
        torch.optim.SGD(tb.param_groups(model, 0.1)).step()
        moves.append(torch.cat([values.flatten() for values in model.parameters()]) - start)
    assert relative(moves[0].cpu(), moves[1]) < 1e-2


@pytest.mark.parametrize("is_quantized", [False, True])
def test_files_and_decompress(case, compressed, tmp_path, is_quantized):
    model = copy.deepcopy(compressed)
    if is_quantized:
        tb.quantize(model, progress=False)
    tb.save(model, tmp_path / "model")
    again = tb.load(case.model(), tmp_path / "model")
    assert devices_of(again) == {DEVICE}
    assert torch.equal(case.logits(again), case.logits(model))
    assert relative(case.logits(tb.decompress(again)), case.logits(model)) < 1e-3
    assert devices_of(again) == {DEVICE}


def toy_block():
    block = nn.TransformerEncoderLayer(32, 2, 64, 0, batch_first=True)
    rows = torch.randn(10, 24, 30, 32) * 0.8 ** torch.arange(32)
    return nn.Sequential(block, nn.Linear(32, 45)).eval().to(DEVICE), list(rows.to(DEVICE))


@only_simulated
def test_a_goal_of_agreement_on_a_device_with_no_float64():
    model, batches = toy_block()
    with without_float64():
        report = tb.compress(model, min_agreement=0.9, calibration=batches, progress=False)
    assert report.layers
    assert report.agreement >= 0.9


@only_simulated
def test_how_often_compress_waits():
    model, batches = toy_block()
    with logged() as entries:
        tb.compress(model, 0.4, calibration=batches, progress=False)
    assert entries.count("wait") < 2000
