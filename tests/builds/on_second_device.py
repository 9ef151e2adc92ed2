"""Run by test_second_device.py, in a process of its own, as a device cannot be taken away again."""

import copy
import os

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torchbutterfly as tb

_setup_privateuseone_for_python_backend("other")
torch.ops.load_library(os.environ["SECOND_DEVICE"])
DEVICE = torch.device("other", 0)

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model's agreement")


def build():
    block = nn.TransformerEncoderLayer(32, 2, 64, 0, batch_first=True)
    return nn.Sequential(block, nn.Linear(32, 45)).eval()


def batches(device=DEVICE):
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(10, 24, 30, 32, generator=generator) * 0.8 ** torch.arange(32)
    return list(rows.to(device))


def devices_of(model):
    return {values.device for values in (*model.parameters(), *model.buffers())}


def test_the_device_refuses_what_a_real_one_would():
    with pytest.raises(RuntimeError, match="two devices"):
        torch.ones(2, device=DEVICE) + torch.ones(2)
    with pytest.raises(TypeError, match="no float64"):
        torch.ones(2, device=DEVICE).double()


@pytest.mark.parametrize(
    "options", [{"keep": 0.4}, {"keep": 0.4, "logits": False}, {"min_agreement": 0.9}]
)
def test_compress_does_as_well_as_on_the_cpu(options):
    dense, errors = build(), []
    for device in (torch.device("cpu"), DEVICE):
        model = copy.deepcopy(dense).to(device)
        given = None if options == {"keep": 0.4} else batches(device)
        assert tb.compress(model, calibration=given, **options).layers
        assert devices_of(model) == {device}
        reference = copy.deepcopy(dense).to(device)
        errors.append(tb.compare(model, reference, batches(device)[:1]).output_error)
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_distill_and_training():
    model = build().to(DEVICE)
    dense = copy.deepcopy(model)
    tb.compress(model, 0.3, calibration=None)
    first, second = tb.distill(model, dense, batches("cpu"), epochs=2, lr=0.02)
    assert second < first
    twin = copy.deepcopy(model).cpu()
    for each, x in ((model, batches()[0]), (twin, batches("cpu")[0])):
        each.zero_grad()
        each(x).square().mean().backward()
        torch.optim.SGD(tb.param_groups(each, 0.1), foreach=False).step()
    assert_close(model.state_dict(), twin.state_dict(), check_device=False)


@pytest.mark.parametrize("is_quantized", [False, True])
def test_save_load_and_decompress(tmp_path, is_quantized):
    model, x = build().to(DEVICE), batches()[0]
    tb.compress(model, 0.6, calibration=batches()[:3])
    if is_quantized:
        assert tb.quantize(model, calibration=batches()[:3]).agreement > 0.99
    tb.save(model, tmp_path / "model")
    again = tb.load(build().to(DEVICE), tmp_path / "model")
    assert devices_of(again) == devices_of(model) == {DEVICE}
    assert torch.equal(again(x).cpu(), model(x).cpu())
    assert_close(tb.decompress(again)(x).cpu(), model(x).cpu(), atol=1e-4, rtol=1e-4)
    assert devices_of(again) == {DEVICE}


def test_matrices():
    matrix, chain = torch.randn(30, 30), tb.Architecture.square_dyadic(32)
    found = tb.factorize(matrix.to(DEVICE), chain, input_cov=torch.ones(30, device=DEVICE))
    assert found.device == found.rows.device == DEVICE
    expected = tb.certify(matrix, tb.factorize(matrix, chain)).error
    assert tb.certify(matrix.to(DEVICE), found).error == pytest.approx(expected, rel=1e-4)
