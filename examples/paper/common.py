"""What the three experiments share."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchbutterfly as tb

NOISES = (0.01, 0.03, 0.1, 0.3)


def start(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, and one repetition")
    parser.add_argument("--repeats", type=int, default=10, help="random draws (%(default)s)")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figure")
    arguments = parser.parse_args()
    arguments.repeats = 1 if arguments.quick else arguments.repeats
    arguments.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    return arguments


def new_figure(width: float) -> Figure:
    return Figure(figsize=(width, 3.4), layout="constrained")


def smallest_architecture(n: int, depth: int) -> tb.Architecture:
    """Of those with every rank 4: the outer factors take all that the inner ones do not need."""
    sizes = [n // 2 ** (depth - 1), *[2] * (depth - 1)]
    return tb.Architecture.from_factors(sizes, sizes[::-1], [4] * (depth - 1))


def noisy_product(architecture: tb.Architecture, noise: float) -> Tensor:
    """Factors uniform in [0, 1], plus Gaussian noise of that size relative to their product."""
    product = tb.ButterflyMatrix([torch.rand(pattern) for pattern in architecture]).to_dense()
    gaussian = torch.randn_like(product)
    return product.add_(gaussian, alpha=noise * norm(product) / norm(gaussian))


def norm(matrix: Tensor) -> float:
    """By rows first, because one long float32 sum loses digits."""
    return matrix.detach().norm(dim=1).double().norm().item()


def relative_error(target: Tensor, found: tb.ButterflyMatrix) -> float:
    return norm(found.to_dense() - target) / norm(target)
