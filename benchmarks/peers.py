"""Other ways to apply (a, b, c, d) factors, each given the layout that suits it."""

import contextlib
from collections.abc import Callable, Sequence
from types import ModuleType

import torch
from torch import Tensor
from torch.nn import functional

Form = Callable[[Tensor, Sequence[Tensor], Tensor], Tensor]


def lazylinop() -> ModuleType:
    """lazylinop.butterfly, without the change that importing it makes to the thread count."""
    threads = torch.get_num_threads()
    with contextlib.redirect_stdout(None):
        from lazylinop import butterfly
    torch.set_num_threads(threads)
    return butterfly


def bmm_batch_first(x: Tensor, blocks: Sequence[Tensor], bias: Tensor) -> Tensor:
    rows = x.shape[0]
    for factor in reversed(blocks):
        a, d, b, c = factor.shape
        x = x.view(rows, a, c, d).permute(1, 3, 0, 2).reshape(a * d, rows, c)
        x = torch.bmm(x, factor.view(a * d, b, c).mT)
        x = x.view(a, d, rows, b).permute(2, 0, 3, 1).reshape(rows, a * b * d)
    return x + bias


def bmm_batch_last(x: Tensor, blocks: Sequence[Tensor], bias: Tensor) -> Tensor:
    """Takes and returns (features, rows)."""
    rows = x.shape[1]
    for factor in reversed(blocks):
        a, d, b, c = factor.shape
        x = x.view(a, c, d, rows).transpose(1, 2).reshape(a * d, c, rows)
        x = torch.bmm(factor.view(a * d, b, c), x)
        x = x.view(a, d, b, rows).transpose(1, 2).reshape(a * b * d, rows)
    return x + bias[:, None]


def plain_products(x: Tensor, blocks: Sequence[Tensor], bias: Tensor) -> Tensor:
    """For factors of one block each."""
    for factor in reversed(blocks[1:]):
        x = functional.linear(x, factor.view(factor.shape[2:]))
    return functional.linear(x, blocks[0].view(blocks[0].shape[2:]), bias)


def spread(form: Form, kept: Tensor, size: int, x: Tensor, *weights: Tensor) -> Tensor:
    """For a layer with dropped neurons: puts the others in their places, among zeros."""
    axis = 0 if form is bmm_batch_last else 1
    output = form(x, *weights)
    shape = list(output.shape)
    shape[axis] = size
    return output.new_zeros(shape).index_copy_(axis, kept, output)


def einsum(x: Tensor, blocks: Sequence[Tensor], bias: Tensor) -> Tensor:
    for factor in reversed(blocks):
        a, d, _, c = factor.shape
        x = torch.einsum("nacd,adbc->nabd", x.reshape(-1, a, c, d), factor).flatten(1)
    return x + bias
