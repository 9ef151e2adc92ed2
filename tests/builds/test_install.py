"""Ways to install, each used from outside the checkout.

`make test-second` takes the git route, and `make test-oldest` that of the sdist.
"""

import json
import sys
import zipfile

import numpy as np
import pytest
import torch
from helpers import ROOT, clean_copy, python, run

MAIN_JOB = """
import sys, torch, torchbutterfly as tb
assert tb.__file__.startswith(sys.argv[1])
print(len(tb.compress(torch.nn.Sequential(torch.nn.Linear(64, 64)), 0.25, calibration=None).layers))
"""


@pytest.fixture
def source(tmp_path):
    return clean_copy(tmp_path / "source")


@pytest.mark.parametrize("feature", [None, "inprocess-build-deps", "venv-isolation"])
def test_an_isolated_build_finds_the_users_pytorch(source, feature):
    flags = [f"--use-feature={feature}"] if feature else []
    flags += ["--dry-run", "--no-deps", "--quiet", "--report", "-"]
    done = run(sys.executable, "-m", "pip", "install", *flags, source)
    required = json.loads(done.stdout)["install"][0]["metadata"]["requires_dist"]
    assert "torch=={}.{}.*".format(*torch.__version__.split(".")) in required


def test_the_wheel_is_manylinux_and_needs_no_compiler(source, tmp_path):
    run("make", "wheel", f"DIST={tmp_path}", cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    release = "{}.{}".format(*torch.__version__.split("."))
    assert f"+torch{release}-" in wheel.name
    assert "-manylinux_" in wheel.name
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        (metadata,) = (archive.read(name) for name in names if name.endswith("METADATA"))
    assert f"torch=={release}.*" in metadata.decode()
    assert "torchbutterfly/py.typed" in names
    assert len([name for name in names if ".so" in name]) == 1  # no second OpenMP, nor PyTorch

    site = tmp_path / "site"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    outside = {"cwd": tmp_path, "PYTHONPATH": str(site), "PATH": ""}
    assert python(MAIN_JOB, site, **outside).stdout == "1\n"
    from_the_clone = python(MAIN_JOB, "", cwd=source, PYTHONPATH=str(site))
    assert from_the_clone.stdout == "1\n"
    np.save(tmp_path / "ones.npy", np.ones((16, 16)))
    done = run(site / "bin" / "torchbutterfly", "factorize", "ones.npy", "out", "--json", **outside)
    assert json.loads(done.stdout)["relative_error"] < 1e-12


def test_windows_is_pointed_to_wsl():
    code = "import runpy, setuptools.command.build_ext, sys; sys.platform = 'win32';"
    code += "runpy.run_path('setup.py')"
    done = python(code, cwd=ROOT, check=False)
    assert done.returncode == 1
    assert "WSL" in done.stderr.splitlines()[-1]
