"""A factor's blocks as matrices of their own, for optimizers that take nothing else."""

from __future__ import annotations

import itertools
from typing import Any

from torch import Tensor, nn


class Block(nn.Parameter):
    """A view of one block, whose gradient is a view of the factor's.

    The model keeps its parameters, so clipping, accumulating and sharing gradients work as before.
    """

    _factor: Tensor
    _place: tuple[int, int]

    @property
    def grad(self) -> Tensor | None:
        if self.data_ptr() != (values := self._factor.detach()[self._place]).data_ptr():
            self.data = values  # the model has been moved or cast
        return None if self._factor.grad is None else self._factor.grad[self._place]

    @grad.setter
    def grad(self, value: Any) -> None:
        if value is None:
            self._factor.grad = None
            return
        if self._factor.grad is None:
            self._factor.grad = self._factor.new_zeros(self._factor.shape)
        self._factor.grad[self._place] = value


def blocks_of(factor: Tensor) -> list[Block]:
    if type(factor) is not nn.Parameter or factor.is_meta:
        raise ValueError(
            "a factor is sharded, parametrized or on the meta device, so its blocks cannot be "
            "stepped one by one: give the model plain factors first, or leave out `only`"
        )
    blocks = []
    for place in itertools.product(range(factor.shape[0]), range(factor.shape[1])):
        blocks.append(block := Block(factor.detach()[place]))
        block._factor, block._place = factor, place
    return blocks
