"""Times `factorize` beside lazylinop's `ksd`, then shows its time and memory as n grows.

python benchmarks/factorize.py [--write] [SECTION ...]
"""

import functools
import multiprocessing
import re
import time
from collections.abc import Iterator
from pathlib import Path

import peers
import torch
from timing import interleaved, machine, markdown, publish, run_sections
from torch import Tensor

import torchbutterfly as tb


def noisy_product(architecture: tb.Architecture) -> Tensor:
    clean = tb.ButterflyMatrix([torch.rand(pattern) for pattern in architecture]).to_dense()
    noise = torch.randn_like(clean)
    return clean + 0.1 * clean.norm() / noise.norm() * noise


def cases() -> Iterator[tuple[str, Tensor, tb.Architecture]]:
    for n in (1024, 4096):
        yield (
            f"Hadamard {n}",
            tb.transforms.hadamard(n).to_dense(),
            tb.Architecture.square_dyadic(n),
        )
    for sizes in ((8, 4, 4, 8), (8, 8, 8, 8)):
        chain = tb.Architecture.from_factors(sizes, sizes, (4, 4, 4))
        yield f"noisy butterfly {chain.shape[0]}, depth 4", noisy_product(chain), chain
    for m, n, blocks, rank in ((4096, 4096, 64, 1), (3072, 768, 4, 36)):
        chain = tb.Architecture.monarch(m, n, (blocks, blocks), rank)
        yield f"Gaussian {m}×{n}, Monarch", torch.randn(m, n), chain


def speed(write: bool) -> None:
    lazy, table = peers.lazylinop(), []
    for name, matrix, architecture in cases():
        chain = lazy.Chain([tuple(pattern) for pattern in architecture])
        ours = functools.partial(tb.factorize, matrix, architecture)
        theirs = functools.partial(lazy.ksd, matrix, chain, order="l2r")
        times = interleaved({"ours": ours, "theirs": theirs}, rounds=5, seconds=0.1)
        results = ours(), tb.ButterflyMatrix(theirs().ks_values)
        errors = [
            (B.to(torch.double).to_dense() - matrix).norm() / matrix.double().norm()
            for B in results
        ]
        table.append(
            [
                name,
                *(f"{seconds * 1e3:.1f}" for seconds in times.values()),
                f"{times['theirs'] / times['ours']:.1f}",
                *(f"{error:.6g}" if error > 1e-4 else f"{error:.0e}" for error in errors),
            ]
        )
    header = ["case", "ms", "lazylinop, ms", "times faster", "relative error", "lazylinop's"]
    publish("performance.md", "factorize", f"{markdown(header, table)}\n\n{machine()}.", write)


def resident_bytes(field: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", status)[0])


def cost(architecture: tb.Architecture) -> str:
    """Runs in a process of its own, whose peak memory is then this call's."""
    tb.factorize(torch.ones(64, 64), tb.Architecture.square_dyadic(64))
    matrix = torch.randn(architecture.shape)
    before, start = resident_bytes("VmRSS"), time.perf_counter()
    tb.factorize(matrix, architecture)
    seconds = time.perf_counter() - start
    copies = (resident_bytes("VmHWM") - before) / matrix.nbytes
    return f"{seconds:.3f} s, {seconds / matrix.numel() * 1e9:.1f} ns, {copies:.2f}"


def growth(write: bool) -> None:
    table = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for bits in range(10, 15):
            n = 2**bits
            sizes = [2 ** ((bits + level) // 4) for level in range(4)][::-1]
            chains = [
                tb.Architecture.square_dyadic(n),
                tb.Architecture.from_factors(sizes, sizes, (4, 4, 4)),
                tb.Architecture.monarch(n, n, (n // 64, n // 64)),
            ]
            table.append([str(n), *(pool.apply(cost, [chain]) for chain in chains)])
    text = markdown(["n", "square dyadic", "depth 4, ranks 4", "Monarch, 64×64 a block"], table)
    text += (
        "\n\nOn a Gaussian n×n matrix: time, time for each entry, and extra memory in copies of A."
    )
    publish("performance.md", "growth", text, write)


if __name__ == "__main__":
    run_sections(__doc__, speed, growth)
