"""Weights of torch-structured, whose import needs the triton of the second environment."""

import pytest
import torch
import torch_structured
from torch.testing import assert_close
from torch_structured.monarch.monarch_linear import MonarchLinear

import torchbutterfly as tb
from torchbutterfly import interop


@pytest.mark.parametrize("sizes", [(16, 16), (13, 9), (6, 29)])
@pytest.mark.parametrize("increasing", [True, False])
@pytest.mark.parametrize("blocks", [1, 2, 3])
def test_from_twiddle(sizes, increasing, blocks):
    theirs = torch_structured.Butterfly(*sizes, increasing_stride=increasing, nblocks=blocks)
    matrix = interop.from_twiddle(theirs.twiddle, increasing_stride=increasing, shape=sizes[::-1])
    x = torch.randn(5, sizes[0])
    assert_close(tb.ButterflyLinear.from_matrix(matrix, theirs.bias)(x), theirs(x))


@pytest.mark.parametrize("sizes", [(16, 16), (24, 96), (30, 13)])
def test_from_monarch(sizes):
    theirs = MonarchLinear(*sizes, nblocks=4)
    matrix, x = (
        interop.from_monarch(theirs.w1, theirs.w2, shape=sizes[::-1]),
        torch.randn(5, sizes[0]),
    )
    assert_close(tb.ButterflyLinear.from_matrix(matrix, theirs.bias)(x), theirs(x))
