"""The one way to run a batch through a model."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._model.batches import map_tensors
from torchbutterfly._model.results import results_in, zeroed


@dataclass(frozen=True)
class Runner:
    """Every run gets its own copy of the batch, since a model may write to its input."""

    model: nn.Module
    forward: Preserved

    def run(self, batch: Any) -> Tensor:
        """With zeros for the values that do not count."""
        return zeroed(self.marked(batch))

    def marked(self, batch: Any) -> Tensor:
        """With minus infinity for them, as a task takes it."""
        return self.forward(self.model, batch)

    def timed(self, batch: Any) -> tuple[Any, float]:
        """All that the model returns, and the seconds that it took."""
        fresh, start = map_tensors(torch.clone, batch), time.perf_counter()
        output = self.forward.feed(self.model, fresh)
        for values in results_in(output).values():
            values[(slice(1),) * values.ndim].cpu()  # waits for the device
        return output, time.perf_counter() - start
