"""Patterns and chains of them, as values. The algebra itself is in C++."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from torchbutterfly._matrices.binary import native
from torchbutterfly._matrices.checks import integer, integers
from torchbutterfly._matrices.plotting import draw_supports

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# On ViT-B/16's worst layer, 16 leaves an error of 2.9% and 64 one of 2.2%. The cost grows with it.
ROTATION_SIZE = 32


class _Sizes(NamedTuple):
    a: int
    b: int
    c: int
    d: int


class Pattern(_Sizes):
    """The support I_a ⊗ 1_{b×c} ⊗ I_d of one factor: a·d dense blocks of b×c values.

    Value [i, j, k, l] stands at row (i·b + j)·d + l and column (i·c + k)·d + l.
    """

    __slots__ = ()

    def __new__(cls, a: int, b: int, c: int, d: int) -> Pattern:
        sizes = integers((a, b, c, d), "a pattern")
        native.validate_pattern(sizes)
        return super().__new__(cls, *sizes)

    @property
    def shape(self) -> tuple[int, int]:
        """The factor's rows and columns."""
        return self.a * self.b * self.d, self.a * self.c * self.d

    @property
    def num_params(self) -> int:
        return self.a * self.b * self.c * self.d


ArchitectureLike = Iterable[Sequence[int]]


class Architecture(tuple[Pattern, ...]):
    """Patterns whose sizes fit, leftmost first: the last factor meets the input first.

    Where its blocks do not divide m or n, a named family rounds the size up.
    """

    __slots__ = ()

    def __new__(cls, patterns: ArchitectureLike) -> Architecture:
        if isinstance(patterns, cls):
            return patterns
        if isinstance(patterns, str) or not isinstance(patterns, Iterable):
            raise TypeError(
                "an architecture is a list of (a, b, c, d) patterns, or a family such as "
                f"Architecture.monarch(m, n, blocks=(4, 4)); got {patterns!r}"
            )
        chain = [integers(pattern, "a pattern (a, b, c, d)", 4) for pattern in patterns]
        native.validate(chain)
        return cls._trusted(chain)

    @classmethod
    def _trusted(cls, chain: Iterable[Sequence[int]]) -> Architecture:
        """Wraps a chain that the compiled code has made or checked."""
        return tuple.__new__(cls, [Pattern._make(sizes) for sizes in chain])

    def __repr__(self) -> str:
        return f"Architecture({[tuple(pattern) for pattern in self]})"

    @property
    def shape(self) -> tuple[int, int]:
        """The product's (out, in) size."""
        return self[0].shape[0], self[-1].shape[1]

    @property
    def num_params(self) -> int:
        return sum(pattern.num_params for pattern in self)

    @property
    def is_chainable(self) -> bool:
        """Whether every neighbouring pair has a1 | a2, d2 | d1 and a whole rank a1·c1/a2."""
        return bool(native.is_chainable(self))

    @property
    def is_redundant(self) -> bool:
        """Whether some chainable pair can be merged into one factor with no loss."""
        return len(self.without_redundancy()) < len(self)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each neighbouring pair. Raises ValueError if one is not chainable."""
        return tuple(native.ranks(self))

    @property
    def T(self) -> Architecture:
        """The architecture of the transposed matrix."""
        return self._trusted(native.transposed(self))

    def without_redundancy(self) -> Architecture:
        """Merges redundant pairs until none is left, which keeps the set of matrices."""
        return self._trusted(native.without_redundancy(self))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draws the support of each factor, one colour a block, and saves it if given a path."""
        return draw_supports(self, path)

    @classmethod
    def low_rank(cls, m: int, n: int, rank: int) -> Architecture:
        """An m×rank matrix times a rank×n one."""
        sizes = integer(m, "m"), integer(n, "n"), integer(rank, "rank")
        return cls._trusted(native.low_rank(*sizes))

    @classmethod
    def monarch(cls, m: int, n: int, blocks: Sequence[int], rank: int = 1) -> Architecture:
        """A grid of p×q blocks, each of that rank: (1, m/p, q·rank, p), (q, p·rank, n/q, 1)."""
        return cls._trusted(native.monarch(*_grid(m, n, blocks, rank)))

    @classmethod
    def shared_bases(cls, m: int, n: int, blocks: Sequence[int], rank: int) -> Architecture:
        """A grid of p×q blocks U_i·diag(D_ij)·V_j, after BLAST (Lee et al., 2024)."""
        return cls._trusted(native.shared_bases(*_grid(m, n, blocks, rank)))

    @classmethod
    def square_dyadic(cls, n: int) -> Architecture:
        """The log2(n) factors of 2×2 blocks that the FFT has."""
        return cls._trusted(native.square_dyadic(integer(n, "n")))

    @classmethod
    def kaleidoscope(cls, n: int) -> Architecture:
        """Square dyadic, then its mirror image. It is not chainable."""
        return cls._trusted(native.kaleidoscope(integer(n, "n")))

    @classmethod
    def deformable(cls, tuples: Iterable[Sequence[int]]) -> Architecture:
        """A deformable butterfly from (rows, cols, r, s, t) tuples, leftmost first."""
        name = "a deformable factor (rows, cols, r, s, t)"
        return cls._trusted(native.deformable([integers(sizes, name, 5) for sizes in tuples]))

    @classmethod
    def from_factors(
        cls, rows: Sequence[int], cols: Sequence[int], ranks: Sequence[int]
    ) -> Architecture:
        """The chainable architecture of a dense Π rows × Π cols matrix, with those inner ranks."""
        sizes = integers(rows, "rows"), integers(cols, "cols"), integers(ranks, "ranks")
        return cls._trusted(native.from_factors(*sizes))

    @classmethod
    def enumerate(cls, m: int, n: int, depth: int, max_params: int) -> list[Architecture]:
        """Every non-redundant `from_factors` architecture within the budget, smallest first."""
        sizes = integer(m, "m"), integer(n, "n"), integer(depth, "depth")
        found = native.enumerate(*sizes, integer(max_params, "max_params"))
        return [cls._trusted(chain) for chain in found]


def _grid(m: int, n: int, blocks: Sequence[int], rank: int) -> list[int]:
    return [integer(m, "m"), integer(n, "n"), *integers(blocks, "blocks", 2), integer(rank, "rank")]


def without_rotation(architecture: Architecture, bits: Sequence[int]) -> Architecture:
    """Leaves out the factor that `quantize` may have put in front of the inputs."""
    *others, (_, b, c, d) = architecture
    is_rotated = others and bits and (bits[-1], b, c, d) == (16, ROTATION_SIZE, ROTATION_SIZE, 1)
    return Architecture(others) if is_rotated else architecture


def flat_sizes(architecture: Architecture) -> list[int]:
    """The patterns as the operators' schemas carry them."""
    return [size for pattern in architecture for size in pattern]


def split_points(order: str | Sequence[int], architecture: Architecture) -> list[int]:
    if isinstance(order, str):
        return list(native.named_order(order, architecture))
    return integers(order, "order")
