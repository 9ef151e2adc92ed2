"""A small Hadamard factor in front of a chain, for inputs that round badly as they come.

A few large values make the 256 levels coarse. Many values that are nearly equal, as after a GELU,
all round the same way, so that their errors add up. A rotation spreads the first and scatters the
second, and the next factor's weights undo it.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly.transforms import hadamard

# On ViT-B/16's worst layer, 16 leaves an error of 2.9% and 64 one of 2.2%. The cost grows with it.
_SIZE = 32


def in_wider_blocks(places: Tensor, size: int, wider: int) -> Tensor:
    """An index map, once each block has been padded at its end."""
    return torch.where(places < 0, places, places // size * wider + places % size)


def with_rotation(matrix: ButterflyMatrix) -> ButterflyMatrix | None:
    """The same matrix, with one more factor. None if its first blocks' inputs are interleaved."""
    *others, first = matrix._blocks
    a, d, _, c = first.shape
    if d > 1:
        return None
    count, cols = -(-c // _SIZE), matrix.cols
    if (width := count * _SIZE) != c:
        cols = in_wider_blocks(
            torch.arange(a * c, device="cpu") if cols is None else cols, c, width
        )
    # Without the signs, inputs that are all equal would become one large value.
    generator = torch.Generator().manual_seed(0)
    signs = 2 * torch.randint(2, (a, count, 1, _SIZE), generator=generator, device="cpu") - 1
    rotations = hadamard(_SIZE, dtype=torch.float, device="cpu").to_dense() * signs / _SIZE**0.5
    groups = functional.pad(first[:, 0], (0, width - c)).unflatten(2, (count, _SIZE))
    turned = torch.einsum("abgk,agjk->abgj", groups, rotations).flatten(2)[:, None]
    factors = [*others, turned, rotations.reshape(-1, 1, _SIZE, _SIZE)]
    return ButterflyMatrix._from_blocks([x.contiguous() for x in factors], matrix.rows, cols)
