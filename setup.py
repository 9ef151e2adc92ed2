"""Builds the C++ module with CMake, against the PyTorch that the user already has."""

import json
import os
import re
import shutil
import subprocess
import sys
import zlib
from pathlib import Path
from typing import NamedTuple

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
OLDEST_TORCH = (2, 11)
OLDEST_TOOLS = {"cmake": (3, 22), "ninja": (1, 10)}
DEPENDENCIES = ["numpy>=1.26", "safetensors>=0.8", "tqdm>=4.66"]

# Reads the version from its file, because importing torch takes seconds.
PROBE = """
import importlib.util, json, os, runpy
folder = importlib.util.find_spec("torch").submodule_search_locations[0]
print(json.dumps([folder, runpy.run_path(os.path.join(folder, "version.py"))["__version__"]]))
"""


class Torch(NamedTuple):
    folder: str
    version: str

    @property
    def minor(self) -> tuple[int, int]:
        major, minor = self.version.split(".")[:2]
        return int(major), int(minor)


def calling_python() -> str | None:
    """If this is a virtual environment that pip made for the build: the Python that runs pip."""
    if not Path(sys.prefix).name.startswith("pip-build-env-"):
        return None
    settings = Path(sys.prefix, "pyvenv.cfg").read_text(encoding="utf-8")
    maker = re.search(r"^command = (.*?) -m venv", settings, re.MULTILINE)  # from Python 3.11 on
    if maker is None or not Path(maker[1]).is_file():
        sys.exit(
            "This build is isolated, and cannot find the PyTorch that you have. Type\n"
            "    pip install torch setuptools cmake ninja\n"
            "and then repeat your command with --no-build-isolation."
        )
    return maker[1]


def find_torch() -> Torch | None:
    """The user's PyTorch if there is one, else the build environment's."""
    # pip's other ways to isolate a build go through environment variables; -E looks past them.
    for python in ([calling_python() or sys.executable, "-E"], [sys.executable]):
        probe = subprocess.run([*python, "-c", PROBE], capture_output=True, text=True, check=False)
        if probe.returncode == 0:
            return Torch(*json.loads(probe.stdout.splitlines()[-1]))
    return None


def works(tool: str, oldest: tuple[int, int]) -> bool:
    """Being on the PATH is not enough: isolation breaks a tool that pip installed."""
    if shutil.which(tool) is None:
        return False
    answer = subprocess.run([tool, "--version"], capture_output=True, text=True, check=False)
    version = re.search(r"(\d+)\.(\d+)", answer.stdout)
    return version is not None and (int(version[1]), int(version[2])) >= oldest


class BuildWithCMake(build_ext):
    def run(self) -> None:
        if TORCH is None:
            sys.exit("PyTorch is needed to build torchbutterfly: install it first.")
        (extension,) = self.extensions
        package = Path(self.get_ext_fullpath(extension.name)).resolve().parent
        # Kept between runs, so that a second build is incremental. CMake cannot follow a move.
        places = zlib.crc32(os.fsencode(f"{ROOT} {sys.executable} {TORCH.folder}"))
        folder = ROOT / "build" / f"torch-{TORCH.version}-{places:08x}"
        configure = [
            *("cmake", "-S", str(ROOT), "-B", str(folder), "-G", "Ninja"),
            "-DTORCHBUTTERFLY_PYTHON=ON",
            f"-DTORCHBUTTERFLY_WERROR={os.environ.get('TORCHBUTTERFLY_WERROR', 'OFF')}",
            f"-DPython_EXECUTABLE={sys.executable}",
            f"-DTORCH_ROOT={TORCH.folder}",
            f"-DCMAKE_MAKE_PROGRAM={shutil.which('ninja')}",
        ]
        jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL", str(min(os.cpu_count() or 1, 8)))
        subprocess.run(configure, check=True)
        subprocess.run(["cmake", "--build", str(folder), "--parallel", jobs], check=True)
        subprocess.run(["cmake", "--install", str(folder), "--prefix", str(package)], check=True)
        (package / "_built_for.txt").write_text(TORCH.version, encoding="utf-8")


if sys.platform == "win32":
    sys.exit(
        "torchbutterfly does not build on Windows itself. Install it under WSL, which runs Linux "
        "there: https://learn.microsoft.com/windows/wsl/install"
    )
TORCH = find_torch()
OLDEST = "{}.{}".format(*OLDEST_TORCH)
if TORCH is not None and TORCH.minor < OLDEST_TORCH:
    sys.exit(f"torchbutterfly needs PyTorch {OLDEST} or later, found {TORCH.version}: upgrade it.")

# The binary holds for one minor release of PyTorch.
torch_requirement = f"torch>={OLDEST}" if TORCH is None else "torch=={}.{}.*".format(*TORCH.minor)
tools = [tool for tool, oldest in OLDEST_TOOLS.items() if not works(tool, oldest)]

# A wheel for others has that release in its file's name too.
is_tagged = TORCH is not None and "TORCHBUTTERFLY_TAG_WHEEL" in os.environ
options = {"egg_info": {"tag_build": "+torch{}.{}".format(*TORCH.minor)}} if is_tagged else {}

setup(
    options=options,
    ext_modules=[Extension("torchbutterfly._C", sources=[])],
    cmdclass={"build_ext": BuildWithCMake},
    setup_requires=tools + ([torch_requirement] if TORCH is None else []),
    install_requires=[torch_requirement, *DEPENDENCIES],
)
