"""Tells the layers that calibration knows too little about, such as experts that few rows reach.

Their statistics would fit those rows and no others, so they are fitted from their weights alone.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbutterfly._calibration.distributed import ProcessGroup

_KEPT_ROWS = 64
# With fewer rows than any of these, a layer's covariances would be mostly chance.
_LEAST_ROWS = 8
_INPUTS_FOR_A_ROW = 16
_ROWS_FOR_A_DIRECTION = 2


class RowCount:
    """Of one layer: how many input rows it has had, and the first few of them."""

    def __init__(self) -> None:
        self._count = 0
        self._first: list[Tensor] = []

    def add(self, count: int, some: Tensor) -> None:
        self._count += count
        if (room := _KEPT_ROWS - sum(map(len, self._first))) > 0:
            self._first.append(some[:: max(1, len(some) // room)][:room].to("cpu", copy=True))

    def _rows(self) -> Tensor:
        return torch.cat(self._first or [torch.zeros(0, 1, device="cpu")]).double()

    def mean_square(self, processes: ProcessGroup) -> float:
        return max(processes.gather(float(self._rows().square().mean().nan_to_num())))

    def is_too_few(self, inputs: int, processes: ProcessGroup) -> bool:
        count = sum(processes.gather(self._count))
        spread = min(max(processes.gather(_spread(self._rows()))), inputs)
        needs = _LEAST_ROWS, inputs / _INPUTS_FOR_A_ROW
        return count < max(*needs, _ROWS_FOR_A_DIRECTION * spread)


def _spread(rows: Tensor) -> float:
    """About how many directions the rows vary in: tr(C)² / tr(C²), for their covariance C."""
    # Differences of separate pairs are independent and have no mean, so this is nearly unbiased.
    pairs = len(rows) // 2
    differences = rows[:pairs] - rows[pairs : 2 * pairs]
    products = differences @ differences.T
    size = float(products.diagonal().mean())
    overlap = float(products.fill_diagonal_(0).square().sum()) / max(pairs * (pairs - 1), 1)
    return size**2 / overlap if overlap > 0 else 0.0
