"""The quick tests, with the oldest release of each dependency that the package admits."""

import importlib.metadata
import sys

import torch
from helpers import ROOT, run
from packaging.requirements import Requirement
from packaging.version import Version

QUICK = "architecture command_line compare files folders matrix_free solving transformers"


def test_the_oldest_dependencies(tmp_path):
    floors = {
        need.name: bound.version
        for need in map(Requirement, importlib.metadata.requires("torchbutterfly"))
        if need.marker is None
        or any(need.marker.evaluate({"extra": x}) for x in ("plot", "huggingface", "examples"))
        for bound in need.specifier
        if bound.operator == ">="
    }
    assert {"numpy", "transformers", "matplotlib"} < floors.keys()
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path)
    oldest = tmp_path / "bin" / "python"
    pins = [f"{name}=={version}" for name, version in floors.items()]
    pins += [
        f"torch=={Version(torch.__version__).public}",
        "accelerate",
        "hypothesis",
        "peft",
        "pytest",
    ]
    run(sys.executable, "-m", "pip", "--python", oldest, "install", "--no-compile", *pins)
    tests = [f"tests/test_{name}.py" for name in QUICK.split()]
    tests += [
        "tests/test_quantize.py::test_from_pretrained",
        "tests/test_examples.py::test_any_vit",
    ]
    run(oldest, "-m", "pytest", "-q", "--disable-warnings", *tests, cwd=ROOT, PYTHONPATH=str(ROOT))
