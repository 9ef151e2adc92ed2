"""The architectures that `compress` considers for a layer."""

import bisect
import functools
from collections.abc import Callable

from torchbutterfly._matrices import ops
from torchbutterfly._matrices.architecture import Architecture

# An output costs the kernel about this many multiply-adds beyond those of its block's row.
_COST_OF_AN_OUTPUT = 6
# The kernel does about this share of what BLAS does in a cycle, or more.
_EFFICIENCY = 0.8
# Below this many weights, the call's own cost hides that of the arithmetic.
_TOO_SMALL_TO_TIME = 64 * 64
_AFFORDABLE_WIDTH = 2600
# Standard operators split, join or transpose each input and output of a factor that has several
# blocks. That costs about this many multiply-adds a value: see benchmarks/portable.py.
_COST_OF_A_MOVE = 20
# A portable chain spends no more than this on moves, as a share of its arithmetic.
_MOST_MOVING = 0.2


def is_faster_than_dense(architecture: Architecture, m: int, n: int) -> bool:
    """By a count of the work, so that the choice is the same on every run and machine."""
    if m * n <= _TOO_SMALL_TO_TIME:
        return architecture.num_params < m * n
    work = sum(p.num_params + _COST_OF_AN_OUTPUT * p.shape[0] for p in architecture)
    return work <= _EFFICIENCY * m * (n + _COST_OF_AN_OUTPUT)


def standard_work(architecture: Architecture) -> int:
    """What one row costs in standard operators, counted in multiply-adds."""
    moved = sum(sum(pattern.shape) for pattern in architecture if pattern.a * pattern.d > 1)
    return architecture.num_params + _COST_OF_A_MOVE * moved


def is_portable(architecture: Architecture) -> bool:
    return standard_work(architecture) <= (1 + _MOST_MOVING) * architecture.num_params


def _largest(family: Callable[[int], Architecture], params: int) -> Architecture | None:
    """A family's size is proportional to its rank."""
    rank = params // family(1).num_params
    return family(rank) if rank > 0 else None


def low_rank(m: int, n: int, params: int) -> Architecture | None:
    return _largest(lambda rank: Architecture.low_rank(m, n, rank), params)


def monarch(m: int, n: int, params: int, blocks: int) -> Architecture | None:
    return _largest(lambda rank: Architecture.monarch(m, n, (blocks, blocks), rank), params)


def shared_bases(m: int, n: int, params: int, blocks: tuple[int, int]) -> Architecture | None:
    return _largest(lambda rank: Architecture.shared_bases(m, n, blocks, rank), params)


def chainable(m: int, n: int, params: int, portable: bool) -> list[Architecture]:
    """Low rank first. Monarch needs blocks that are not tiny, and that divide the matrix."""
    counts = [p for p in (2, 4, 8) if m % p == n % p == 0 and min(m, n) >= 4 * p]
    found = [low_rank(m, n, params), *(monarch(m, n, params, p) for p in counts)]
    return [chain for chain in found if chain and (not portable or is_portable(chain))]


def richer(m: int, n: int, params: int, portable: bool) -> Architecture | None:
    """The shared bases that beat low rank once they are refined, if any still run fast."""
    # The error is least, and nearly flat, where the middle factor has up to a fifth of the weights.
    counts = [p for p in (16, 12, 8, 6, 4, 3, 2) if 4 * p * p <= m + n and 8 * p <= min(m, n)]
    # Refinement costs the square of the width between the factors.
    counts = [p for p in counts if p * params / (m + n) <= max(m + n, _AFFORDABLE_WIDTH)]
    counts = [p for p in counts if m % p == n % p == 0] or counts
    bases = (shared_bases(m, n, params, (p, p)) for p in counts)
    fast = (x for x in bases if x and ops.is_refinable(x) and is_faster_than_dense(x, m, n))
    return next((chain for chain in fast if not portable or is_portable(chain)), None)


@functools.lru_cache(4096)
def highest_fast_rank(m: int, n: int) -> int:
    def is_slow(rank: int) -> bool:
        return not is_faster_than_dense(Architecture.low_rank(m, n, rank), m, n)

    return bisect.bisect_left(range(1, m * n // (m + n) + 1), True, key=is_slow)
