"""The tests of `make test-gpu`, in a process of their own: a device cannot be taken away again."""

import sys
from pathlib import Path

import torch
from helpers import ROOT, run, tool

TESTS, TORCH = ROOT / "tests" / "gpu", Path(torch.__file__).parent


def test_on_the_simulated_device(tmp_path):
    library = tmp_path / "device.so"
    flags = "-std=c++20", "-shared", "-fPIC", f"-isystem{TORCH / 'include'}", f"-L{TORCH / 'lib'}"
    run(tool("g++"), *flags, TESTS / "simulated_device.cpp", "-ltorch_cpu", "-lc10", "-o", library)
    pytest = sys.executable, "-m", "pytest", "--tb=short", f"--confcutdir={TESTS}"
    run(*pytest, TESTS, cwd=ROOT, SIMULATED_DEVICE=str(library))


def test_with_no_gpu_the_check_says_so_and_fails():
    done = run(TESTS / "check.sh", check=False, PYTHON=sys.executable, CUDA_VISIBLE_DEVICES="")
    assert done.returncode == 1
    assert "finds no GPU" in done.stderr
