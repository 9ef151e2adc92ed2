"""A tool works without TF32, and times its verdict as the user runs the model."""

import torch
from device import DEVICE, allowing_tf32
from torch import nn

import torchbutterfly as tb


def test_calibration_keeps_all_digits_and_the_timing_does_not():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 64)).to(DEVICE)
    matrix, is_exact = torch.randn(256, 256), []
    there, square = matrix.to(DEVICE), matrix @ matrix

    def forward(model, batch):
        is_exact.append(bool(((there @ there).cpu() - square).norm() < 1e-5 * square.norm()))
        return model(batch.to(DEVICE))

    with allowing_tf32():
        tb.quantize(model, calibration=list(torch.randn(10, 16, 64)), forward=forward)
        is_exact_for_the_user = bool(((there @ there).cpu() - square).norm() < 1e-5 * square.norm())
    assert is_exact[0]
    assert is_exact[-1] == is_exact_for_the_user
