"""Matrices in an unknown order, and matrices that can only be applied.

python benchmarks/matrices.py [--write] [SECTION ...]
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from timing import machine, markdown, publish, run_sections
from torch import Tensor

import torchbutterfly as tb


def random_chain(architecture: tb.Architecture, orthogonal: bool = False) -> tb.ButterflyMatrix:
    blocks = [torch.randn(a, d, b, c, dtype=torch.double) for a, b, c, d in architecture]
    blocks = [torch.linalg.qr(x).Q for x in blocks] if orthogonal else blocks
    return tb.ButterflyMatrix([x.permute(0, 2, 3, 1) for x in blocks])


def permutations(write: bool) -> None:
    table = []
    for n, noise in ((1024, 0), (256, 0.01)):
        dyadic, side = tb.Architecture.square_dyadic(n), round(n**0.5)
        cases = {
            "DFT": tb.ButterflyMatrix(tb.transforms.dft(n, dtype=torch.cdouble).factors),
            "orthogonal square dyadic": random_chain(dyadic, orthogonal=True),
            "Monarch": random_chain(tb.Architecture.monarch(n, n, (side, side))),
            "Monarch of rank 4": random_chain(tb.Architecture.monarch(n, n, (side, side), 4)),
        }
        for name, chain in cases.items():
            exact, architecture = chain.to_dense(), chain.architecture
            matrix = exact + noise * exact.norm() / n * torch.randn_like(exact)
            shuffled = matrix[torch.randperm(n)][:, torch.randperm(n)]
            start = time.perf_counter()
            rows, cols = tb.find_permutations(shuffled, architecture)
            seconds = time.perf_counter() - start
            errors = [
                f"{tb.certify(A, tb.factorize(A, architecture, **maps)).relative_error:.3g}"
                for A, maps in (
                    (shuffled, {}),
                    (shuffled, {"rows": rows, "cols": cols}),
                    (matrix, {}),
                )
            ]
            table.append([name, str(n), f"{noise:.0%}", *errors, f"{seconds:.1f} s"])
    header = ["matrix", "n", "noise", "error, shuffled", "orders found", "true orders", "time"]
    publish("matrices.md", "permutations", f"{markdown(header, table)}\n\n{machine()}.", write)


class Counted:
    """An operator that notes how many vectors it and its adjoint have met."""

    def __init__(self, matrix: tb.ButterflyMatrix, counts: list[int]) -> None:
        self.matrix, self.counts = matrix, counts
        self.shape, self.dtype = matrix.shape, matrix.dtype

    def __matmul__(self, x: Tensor) -> Tensor:
        self.counts.append(x.shape[1])
        return self.matrix @ x

    @property
    def mH(self) -> "Counted":
        return Counted(self.matrix.mH, self.counts)


def sketch(sizes: tuple[int, ...]) -> list[str]:
    torch.manual_seed(0)
    chain = random_chain(tb.Architecture.from_factors(sizes, sizes, [2, 2, 2]))
    operator, start = Counted(chain, []), time.perf_counter()
    found = tb.factorize(operator, chain.architecture, progress=False)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    figures = (
        f"{tb.certify(chain, found).relative_error:.0e}",
        f"{seconds:.1f} s",
        f"{peak:.2f} GiB",
    )
    return [f"{chain.shape[0]:,}", f"{sum(operator.counts):,}", *figures]


def operators(write: bool) -> None:
    """Each in a process of its own, which shows its peak memory."""
    table = []
    for sizes in ((8, 8, 8, 8), (16, 8, 8, 16), (16, 16, 16, 16)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            table.append(pool.submit(sketch, sizes).result())
    header = ["n", "products", "relative error", "time", "peak memory of the process"]
    publish("matrices.md", "operators", f"{markdown(header, table)}\n\n{machine()}.", write)


if __name__ == "__main__":
    run_sections(__doc__, permutations, operators)
