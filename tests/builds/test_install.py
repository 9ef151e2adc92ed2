"""Ways to install, each used from outside the checkout. `make test-second` takes the git route."""

import json
import shutil
import sys
import zipfile

import numpy as np
import pytest
import torch
from helpers import ROOT, python, run, tool

# These builds only have to work, and take half the time without optimization.
UNOPTIMIZED = {"CMAKE_BUILD_TYPE": "None"}

MAIN_JOB = """
import sys, torch, torchbutterfly as tb
assert tb.__file__.startswith(sys.argv[1])
print(len(tb.compress(torch.nn.Sequential(torch.nn.Linear(64, 64)), 0.25).layers))
"""


@pytest.fixture
def source(tmp_path):
    unwanted = shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info", "_built_for.txt")
    return shutil.copytree(ROOT, tmp_path / "source", ignore=unwanted)


@pytest.mark.parametrize("feature", [None, "inprocess-build-deps", "venv-isolation"])
def test_an_isolated_build_finds_the_users_pytorch(source, feature):
    flags = [f"--use-feature={feature}"] if feature else []
    flags += ["--dry-run", "--no-deps", "--quiet", "--report", "-"]
    done = run(sys.executable, "-m", "pip", "install", *flags, source)
    required = json.loads(done.stdout)["install"][0]["metadata"]["requires_dist"]
    assert "torch=={}.{}.*".format(*torch.__version__.split(".")) in required


def test_from_an_sdist_through_a_wheel(source, tmp_path):
    run(
        sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source, **UNOPTIMIZED
    )
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert "torchbutterfly/py.typed" in archive.namelist()
        (metadata,) = (
            archive.read(name) for name in archive.namelist() if name.endswith("METADATA")
        )
    assert "torch=={}.{}.*".format(*torch.__version__.split(".")) in metadata.decode()

    site = tmp_path / "site"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    outside = {"cwd": tmp_path, "PYTHONPATH": str(site)}
    assert python(MAIN_JOB, site, **outside).stdout == "1\n"
    from_the_clone = python(MAIN_JOB, "", cwd=source, PYTHONPATH=str(site))
    assert from_the_clone.stdout == "1\n"
    np.save(tmp_path / "ones.npy", np.ones((16, 16)))
    done = run(site / "bin" / "torchbutterfly", "factorize", "ones.npy", "out", "--json", **outside)
    assert json.loads(done.stdout)["relative_error"] < 1e-12


def test_a_libtorch_program(tmp_path):
    interpreter = f"-DPython_EXECUTABLE={sys.executable}"
    run(tool("cmake"), "-S", ROOT / "examples" / "cpp", "-B", tmp_path, interpreter, **UNOPTIMIZED)
    run("cmake", "--build", tmp_path, "--parallel", "2")
    assert run(tmp_path / "hadamard").stdout.startswith("8 factors, relative error")
