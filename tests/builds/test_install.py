"""Ways to install, each used from outside the checkout. `make test-second` takes the git route."""

import json
import shutil
import sys
import zipfile

import numpy as np
import pytest
import torch
from helpers import KERNEL_TESTS, ROOT, TESTS_ON, python, run, tool

# A build that only has to work takes half the time without optimization.
UNOPTIMIZED = {"CMAKE_BUILD_TYPE": "None"}

OLD_ASSEMBLER = """#!/bin/sh
for source; do :; done
! grep -q vpdpbusd "$source" && exec {} "$@"
"""
MAIN_JOB = """
import sys, torch, torchbutterfly as tb
assert tb.__file__.startswith(sys.argv[1])
print(len(tb.compress(torch.nn.Sequential(torch.nn.Linear(64, 64)), 0.25, calibration=None).layers))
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


def installed(wheel, site):
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    return {"cwd": site.parent, "PYTHONPATH": str(site)}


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
    outside = installed(wheel, site) | {"PATH": ""}
    assert python(MAIN_JOB, site, **outside).stdout == "1\n"
    from_the_clone = python(MAIN_JOB, "", cwd=source, PYTHONPATH=str(site))
    assert from_the_clone.stdout == "1\n"
    np.save(tmp_path / "ones.npy", np.ones((16, 16)))
    done = run(site / "bin" / "torchbutterfly", "factorize", "ones.npy", "out", "--json", **outside)
    assert json.loads(done.stdout)["relative_error"] < 1e-12


def test_an_sdist_built_by_clang_passes_the_kernels_tests(source, tmp_path):
    build = sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source
    run(*build, CXX=tool("clang++"), CXXFLAGS="-O1", **UNOPTIMIZED)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    outside = installed(wheel, site)
    (binary,) = site.glob("torchbutterfly/_C*.so")
    assert b"clang version" in binary.read_bytes()
    assert "omp" not in run("readelf", "--dynamic", binary).stdout
    tests = [ROOT / test for test in KERNEL_TESTS]
    assert " passed" in python(TESTS_ON, site, "-xk", "not opcheck", *tests, **outside).stdout


def test_a_libtorch_program_with_an_assembler_that_lacks_vnni(tmp_path):
    """As binutils 2.35 does, in part."""
    (tmp_path / "as").write_text(OLD_ASSEMBLER.format(tool("as")))
    (tmp_path / "as").chmod(0o755)
    options = f"-DPython_EXECUTABLE={sys.executable}", f"-DCMAKE_CXX_FLAGS=-B{tmp_path}"
    options += ("-DTORCHBUTTERFLY_ONLY=avx2",)
    example, build = ROOT / "examples" / "cpp", tmp_path / "build"
    done = run(tool("cmake"), "-S", example, "-B", build, *options, **UNOPTIMIZED)
    assert "ASSEMBLES_AVX_VNNI - Failed" in done.stdout
    run("cmake", "--build", build, "--parallel", "2")
    assert run(build / "hadamard").stdout.startswith("8 factors, relative error")


def test_windows_is_pointed_to_wsl():
    code = "import runpy, setuptools.command.build_ext, sys; sys.platform = 'win32';"
    code += "runpy.run_path('setup.py')"
    done = python(code, cwd=ROOT, check=False)
    assert done.returncode == 1
    assert "WSL" in done.stderr.splitlines()[-1]
