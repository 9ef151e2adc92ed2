"""Float32 fused multiply-adds with no memory traffic: the most that this machine can do."""

import ctypes
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch

import torchbutterfly as tb

FLOPS = 3 << 27
# Enough independent sums to hide the latency of an FMA.
SUMS = 12
SOURCE = """
typedef float Vector __attribute__((vector_size(4 * LANES)));
extern "C" float spin(long flops, int threads, float x) {
  const long pieces = 256, steps = flops / (2 * LANES * SUMS * pieces);
  float total = 0;
#pragma omp parallel for num_threads(threads) schedule(dynamic) reduction(+ : total)
  for (long piece = 0; piece < pieces; ++piece) {
    Vector sums[SUMS];
    for (int i = 0; i < SUMS; ++i) sums[i] = Vector{} + x * (i + piece);
    for (long step = 0; step < steps; ++step) {
#pragma GCC unroll 16
      for (int i = 0; i < SUMS; ++i) sums[i] = sums[i] * x + x;
    }
    for (int i = 1; i < SUMS; ++i) sums[0] += sums[i];
    for (int lane = 0; lane < LANES; ++lane) total += sums[0][lane];
  }
  return total;
}
"""


def peak_call() -> Callable[[], object]:
    """A call that does FLOPS operations on PyTorch's threads, at the kernels' vector width.

    Time it in turns with what it is compared to: a shared machine's speed drifts.
    """
    lanes = {"avx512": 16, "avx2": 8}.get(str(tb.build_info()["instruction_set"]), 4)
    flags = ["-O3", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "peak.so")
        command = [os.environ.get("CXX", "c++"), *flags, f"-DLANES={lanes}", f"-DSUMS={SUMS}"]
        subprocess.run([*command, "-xc++", "-", "-o", library], input=SOURCE, text=True, check=True)
        spin = ctypes.CDLL(str(library)).spin
    arguments = ctypes.c_long(FLOPS), torch.get_num_threads(), ctypes.c_float(0.5)
    return functools.partial(spin, *arguments)


def share_of_peak(flops: int, seconds: float, peak_seconds: float) -> float:
    return (flops / seconds) / (FLOPS / peak_seconds)
