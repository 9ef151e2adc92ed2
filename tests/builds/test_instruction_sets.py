"""The kernels on older processors, on ARM, and under the sanitizers."""

import sys
from pathlib import Path

import pytest
import torch
from helpers import KERNEL_TESTS, ROOT, TESTS_ON, clean_copy, python, run, tool

import torchbutterfly as tb

LEVELS = {"baseline": "default", "avx2": "avx2", "avx512": "avx512"}
ACTIVE = tb.build_info()["instruction_set"]
SHOW_LEVEL = "import torchbutterfly as tb; print(tb.build_info()['instruction_set'])"


# The ordinary tests run the highest.
@pytest.mark.parametrize(
    "level", list(LEVELS)[: list(LEVELS).index(ACTIVE)] if ACTIVE in LEVELS else []
)
def test_the_lower_levels_of_this_processor(level):
    variables = {"ATEN_CPU_CAPABILITY": LEVELS[level]}
    assert python(SHOW_LEVEL, **variables).stdout.split() == [level]
    run(sys.executable, "-m", "pytest", "-xk", "not opcheck", *KERNEL_TESTS, cwd=ROOT, **variables)


def build_check(compiler, program, *flags):
    parts = "architecture/architecture architecture/pattern support/memory support/interrupt"
    parts += " factorize/cpu/kernels factorize/cpu/truncate simd/dot_product"
    sources = [ROOT / "csrc" / f"{part}.cpp" for part in parts.split()]
    sources += [
        *(ROOT / "csrc/multiply/cpu").glob("*.cpp"),
        *(ROOT / "csrc/fuse/cpu").glob("*.cpp"),
        ROOT / "tests/builds/check_kernels.cpp",
    ]
    includes = f"-I{ROOT / 'csrc'}", f"-isystem{Path(torch.__file__).parent / 'include'}"
    common = (
        "-std=c++20",
        "-O1",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-Wno-psabi",
        "-DCPU_CAPABILITY=DEFAULT",
    )
    run(tool(compiler), *common, *flags, *includes, *sources, "-o", program)
    return program


def test_neon_under_qemu(tmp_path):
    program = build_check("aarch64-linux-gnu-g++", tmp_path / "check", "-static", "-DTRIALS=60")
    endings = {"cortex-a53": "", "cortex-a76": ", with a dot product"}
    endings["max,sve=off"] = ", with a dot product and a matrix product"
    for processor, ending in endings.items():
        done = run(tool("qemu-aarch64"), "-cpu", processor, program)
        assert done.stdout == f"right on 4 lanes{ending}\n"


WITHOUT_AVX = """
import torch, torchbutterfly as tb
matrix = tb.transforms.hadamard(32).to_dense()
layer = tb.ButterflyLinear.from_matrix(tb.factorize(matrix, tb.Architecture.square_dyadic(32)))
output = layer(torch.eye(32))
output.sum().backward()
print(tb.build_info()["instruction_set"], bool((output - matrix).abs().max() < 1e-4))
"""


def test_a_processor_with_no_avx():
    emulated = tool("qemu-x86_64"), "-cpu", "Nehalem", sys.executable, "-c", WITHOUT_AVX
    done = run(*emulated, OPENBLAS_CORETYPE="Nehalem")  # the environment may name the host's
    assert done.stdout.split() == ["baseline", "True"]


def test_under_the_sanitizers(tmp_path):
    source = clean_copy(tmp_path / "source")
    package = source / "torchbutterfly"
    options = (
        "-DTORCHBUTTERFLY_PYTHON=ON",
        "-DTORCHBUTTERFLY_SANITIZE=ON",
        f"-DTORCHBUTTERFLY_ONLY={ACTIVE if ACTIVE in LEVELS else 'baseline'}",
        "-DCMAKE_BUILD_TYPE=None",
        f"-DPython_EXECUTABLE={sys.executable}",
    )
    run(tool("cmake"), "-S", ROOT, "-B", tmp_path / "build", "-G", "Ninja", *options)
    run("cmake", "--build", tmp_path / "build", "--parallel", "2")
    run("cmake", "--install", tmp_path / "build", "--prefix", package)
    (package / "_built_for.txt").write_text(torch.__version__)  # as setup.py does
    libraries = [
        run("g++", f"-print-file-name={name}").stdout.strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    variables = {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONPATH": str(source),
    }
    tests = [ROOT / test for test in KERNEL_TESTS]
    done = python(
        TESTS_ON,
        package,
        "-xs",
        "-k",
        "not large_chains and not opcheck",
        *tests,
        cwd=tmp_path,
        **variables,
    )
    assert " passed" in done.stdout
