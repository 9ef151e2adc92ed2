"""How good a butterfly approximation is, and how good one could be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbutterfly._matrices import checks, ops
from torchbutterfly._matrices.architecture import (
    Architecture,
    ArchitectureLike,
    flat_sizes,
    split_points,
)
from torchbutterfly._matrices.matrix import ButterflyMatrix, butterfly_matrix
from torchbutterfly._matrices.matrix_free import Operator, OperatorLike

_PROBES = 32


@dataclass(frozen=True)
class Certificate:
    """Figures in the Frobenius norm. The bounds are None beyond the guarantee.

    Attributes:
        error: ‖A - B‖.
        relative_error: ‖A - B‖ / ‖A‖.
        lower_bound: no matrix of this architecture has a smaller error. It is rounded down.
        upper_bound: what `factorize` promises in that order, its rounding included.
        split_errors: the least error of the two-factor problem at each split point.
        is_estimate: whether A was an operator. The errors then come from a few random products,
            and there are no bounds.
    """

    error: float
    relative_error: float
    lower_bound: float | None
    upper_bound: float | None
    split_errors: tuple[float, ...] | None
    is_estimate: bool = False

    def __str__(self) -> str:
        head = f"error {self.error:.6g} (relative {self.relative_error:.4g})"
        if self.is_estimate:
            return f"{head}: an estimate from {_PROBES} random products, with no bounds"
        if self.lower_bound is None or self.upper_bound is None:
            return f"{head}; this architecture has no bounds"
        text = f"{head}, lower bound {self.lower_bound:.6g}, upper bound {self.upper_bound:.6g}"
        if self.lower_bound > 0:
            text += f": within {self.error / self.lower_bound:.4f} times the best possible"
        return text


class Bounds(NamedTuple):
    """Of A times `scale`, which keeps them within the range of a float."""

    scale: float
    norm: float
    lower: float
    upper: float
    splits: list[float]


def bounds(
    A: Tensor,
    architecture: Architecture,
    order: str | Sequence[int] = "left_to_right",
    rows: Tensor | None = None,
    cols: Tensor | None = None,
) -> Bounds | None:
    """Returns None for an architecture beyond the guarantee."""
    points = split_points(order, architecture)
    figures = ops.bounds(A.detach(), flat_sizes(architecture), points, rows, cols).tolist()
    return Bounds(figures[0], figures[1], figures[2], figures[3], figures[4:]) if figures else None


def distance(A: Tensor, B: ButterflyMatrix) -> tuple[float, float]:
    """Returns ‖A - B‖, and that over ‖A‖."""
    error, norm, scale = ops.distance(A.detach(), B._blocks, B.rows, B.cols).tolist()
    return error / scale, error / norm if norm > 0 else math.inf if error > 0 else 0.0


def _estimate(A: Operator, B: ButterflyMatrix) -> Certificate:
    """For standard normal x, the mean of ‖E·x‖² is ‖E‖²."""
    if A.shape != B.shape:
        raise ValueError(f"A has shape {A.shape} but B has {tuple(B.shape)}: they must be equal")
    probes = A.noise(A.shape[1], _PROBES).to(A.dtype)
    wide = torch.cdouble if A.dtype.is_complex or B.dtype.is_complex else torch.double
    with torch.no_grad():
        ours = B.to("cpu").to(wide) @ probes.to(wide)
    error, relative_error = distance(A.apply(probes), ButterflyMatrix([ours[None, :, :, None]]))
    return Certificate(error / math.sqrt(_PROBES), relative_error, None, None, None, True)


def certify(
    A: Tensor | OperatorLike, B: ButterflyMatrix, *, order: str | Sequence[int] = "left_to_right"
) -> Certificate:
    """Measures B against A, and bounds what B's architecture can do. B may come from anywhere.

    It works in double precision, on A's device. `order` is as in `factorize`, and affects only the
    upper bound. If A is an operator, the error is an estimate and there are no bounds.
    """
    B = butterfly_matrix(B, "B")
    if not isinstance(A, Tensor):
        return _estimate(Operator(A), B)
    error, relative_error = distance(A, B)
    found = bounds(A, B.architecture, order, B.rows, B.cols)
    if found is None:
        return Certificate(error, relative_error, None, None, None)
    splits = tuple(split / found.scale for split in found.splits)
    return Certificate(
        error, relative_error, found.lower / found.scale, found.upper / found.scale, splits
    )


def is_butterfly(A: Tensor, architecture: ArchitectureLike, *, rtol: float | None = None) -> bool:
    """Whether A is a product of factors with these patterns: whether every split error is zero.

    An error counts as zero up to `rtol` times ‖A‖. By default that is 1e-12 in double precision,
    1e-5 in single, and the dtype's epsilon in half.
    """
    A, architecture = checks.tensor(A, "A"), Architecture(architecture)
    if rtol is not None and not 0 <= rtol < math.inf:
        raise ValueError(f"rtol must be finite and not negative, got {rtol}")
    if rtol is not None and rtol < 1e-6:  # finer than the bounds of a float32 matrix resolve
        A = A.to("cpu", torch.promote_types(A.dtype, torch.float64))
    found = bounds(A, architecture)
    if found is None:
        raise ValueError(
            f"no exact test is known for {architecture}: neither it nor its transpose is "
            "chainable. Fit it with factorize(..., refine=50) and look at certify(...).error"
        )
    if rtol is None:
        precision = torch.finfo(A.dtype)
        rtol = {64: 1e-12, 32: 1e-5}.get(precision.bits, precision.eps)
    return found.lower <= rtol * found.norm
