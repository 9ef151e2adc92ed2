"""Scores the model's real output, with some layers replaced, against the dense model's."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from torchbutterfly._calibration.data import check_finite
from torchbutterfly._calibration.hooks import Replacements
from torchbutterfly._calibration.offload import Offloaded
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._compress.statistics.sequential import Stream
from torchbutterfly._evaluate.tasks.scores import Scores


@dataclass(frozen=True)
class Evaluator:
    """Only layers that its stream has not advanced past may be replaced."""

    calibration: Calibration
    stream: Stream
    dense: list[Offloaded]

    @classmethod
    def after_dense_run(cls, calibration: Calibration, stream: Stream) -> Evaluator:
        dense = []
        with calibration.processes.together():
            for output in stream.outputs({}):
                check_finite(output)
                dense.append(calibration.offload.put(output))
        return cls(calibration, stream, dense)

    def scores(self, replacements: Replacements, temperature: float = 1) -> Scores:
        """Logits are divided by the `temperature` first."""
        return self._scores(self.stream.outputs(replacements), temperature)

    def dense_scores(self) -> Scores:
        return self._scores((waiting.get() for waiting in self.dense), 1)

    def _scores(self, outputs: Iterable[Tensor], temperature: float) -> Scores:
        task, processes = self.calibration.task, self.calibration.processes
        scores = task.scores()
        with processes.together():
            for output, waiting in zip(outputs, self.dense, strict=True):
                pair = output, waiting.get()
                scores.add(*(x / temperature if task.has_logits else x for x in pair))
        return Scores.joined(processes.gather(scores))
