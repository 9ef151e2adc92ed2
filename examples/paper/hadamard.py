"""Experiment 1: error against time on the Hadamard matrix, beside two iterative methods."""

import time
from collections.abc import Iterator

import common
import torch
from torch import Tensor

import torchbutterfly as tb

Iterates = Iterator[tb.ButterflyMatrix]
# An error of zero has no place on a logarithmic axis.
FLOOR = 1e-8


def random_start(architecture: tb.Architecture) -> list[Tensor]:
    return [(torch.randn(pattern) / 2**0.5).requires_grad_() for pattern in architecture]


def gradient_descent(target: Tensor, architecture: tb.Architecture) -> Iterates:
    """100 steps of Adam, then 20 of L-BFGS."""
    factors = random_start(architecture)
    matrix = tb.ButterflyMatrix(factors)

    def loss() -> Tensor:
        for factor in factors:
            factor.grad = None
        value = (matrix.to_dense() - target).square().mean()
        value.backward()
        for factor in factors:
            factor.grad = factor.grad.contiguous()
        return value

    adam = torch.optim.Adam(factors, lr=0.1)
    lbfgs = torch.optim.LBFGS(
        factors, tolerance_grad=1e-12, tolerance_change=0, line_search_fn="strong_wolfe"
    )
    for optimizer in [adam] * 100 + [lbfgs] * 20:
        optimizer.step(loss)
        yield matrix


def alternating_least_squares(target: Tensor, architecture: tb.Architecture) -> Iterates:
    """One path leads to each entry of the product, so a factor's values are solved one by one."""
    factors = random_start(architecture)
    for _ in range(20):
        for index, factor in enumerate(factors):
            overlap = (tb.ButterflyMatrix(factors).to_dense() * target).sum()
            squares = [values.detach().square().requires_grad_() for values in factors]
            energy = (tb.ButterflyMatrix(squares) @ torch.ones(len(target))).sum()
            (above,) = torch.autograd.grad(overlap, factor)
            (below,) = torch.autograd.grad(energy, squares[index])
            factor.detach().copy_(above / below)
            yield tb.ButterflyMatrix(factors)


def main() -> None:
    arguments = common.start(__doc__)
    n = 32 if arguments.quick else 1024
    target, chain = tb.transforms.hadamard(n).to_dense(), tb.Architecture.square_dyadic(n)

    def hierarchical(orthonormalize: bool) -> Iterates:
        yield tb.factorize(target, chain, order="balanced", orthonormalize=orthonormalize)

    methods = {
        "with orthonormalization": lambda: hierarchical(True),
        "without orthonormalization": lambda: hierarchical(False),
        "gradient descent": lambda: gradient_descent(target, chain),
        "alternating least squares": lambda: alternating_least_squares(target, chain),
    }
    figure = common.new_figure(6)
    axes = figure.subplots()
    for name, method in methods.items():
        next(method())  # a warm-up
        times, errors, start = [0.0], [], time.perf_counter()
        for matrix in method():
            times.append(times[-1] + time.perf_counter() - start)
            errors.append(common.relative_error(target, matrix))
            start = time.perf_counter()
        shown = [max(error, FLOOR) for error in errors]
        axes.loglog(times[1:], shown, "o" if len(errors) == 1 else "-", label=name)
        reached = next(t for t, e in zip(times[1:], errors, strict=True) if e <= 2 * errors[-1])
        print(f"{name}: {errors[-1]:.1e}, within twice that after {reached:.3f} s")
    axes.set(xlabel="seconds", ylabel="relative error", title=f"Hadamard {n}, square dyadic")
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(arguments.out / "hadamard.png", dpi=100)


if __name__ == "__main__":
    main()
