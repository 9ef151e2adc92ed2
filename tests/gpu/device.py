"""The device under test: the GPU, or the simulated one whose library SIMULATED_DEVICE names."""

import os
from contextlib import contextmanager

import pytest
import torch
from torch.utils import backend_registration

IS_SIMULATED = "SIMULATED_DEVICE" in os.environ
only_simulated = pytest.mark.skipif(not IS_SIMULATED, reason="it reads the simulated device's log")

if IS_SIMULATED:
    backend_registration._setup_privateuseone_for_python_backend("other")
    torch.other.get_amp_supported_dtype = lambda: [torch.bfloat16, torch.half]
    torch.ops.load_library(os.environ["SIMULATED_DEVICE"])
    DEVICE = torch.device("other", 0)
elif torch.cuda.is_available():
    DEVICE = torch.device("cuda", 0)
else:
    pytest.exit(f"PyTorch {torch.__version__} finds no GPU", returncode=1)


def on_device(values):
    if isinstance(values, list | tuple):
        return [on_device(each) for each in values]
    return None if values is None else values.to(DEVICE)


@contextmanager
def allowing_tf32():
    settings = torch.backends.cuda.matmul
    before, settings.fp32_precision = settings.fp32_precision, "tf32"
    try:
        yield
    finally:
        settings.fp32_precision = before


@contextmanager
def logged():
    """Afterwards the list has the name of each operator, and "wait" for each wait."""
    entries = []
    torch.ops.simulated.take_log()
    yield entries
    entries += torch.ops.simulated.take_log()


@contextmanager
def without_float64():
    torch.ops.simulated.set_float64(False)
    try:
        yield
    finally:
        torch.ops.simulated.set_float64(True)
