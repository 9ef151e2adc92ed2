"""What only a process of its own can show: imports, signals and memory."""

import platform
import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch
from helpers import ROOT, python

IMPORT = """
import importlib, sys
for name in sys.argv[1:]:
    importlib.import_module(name)
import torch, torchbutterfly as tb, numpy
torch.set_num_threads(1)
tb.compress(torch.nn.Sequential(torch.nn.Linear(256, 256)), 0.25, calibration=None)
numpy.linalg.svd(numpy.eye(200))
print(tb.build_info()["threads"], {"transformers", "timm", "peft", "matplotlib"} & set(sys.modules))
"""


@pytest.mark.parametrize(
    "order", ["torchbutterfly sklearn.cluster", "sklearn.cluster torchbutterfly"]
)
def test_any_import_order_works_and_brings_nothing_optional(order):
    assert python(IMPORT, *order.split()).stdout == "1 set()\n"


@pytest.mark.parametrize("fault", ["missing", "other release", "broken"])
def test_a_binary_that_cannot_load_gives_one_clear_error(tmp_path, fault):
    package = shutil.copytree(ROOT / "torchbutterfly", tmp_path / "torchbutterfly")
    if fault == "other release":
        (package / "_built_for.txt").write_text("1.2.3")
    else:
        for binary in package.glob("_C*"):
            binary.unlink() if fault == "missing" else binary.write_bytes(b"not a library")
    # Without the finder of an editable install, which would supply the checkout's binary.
    code = "import sys; sys.meta_path = [f for f in sys.meta_path if 'ditable' not in repr(f)]"
    code += "; import torchbutterfly"
    message = python(code, cwd=tmp_path, check=False).stderr.splitlines()[-1]
    assert message.startswith("ImportError")
    assert "pip install" in message
    assert ("missing" if fault == "missing" else torch.__version__) in message
    assert fault != "other release" or "1.2.3" in message


ENDLESS = """
import signal, torch, torchbutterfly as tb
signal.signal(signal.SIGINT, signal.default_int_handler)
matrix = torch.randn(512, 512)
try:
    print("started", flush=True)
    tb.factorize(matrix, tb.Architecture.kaleidoscope(512), refine=10**9)
except KeyboardInterrupt:
    print("interrupted", tb.is_butterfly(torch.ones(8, 8), tb.Architecture.square_dyadic(8)))
"""


def test_a_long_factorization_answers_ctrl_c():
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True
    ) as job:
        try:
            assert job.stdout.readline() == "started\n"
            time.sleep(1)
            job.send_signal(signal.SIGINT)
            assert job.communicate(timeout=60)[0] == "interrupted True\n"
        finally:
            job.kill()


MANY_ROWS = """
import re, torch, torchbutterfly as tb
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) >> 10
layer = tb.ButterflyLinear(1, 1, architecture=[(1, 1, 4096, 1), (1, 4096, 1, 1)])
layer(torch.ones(100, 1)).sum().backward()
before = peak()
layer(torch.ones(100_000, 1)).sum().backward()
print(peak() - before)
"""


def test_scratch_memory_does_not_grow_with_the_rows():
    assert int(python(MANY_ROWS).stdout) < 50  # MB; the values between the factors take 1,600


GLOBAL_STATE = """
import logging, multiprocessing, os, random, signal, sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy, torch
from torch import nn

def state():
    with ThreadPoolExecutor(1) as pool:  # each thread has its own count, and a new one the default
        default_threads = pool.submit(torch.get_num_threads).result()
    return {
        "threads": (torch.get_num_threads(), default_threads, threading.active_count()),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "environment": dict(os.environ),
        "random": (random.getstate(), str(numpy.random.get_state())),
        "torch's random": torch.get_rng_state().tolist(),
        "modes": (torch.is_grad_enabled(), torch.get_default_dtype(), torch.get_default_device()),
        "denormals": float(torch.tensor(1e-30) * 1e-10),
        "handlers": (signal.getsignal(signal.SIGINT), sys.excepthook, list(logging.root.handlers)),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "imports": (list(sys.path), list(sys.meta_path)),
        "checkpoint": dict(vars(torch.utils.checkpoint)),
    }

import torch.utils.checkpoint
torch.optim.Adam([torch.ones(1)])  # any optimizer imports the compiler, with its side effects
torch.set_num_threads(2)
blocks = [nn.Sequential(nn.Linear(8, 16), nn.GELU(), nn.Linear(16, 8)) for _ in range(8)]
first, second, batches = nn.Sequential(*blocks[:6]), blocks[6], list(torch.randn(10, 700, 8))
before = state()
import torchbutterfly as tb
tb.compress(first, 0.5, calibration=None, progress=True)
tb.compress(second, 0.5, calibration=batches, progress=True)
tb.distill(second, blocks[7], batches, progress=True)
after = state()
print([name for name in before if before[name] != after[name]])
"""


def test_importing_and_calling_change_no_global_state():
    assert python(GLOBAL_STATE).stdout == "[]\n"


HOLES = """
import torch
from torchbutterfly._calibration.heap import Heap, resident_bytes
torch.ones(4 << 20)  # once one of this size is freed, smaller ones come from the heap
heap, first = Heap(), resident_bytes()
pairs = [(torch.ones(1 << 20), torch.ones(1 << 16)) for _ in range(200)]
kept = [small for _, small in pairs]
del pairs
held = resident_bytes()
heap.tidy()
print((held - first) >> 20, (resident_bytes() - first) >> 20)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other C libraries need no trim")
def test_holes_in_the_heap_go_back_to_the_system():
    held, left = map(int, python(HOLES).stdout.split())
    assert left < 200 < held
