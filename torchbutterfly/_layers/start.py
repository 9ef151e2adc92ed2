"""The values that a layer's factors start from."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbutterfly._matrices.architecture import Architecture

# Of a fresh nn.Linear's outputs, for inputs of variance 1.
DENSE_VARIANCE = 1 / 3


def _spreads(chain: Architecture, inputs: int, variance: float) -> list[float]:
    """Of each factor's entries, in the proportions of Qiu et al. (2024), "Compute Better Spent"."""
    log_gain = sum(math.log(min(b, c) / c) for _, b, c, _ in chain)
    log_gain += math.log(min(1, inputs / chain.shape[1]))  # padding feeds in zeros
    correction = math.exp((math.log(variance) - log_gain) / (2 * len(chain)))
    return [correction * math.sqrt(min(b, c)) / c for _, b, c, _ in chain]


@torch.no_grad()
def draw_orthogonal(
    factors: Sequence[Tensor], chain: Architecture, inputs: int, variance: float
) -> None:
    """Each block is orthogonal, so that a product of them loses no direction at the start."""
    for factor, spread in zip(
        factors, _spreads(chain, inputs, variance or DENSE_VARIANCE), strict=True
    ):
        nn.init.normal_(factor, std=spread)
        if type(factor) is not nn.Parameter or factor.is_meta:  # a shard holds no whole blocks
            continue
        b, c = factor.shape[2:]
        drawn = factor.to("cpu", torch.promote_types(factor.dtype, torch.float))
        bases, triangles = torch.linalg.qr(drawn if b >= c else drawn.mT)
        bases *= triangles.diagonal(dim1=2, dim2=3).sgn()[:, :, None]  # or they would be biased
        factor.copy_((bases if b >= c else bases.mT) * (spread * math.sqrt(max(b, c))))
    if variance == 0:  # were all of them zero, none would get a gradient
        factors[0].zero_()
