"""Compresses a non-uniform Fourier transform, and inverts it with SciPy.

The matrix exp(-2πi·x_j·k) / √n takes n frequencies k to n uneven points x_j. At the default size
it would fill 32 GiB in single precision, so it is only ever applied, by direct summation.
"""

import argparse
import math
import time

import torch
from scipy.sparse.linalg import lsqr
from torch import Tensor

import torchbutterfly as tb


class DirectSum:
    """The matrix exp(2πi·left_j·right_k) / √n, a few rows at a time."""

    dtype = torch.cfloat

    def __init__(self, left: Tensor, right: Tensor) -> None:
        self.left, self.right, self.shape = left, right, (len(left), len(right))

    @property
    def mH(self) -> "DirectSum":
        return DirectSum(-self.right, self.left)

    def __matmul__(self, x: Tensor) -> Tensor:
        used = x.any(1)  # factorize's vectors are mostly zeros
        right, x = self.right[used], x[used] / math.sqrt(len(self.right))
        x, turned = (torch.view_as_real(z).flatten(1) for z in (x, 1j * x))
        parts = []
        for left in self.left.split(max(1, 2**18 // max(1, len(right)))):
            angles = torch.outer(left, right).frac_().float().mul_(2 * math.pi)
            parts.append(torch.addmm(angles.cos() @ x, angles.sin_(), turned))
        return torch.view_as_complex(torch.cat(parts).unflatten(1, (-1, 2)))


def relative(found: Tensor, exact: Tensor) -> float:
    return float((found - exact).norm() / exact.norm())


def seconds_of(matrix: DirectSum | tb.ButterflyMatrix, x: Tensor) -> tuple[float, Tensor]:
    start = time.perf_counter()
    product = matrix @ x
    return time.perf_counter() - start, product


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bits", type=int, default=16, choices=range(10, 19, 2), help="n = 2^bits")
    bits = parser.parse_args().bits
    n = 2**bits
    torch.manual_seed(0)
    steps = torch.arange(n, dtype=torch.double)
    points = (steps + 0.8 * (torch.rand(n) - 0.5)) / n
    transform = DirectSum(-points, steps - n // 2)

    # Neighbouring points and neighbouring frequencies meet in a block of low rank. A chain's blocks
    # take neighbouring columns but interleaved rows, so the digits of a row's index are reversed.
    sizes = [16, *[4] * (bits // 2 - 4), 16]
    rows = torch.arange(n).view(sizes).permute(*reversed(range(len(sizes)))).flatten()

    def compressed(source: DirectSum | tb.ButterflyMatrix, rank: int) -> tb.ButterflyMatrix:
        chain = tb.Architecture.from_factors(sizes, sizes, [rank] * (len(sizes) - 1))
        return tb.factorize(source, chain, rows=rows)

    spectrum = torch.randn(n, 1, dtype=torch.cfloat)
    seconds, samples = seconds_of(transform, spectrum)
    print(
        f"n = {n:,}: a dense matrix takes {n * n / 2**27:.2f} GiB, and a direct sum {seconds:.2f} s"
    )
    start = time.perf_counter()
    finest = compressed(transform, 6)
    print(f"factorized in {time.perf_counter() - start:.0f} s")

    print("rank  MiB   error  product")
    for rank in (2, 3, 4, 6):
        # A butterfly matrix is an operator too, and a far quicker one.
        matrix = finest if rank == 6 else compressed(finest, rank)
        seconds, found = min((seconds_of(matrix, spectrum) for _ in range(5)), key=lambda t: t[0])
        size, error = matrix.architecture.num_params / 2**17, relative(found, samples)
        print(f"{rank:4} {size:4.0f} {error:.1e} {1e3 * seconds:5.1f} ms")

    solution, _, iterations, *_ = lsqr(tb.interop.to_scipy(finest), samples.numpy())
    error = relative(torch.from_numpy(solution), spectrum[:, 0])
    print(f"lsqr finds the spectrum from its samples in {iterations} steps, with error {error:.1e}")


if __name__ == "__main__":
    main()
