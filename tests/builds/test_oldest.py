"""The quick tests, with the oldest release of each dependency that the package admits."""

import importlib.metadata
import sys

from helpers import ROOT, python, run
from packaging.requirements import Requirement
from packaging.version import Version

QUICK = "architecture command_line compare files folders matrix_free solving transformers"
SHOW = "import sys, importlib.metadata as m; print(*map(m.version, sys.argv[1:]))"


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
    pins = [f"{name}=={version}" for name, version in floors.items()]
    run(sys.executable, "-m", "pip", "install", "--no-compile", "--target", tmp_path, *pins)
    found = python(SHOW, *floors, PYTHONPATH=str(tmp_path)).stdout.split()
    assert list(map(Version, found)) == list(map(Version, floors.values()))
    tests = [f"tests/test_{name}.py" for name in QUICK.split()]
    tests += [
        "tests/test_quantize.py::test_from_pretrained",
        "tests/test_examples.py::test_any_vit",
    ]
    # A newer release's plugin for pytest would be looked for in the older one.
    variables = {"PYTHONPATH": str(tmp_path), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    run(sys.executable, "-m", "pytest", "-q", "--tb=short", *tests, cwd=ROOT, **variables)
