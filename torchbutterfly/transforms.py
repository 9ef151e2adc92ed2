"""Classical transforms as exact butterfly matrices, built without their dense form."""

import functools
import math
from collections.abc import Iterable

import torch

from torchbutterfly._matrices import checks
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.matrix import ButterflyMatrix

__all__ = ["dct", "dft", "hadamard", "kronecker"]

_MAX_VALUES = 2**30


def _check_size(patterns: list[tuple[int, int, int, int]]) -> None:
    values = Architecture(patterns).num_params
    if values > _MAX_VALUES:
        raise ValueError(
            f"this transform is too large: its factors would hold {values} values, and the limit "
            f"is {_MAX_VALUES}. Sizes with small prime factors need the fewest"
        )


def _checked_length(n: int) -> int:
    n = checks.integer(n, "n")
    Architecture.low_rank(1, n, 1)  # refuses a length beyond the limits
    return n


def _prime_factors(n: int) -> list[int]:
    primes = []
    for divisor in range(2, math.isqrt(n) + 1):
        while n % divisor == 0:
            primes.append(divisor)
            n //= divisor
    return [*primes, n] if n > 1 or not primes else primes


def _fft_patterns(n: int) -> list[tuple[int, int, int, int]]:
    radices = _prime_factors(n)
    return [
        (math.prod(radices[:level]), radix, radix, math.prod(radices[level + 1 :]))
        for level, radix in enumerate(radices)
    ]


def dft(
    n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> ButterflyMatrix:
    """The matrix of `torch.fft.fft`, with one factor for each prime factor of n.

    For a power of two it is square dyadic, and its `cols` are the bit reversal. The dtype is
    complex; by default it matches PyTorch's default precision.
    """
    n = _checked_length(n)
    dtype = dtype or torch.promote_types(torch.get_default_dtype(), torch.complex64)
    if not dtype.is_complex:
        raise TypeError(f"the DFT is complex: pass torch.complex64 or complex128, not {dtype}")
    patterns = _fft_patterns(n)
    _check_size(patterns)
    radices = [radix for _, radix, _, _ in patterns]
    count = functools.partial(torch.arange, device="cpu")
    device = device or torch.get_default_device()
    blocks = []
    for a, radix, _, d in patterns:
        # Output j·d + l of a transform of size radix·d, from output l of its k-th part.
        outputs = count(d)[:, None, None] + d * count(radix)[:, None]
        turns = (outputs * count(radix) % (radix * d)).double() / (radix * d)
        twiddles = torch.polar(torch.ones_like(turns), -2 * math.pi * turns)
        blocks.append(twiddles.to(device, dtype).repeat(a, 1, 1, 1))
    digits_reversed = count(n).view(radices).permute(*reversed(range(len(radices)))).flatten()
    return ButterflyMatrix._from_blocks(blocks, None, digits_reversed.to(device))


def dct(
    n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> ButterflyMatrix:
    """The orthonormal DCT-II, as `scipy.fft.dct(x, norm="ortho")` gives it.

    It is the real part of a twiddled DFT of the reordered input (Makhoul, 1980). Real and imaginary
    parts travel side by side, so the chain is real and has ranks 2.
    """
    n = _checked_length(n)
    dtype = dtype or torch.get_default_dtype()
    if not (dtype.is_floating_point or dtype.is_complex):
        raise TypeError(f"the DCT needs a floating-point dtype such as torch.float32, not {dtype}")
    _check_size([(a, 2 * b, 2 * c, d) for a, b, c, d in _fft_patterns(n)])
    fourier = dft(n, dtype=torch.cdouble, device="cpu")
    index = torch.arange(n, device="cpu")
    sizes = torch.where(index == 0, 1, 2).double().div(n).sqrt()
    twiddles = torch.polar(sizes, index.double() * (-math.pi / (2 * n)))
    first, *others = fourier._blocks
    first = first * twiddles.view(1, first.shape[2], -1, 1).transpose(1, 2)
    blocks = []
    for level, z in enumerate([first, *others]):
        # (a, d, output's part, b, c, input's part)
        parts = torch.stack(
            [torch.view_as_real(z.conj().resolve_conj()), torch.view_as_real(z).flip(4)], 2
        )
        parts = parts[:, :, : 1 if level == 0 else 2, :, :, : 1 if level == len(others) else 2]
        blocks.append(parts.flatten(4).flatten(2, 3).to(dtype).contiguous())
    evens_then_odds = torch.where(index % 2 == 0, index // 2, n - 1 - index // 2)
    assert fourier.cols is not None
    matrix = ButterflyMatrix._from_blocks(blocks, None, fourier.cols[evens_then_odds])
    return matrix.to(device or torch.get_default_device())


def hadamard(
    n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> ButterflyMatrix:
    """Sylvester's Hadamard matrix of ±1, as `scipy.linalg.hadamard` gives it."""
    n = _checked_length(n)
    if n & (n - 1):
        raise ValueError(f"n must be a power of two, got {n}")
    core = torch.tensor([[1.0, 1.0], [1.0, -1.0]], dtype=dtype, device=device)
    return kronecker([core] * (n.bit_length() - 1) or [core[:1, :1]])


def kronecker(
    matrices: Iterable[torch.Tensor],
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> ButterflyMatrix:
    """The Kronecker product of the matrices, as `torch.kron` gives it. Differentiable."""
    cores = [checks.tensor(matrix, "each matrix") for matrix in matrices]
    if not cores or any(core.ndim != 2 for core in cores):
        shapes = [tuple(core.shape) for core in cores]
        raise ValueError(f"kronecker takes a list of one or more matrices, got shapes {shapes}")
    dtype = dtype or functools.reduce(torch.promote_types, (core.dtype for core in cores))
    heights, widths = zip(*(core.shape for core in cores), strict=True)
    patterns = [
        (math.prod(widths[:level]), heights[level], widths[level], math.prod(heights[level + 1 :]))
        for level in range(len(cores))
    ]
    _check_size(patterns)
    blocks = [
        core.to(device or cores[0].device, dtype).repeat(a, d, 1, 1)
        for core, (a, _, _, d) in zip(cores, patterns, strict=True)
    ]
    return ButterflyMatrix._from_blocks(blocks, None, None)
