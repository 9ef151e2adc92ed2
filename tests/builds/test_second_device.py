"""The whole library on a device that is not the CPU."""

import sys
from pathlib import Path

import torch
from helpers import ROOT, run, tool

HERE, TORCH = Path(__file__).parent, Path(torch.__file__).parent


def test_on_a_second_device(tmp_path):
    library = tmp_path / "device.so"
    flags = "-std=c++20", "-shared", "-fPIC", f"-isystem{TORCH / 'include'}", f"-L{TORCH / 'lib'}"
    run(tool("g++"), *flags, HERE / "second_device.cpp", "-ltorch_cpu", "-lc10", "-o", library)
    tests = HERE / "on_second_device.py"
    run(sys.executable, "-m", "pytest", "--tb=short", tests, cwd=ROOT, SECOND_DEVICE=str(library))
