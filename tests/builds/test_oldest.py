"""The sdist, built by clang, with the oldest release of each dependency that it admits."""

import importlib.metadata
import os
import sys

from helpers import KERNEL_TESTS, ROOT, TESTS_ON, clean_copy, run, tool
from packaging.requirements import Requirement

TORCH = "2.11.0"
# PyTorch 2.11 is published only as a CUDA build, whose libraries of 3 GB it loads and here never
# calls. So it borrows those of the second environment, and pip must not see that it needs any.
NEED_CUDA = "torch accelerate peft sentence-transformers"
THEIR_DEPENDENCIES = "filelock fsspec jinja2 networkx psutil setuptools sympy typing-extensions"
FOR_TESTS = "hypothesis onnx onnxruntime onnxscript pytest"

# What leans most on PyTorch's and the other libraries' interfaces.
SUBJECTS = """
architecture command_line compare compress files folders fuse matrix_free operators optimize
pytorch solving transformers
"""
TESTS = [
    *(f"tests/test_{subject}.py" for subject in SUBJECTS.split()),
    "tests/test_quantize.py::test_from_pretrained",
    "tests/test_examples.py::test_any_vit",
    *KERNEL_TESTS,
]


def oldest_releases():
    floors = {
        need.name: bound.version
        for need in map(Requirement, importlib.metadata.requires("torchbutterfly"))
        if need.marker is None
        or any(need.marker.evaluate({"extra": x}) for x in ("plot", "huggingface", "examples"))
        for bound in need.specifier
        if bound.operator == ">="
    }
    assert {"numpy", "transformers", "matplotlib"} < floors.keys()
    return {name: f"{name}=={version}" for name, version in (floors | {"torch": TORCH}).items()}


def test_the_oldest_dependencies(tmp_path):
    environment = tmp_path / "environment"
    run(tool(os.environ["OLDEST_CHECK_PYTHON"]), "-m", "venv", "--without-pip", environment)
    python = environment / "bin" / "python"
    (site,) = environment.glob("lib/python3*/site-packages")
    install = sys.executable, "-m", "pip", "--python", python, "install", "--no-compile"
    pins = oldest_releases()
    run(*install, "--no-deps", *(pins.pop(name, name) for name in NEED_CUDA.split()))
    run(*install, *pins.values(), *THEIR_DEPENDENCIES.split(), *FOR_TESTS.split())
    (cuda,) = ROOT.glob(".venv-second/lib/python3*/site-packages/nvidia")
    (site / "nvidia").symlink_to(cuda)

    source = clean_copy(tmp_path / "source")
    run(sys.executable, "-m", "build", "--no-isolation", "--sdist", "--outdir", tmp_path, source)
    (sdist,) = tmp_path.glob("*.tar.gz")
    compiler = {"CXX": tool("clang++"), "CXXFLAGS": "-O1", "CMAKE_BUILD_TYPE": "None"}
    run(*install, "--no-deps", "--no-build-isolation", "--no-cache-dir", sdist, **compiler)
    (binary,) = site.glob("torchbutterfly/_C*.so")
    assert b"clang version" in binary.read_bytes()
    assert "omp" not in run("readelf", "--dynamic", binary).stdout
    assert (binary.parent / "_built_for.txt").read_text().startswith(TORCH)

    tests = [source / test for test in TESTS]
    options = "-q", "--disable-warnings", "--tb=short"
    # That logger would complain that Triton, which only a GPU needs, was left out.
    variables = {"OMP_NUM_THREADS": "1", "TORCH_LOGS": "-torch.utils.flop_counter"}
    done = run(python, "-c", TESTS_ON, site, *options, *tests, cwd=tmp_path, **variables)
    assert " passed" in done.stdout
