"""The one way to run a batch through a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor, nn

from torchbutterfly._model.results import zeroed


class Output(Protocol):
    """What calibration asks of a tool, which alone knows what a model's output means."""

    def __call__(self, model: nn.Module, batch: Any) -> Tensor:
        """The one tensor to preserve."""

    def settle(self, model: nn.Module, batch: Any) -> Any:
        """Learns the output's layout from one batch, and returns its task."""

    def real_tokens(self, mask: Tensor | None, layout: tuple[int, int]) -> Tensor | None:
        """Which of a layer's rows are not padding."""


@dataclass(frozen=True)
class Runner:
    model: nn.Module
    forward: Output

    def run(self, batch: Any) -> Tensor:
        """With zeros for the values that do not count."""
        return zeroed(self.marked(batch))

    def marked(self, batch: Any) -> Tensor:
        """With minus infinity for them, as a task takes it."""
        return self.forward(self.model, batch)
