"""Checks a multiply, forward and backward, against dense algebra in double precision."""

import itertools

import torch
from reference import dense, random_factors, wide

import torchbutterfly as tb

ops = torch.ops.torchbutterfly
TOLERANCES = {
    torch.float: 2e-6,
    torch.double: 1e-14,
    torch.cfloat: 2e-6,
    torch.cdouble: 1e-14,
    torch.bfloat16: 2**-8,
    torch.half: 2**-11,
}


def strided(values, layout):
    if layout == "transposed":
        return values.T.contiguous().T
    if layout == "sliced":
        return values.repeat_interleave(2, 0).repeat_interleave(3, 1)[::2, 1::3]
    if layout == "padded":
        return torch.cat([values, values], 1)[:, : values.shape[1]]
    return values[:1].expand_as(values) if layout == "expanded" and len(values) else values


def random_map(size, is_given):
    """Some of the indices, and in two cases of three some -1 among them."""
    if not is_given:
        return None
    indices = torch.randperm(size)[: int(torch.randint(1, size + 1, ()))]
    indices = torch.cat([indices, torch.full(((0, 1, size)[int(torch.randint(3, ()))],), -1)])
    return indices[torch.randperm(len(indices))]


def check(
    chain, count, dtype, layout="plain", maps=(False, False), wanted=None, op=ops.multiply, slack=1
):
    """Compares the output and the wanted gradients with dense algebra on the same values."""
    height, width = tb.Architecture(chain).shape
    rows, cols = random_map(height, maps[0]), random_map(width, maps[1])
    height, width = height if rows is None else len(rows), width if cols is None else len(cols)
    x = strided(torch.randn(count, width, dtype=dtype), layout)
    upstream = strided(torch.randn(count, height, dtype=dtype), layout)
    leaves = [x, *random_factors(chain, dtype), torch.randn(height, dtype=dtype)]
    flags = list(itertools.islice(itertools.cycle(wanted or [True]), len(leaves)))

    def results(convert, function):
        inputs = [
            convert(leaf).detach().requires_grad_(flag)
            for leaf, flag in zip(leaves, flags, strict=True)
        ]
        output = function(inputs[0], inputs[1:-1], inputs[-1])
        asked = [tensor for tensor in inputs if tensor.requires_grad]
        return output, *(torch.autograd.grad(output, asked, convert(upstream)) if asked else ())

    def ours(x, factors, bias):
        return op(x, [factor.permute(0, 3, 1, 2) for factor in factors], bias, rows, cols)

    def by_dense(x, factors, bias):
        if rows is not None or cols is not None:
            return x @ dense(factors, rows, cols).T + bias
        for factor in reversed(factors):  # far less work than their product
            x = x @ dense([factor]).T
        return x + bias

    found, expected = results(lambda leaf: leaf, ours), results(wide, by_dense)
    # Rounding is relative to the terms of a sum, which may cancel.
    sizes = results(lambda leaf: wide(leaf).abs(), by_dense)
    for ours_, exact, size in zip(found, expected, sizes, strict=True):
        assert (ours_.shape, ours_.dtype) == (exact.shape, dtype)
        allowed = TOLERANCES[dtype] * (size.norm() if exact.numel() < 1000 else 2 * exact.norm())
        assert (wide(ours_) - exact).norm() <= slack * allowed + (
            1e-7 if dtype == torch.half else 0
        )
