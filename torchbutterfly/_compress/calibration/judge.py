"""The model's real output with some layers replaced, beside the dense model's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchbutterfly._compress.calibration.dataset import check_finite
from torchbutterfly._compress.calibration.workspace import Workspace
from torchbutterfly._compress.interception import StandIns
from torchbutterfly._evaluate.outputs import by_sample, real_rows
from torchbutterfly._evaluate.scores import Scores


class Judge:
    def __init__(self, work: Workspace, batches: Sequence[Any]) -> None:
        self._work = work
        self.stream = work.stream(list(work.sensitivity), batches)
        self._dense = []
        with work.processes.together():
            for index in range(len(batches)):
                check_finite(output := self.stream.output(index, {}))
                self._dense.append(work.shelf.put(by_sample(output, work.is_logits)))

    def scores(self, stand_ins: StandIns) -> Scores:
        """Only layers that `stream` counts as unsettled may have stand-ins. At first all are."""
        work, scores = self._work, Scores(self._work.is_logits)
        with work.processes.together():
            for index, (batch, shelved) in enumerate(
                zip(self.stream.batches, self._dense, strict=True)
            ):
                output, dense = self.stream.output(index, stand_ins), shelved.get()
                is_real = real_rows(dense, work.subject.model, batch)
                scores.add(by_sample(output, work.is_logits), dense, is_real)
        return Scores.joined(work.processes.gather(scores))
