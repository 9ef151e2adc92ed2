"""Draws the pictures of the README and of docs/concepts.md, into the current folder."""

import torch
from matplotlib.figure import Figure

import torchbutterfly as tb

FAMILIES = {
    "low_rank": tb.Architecture.low_rank(24, 24, 4),
    "monarch": tb.Architecture.monarch(24, 24, blocks=(3, 3), rank=2),
    "shared_bases": tb.Architecture.shared_bases(24, 24, blocks=(3, 3), rank=4),
    "square_dyadic": tb.Architecture.square_dyadic(16),
    "factors": tb.Architecture([(3, 4, 4, 1), (1, 4, 4, 3), (2, 3, 3, 2)]),
}


def dense_beside_factors() -> Figure:
    chain = tb.Architecture.from_factors([4, 4, 4], [4, 4, 4], [1, 1])
    fourier = tb.ButterflyMatrix(tb.transforms.dft(64).factors).to_dense()
    parts = [tb.ButterflyMatrix([x]).to_dense() for x in tb.factorize(fourier, chain).factors]
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    for axes, values, sign in zip(figure.subplots(1, 4), [fourier, *parts], " ≈××", strict=True):
        axes.imshow(torch.where(values == 0, torch.nan, values.real), cmap="viridis")
        axes.set(xticks=[], yticks=[], title=f"{values.count_nonzero():,} weights")
        axes.set_ylabel(sign, rotation=0, size=22, labelpad=16, va="center")
    return figure


if __name__ == "__main__":
    for name, architecture in FAMILIES.items():
        architecture.plot(f"{name}.png")
    dense_beside_factors().savefig("dense_and_factors.png", dpi=100)
