"""What must hold for any library's model once it is compressed."""

import copy

import torch
from helpers import converted, operators_called
from torch import nn
from torch.testing import assert_close

import torchbutterfly as tb


def check_drop_in(model, batch, forward, folder, calibrate, keep=0.2):
    """It runs on the kernel, equals its dense form, trains, and saves."""
    model.eval()
    fresh = copy.deepcopy(model)
    layers = {
        name
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear | nn.Conv2d) or type(module).__name__ == "Conv1D"
    }
    options = (
        {"calibration": [batch] * 2, "forward": forward} if calibrate else {"calibration": None}
    )
    report = tb.compress(model, keep, **options)
    assert layers <= {*converted(model), *report.skipped}
    assert len(report.layers) >= 3
    assert report.params_after <= keep * report.params_before

    with torch.no_grad(), operators_called() as names:
        output = forward(model, batch)
    calls = sum(map(names.count, ("torchbutterfly::multiply", "torchbutterfly::multiply_planes")))
    assert calls >= len(report.layers)
    assert "aten::eye" not in names  # no dense matrix is built
    restored = tb.decompress(copy.deepcopy(model))
    assert {k: v.shape for k, v in restored.state_dict().items()} == {
        k: v.shape for k, v in fresh.state_dict().items()
    }
    assert_close(output, forward(restored, batch), atol=1e-4, rtol=1e-3)

    tb.save(model, folder / "model.safetensors")
    with torch.no_grad():
        assert torch.equal(forward(tb.load(fresh, folder / "model.safetensors"), batch), output)

    forward(model.train(), batch).square().sum().backward()
    assert all(model.get_submodule(name).factor_0.grad is not None for name in converted(model))


def check_shrunk(model, batch, other, forward, folder):
    """Shrinks it. It must compute the same, and be stored as it was. Returns the account."""
    whole, dense = copy.deepcopy(model), tb.decompress(copy.deepcopy(model))
    found = tb.shrink(model, batch, forward=forward)
    assert found.output_error < 1e-4
    for name, (before, after) in found.narrowed.items():
        assert whole.get_submodule(name).weight.shape == before
        assert model.get_submodule(name).weight.shape == after != before
    expected = forward(dense, other)
    assert_close(forward(model, other), expected, atol=1e-4, rtol=1e-3)

    assert_close(model.state_dict(), whole.state_dict(), atol=0, rtol=0)
    tb.save(model, folder / "shrunk")
    opened = tb.load(copy.deepcopy(dense), folder / "shrunk")
    assert torch.equal(forward(opened, other), forward(whole, other))
    restored = tb.decompress(copy.deepcopy(model))
    assert_close(restored.state_dict(), dense.state_dict(), atol=0, rtol=0)
    assert torch.equal(forward(restored, other), expected)

    for each in (model, whole):
        each.zero_grad()
        forward(each, other).sin().sum().backward()
    for name in found.narrowed:
        gradients = (each.get_submodule(name).factor_0.grad for each in (model, whole))
        assert_close(*gradients, atol=1e-4, rtol=1e-2)
    return found
