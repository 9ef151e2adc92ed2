"""The rate of float32 fused multiply-adds that this machine reaches with no memory traffic."""

import ctypes
import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

import torchbutterfly as tb

# Enough independent sums to hide the latency of an FMA.
SUMS = 12
SOURCE = """
typedef float Vector __attribute__((vector_size(4 * LANES)));
extern "C" float spin(long steps, float x) {
  Vector sums[SUMS];
  for (int i = 0; i < SUMS; ++i) sums[i] = Vector{} + x * i;
  for (long step = 0; step < steps; ++step) {
#pragma GCC unroll 16
    for (int i = 0; i < SUMS; ++i) sums[i] = sums[i] * x + x;
  }
  for (int i = 1; i < SUMS; ++i) sums[0] += sums[i];
  return sums[0][0];
}
"""


def fma_peak() -> float:
    """In FLOP/s on all of PyTorch's threads, at the vector width that the kernels use."""
    lanes = {"avx512": 16, "avx2": 8}.get(str(tb.build_info()["instruction_set"]), 4)
    flags = ["-O3", "-march=native", "-ffp-contract=fast", f"-DLANES={lanes}", f"-DSUMS={SUMS}"]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "peak.so")
        command = [os.environ.get("CXX", "c++"), *flags, "-shared", "-fPIC", "-xc++", "-"]
        subprocess.run([*command, "-o", library], input=SOURCE, text=True, check=True)
        spin = ctypes.CDLL(str(library)).spin
    steps, threads, times = 20_000_000, torch.get_num_threads(), []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(15):
            start = time.perf_counter()
            list(pool.map(spin, [ctypes.c_long(steps)] * threads, [ctypes.c_float(0.5)] * threads))
            times.append(time.perf_counter() - start)
    return 2 * lanes * SUMS * steps * threads / min(times)
