"""From a dense matrix to factors."""

import warnings
from collections.abc import Sequence

from torch import Tensor

from torchbutterfly._matrices import checks, ops
from torchbutterfly._matrices.architecture import (
    Architecture,
    ArchitectureLike,
    flat_sizes,
    split_points,
)
from torchbutterfly._matrices.matrix import ButterflyMatrix, IndexMap, index_map, padding_map
from torchbutterfly._matrices.matrix_free import Operator, OperatorLike, Side, sketched_blocks


def factorize(
    A: Tensor | OperatorLike,
    architecture: ArchitectureLike,
    *,
    order: str | Sequence[int] = "left_to_right",
    orthonormalize: bool = True,
    input_cov: Tensor | None = None,
    output_cov: Tensor | None = None,
    refine: int = 0,
    rows: IndexMap = None,
    cols: IndexMap = None,
    oversampling: int = 8,
    progress: bool | None = None,
) -> ButterflyMatrix:
    """Approximates A by a butterfly matrix of exactly that architecture.

    With L factors the Frobenius error is within √(L-1) of the best possible in the two one-way
    orders, and within L-1 in any other; two factors are optimal. `certify` gives the bounds for
    one result. The factors are balanced, and carry no gradient back to A.

    Args:
        A: an (out, in) matrix, real or complex. Half precision is computed in float32. If it is
            smaller than the architecture, it is padded with zeros. It may also be an operator: a
            SciPy LinearOperator or sparse matrix, or any object with `.shape`, `.dtype`, `@` and
            `.mH`. Its matrix is never formed, and the bounds then hold only up to the error of
            random sampling.
        architecture: the patterns, leftmost first. One that is beyond the guarantee needs `refine`.
        order: "left_to_right", "right_to_left", "balanced", or the split points, counted from 1.
        orthonormalize: False gives the older hierarchical algorithm, which has no bound.
        input_cov: the (in, in) covariance H of the inputs, or its diagonal. It may be singular.
        output_cov: the (out, out) weight G of the outputs. The objective is tr(G·E·H·Eᴴ), for the
            error E. The bounds hold for the diagonal blocks of G and H that the end factors absorb.
        refine: the most sweeps of alternating least squares to run, under all of G and H.
        rows: where A's rows stand in the product, for a permutation or to choose the padding.
            -1 leaves a row out, as zeros. With a covariance, the others make up for it if they can.
        cols: likewise for its columns.
        oversampling: an operator's blocks of rank r each meet 2·r vectors, and so many more.
        progress: whether to show a bar for an operator's products. By default, long work does.
    """
    source = A if isinstance(A, Tensor) else Operator(A)
    architecture, device = Architecture(architecture), source.device
    rows, cols = index_map(rows, "rows", device), index_map(cols, "cols", device)
    points, sweeps = split_points(order, architecture), checks.integer(refine, "refine")
    height, width = architecture.shape
    if isinstance(source, Tensor):
        blocks = ops.factorize(
            source.detach(),
            flat_sizes(architecture),
            points,
            bool(orthonormalize),
            None if input_cov is None else checks.tensor(input_cov, "input_cov").detach(),
            None if output_cov is None else checks.tensor(output_cov, "output_cov").detach(),
            sweeps,
            rows,
            cols,
        )
    elif input_cov is not None or output_cov is not None or sweeps:
        raise ValueError(
            "input_cov, output_cov and refine need the entries of A: leave them out for an "
            "operator, or pass its matrix as a tensor"
        )
    else:
        m, n = source.shape
        sides = Side.of(rows, m, height, "rows"), Side.of(cols, n, width, "cols")
        extra = checks.integer(oversampling, "oversampling")
        blocks = sketched_blocks(
            source, architecture, sides, points, bool(orthonormalize), extra, progress
        )
    return ButterflyMatrix._from_blocks(
        blocks,
        padding_map(source.shape[0], height, device) if rows is None else rows,
        padding_map(source.shape[1], width, device) if cols is None else cols,
    )


def find_permutations(A: Tensor, architecture: ArchitectureLike) -> tuple[Tensor, Tensor]:
    """Searches for the `rows` and `cols` under which `factorize` comes nearest to A.

    The search is not proven to find the best orders. Its result is never worse than the order
    given, and is the same on every run. The architecture, or its transpose, must be chainable.
    """
    sizes = flat_sizes(Architecture(architecture))
    return ops.find_permutations(checks.tensor(A, "A").detach(), sizes)


class FactorPair(tuple[Tensor, Tensor]):
    """(X, Y), and whether the pair is proven optimal."""

    is_optimal: bool


def factorize_fixed_support(A: Tensor, left_mask: Tensor, right_mask: Tensor) -> FactorPair:
    """Finds dense (X, Y), zero outside the masks, with X @ Y close to A.

    Inner index k covers a rectangle of A: the rows in column k of `left_mask`, by the columns in
    row k of `right_mask`. If any two rectangles are equal or disjoint, the result is optimal and
    its `.is_optimal` is True. If not, they are fitted in turn, and a warning says so.
    """
    left, right, is_optimal = ops.fixed_support(
        checks.tensor(A, "A").detach(),
        checks.tensor(left_mask, "left_mask"),
        checks.tensor(right_mask, "right_mask"),
    )
    if not is_optimal:
        warnings.warn(
            "the result is not proven optimal, because some rank-one supports of these masks "
            "overlap without being equal. Supports that are equal or disjoint are solved exactly",
            stacklevel=2,
        )
    pair = FactorPair((left, right))
    pair.is_optimal = is_optimal
    return pair
