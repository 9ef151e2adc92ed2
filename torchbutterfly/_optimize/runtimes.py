"""Where a model is to run: how it is made ready for that, and what its parts cost there."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._compress.allocate.costs import Prices
from torchbutterfly._compress.shrink.api import shrink
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._fuse.api import fuse
from torchbutterfly._model.batches import map_tensors
from torchbutterfly._model.results import results_in

# A module that is fed as the user's model is, or a function of a whole batch.
Running = Callable[[Any], Any]


class PyTorch:
    name, portable = "pytorch", False
    prices = Prices(reading=13, starting=8e5, value=55, neuron=0, attending=2.3)

    def finish(self, model: nn.Module, example: Any, forward: Preserved) -> str | None:
        """Changes the model in place, and says how."""
        count = len(fuse(model, example, forward=forward.feed).fused)
        return f"fused {count} {'block' if count == 1 else 'blocks'}" if count else None

    def start(self, model: nn.Module, example: Any, forward: Preserved) -> Running:
        return model


class Onnx(PyTorch):
    name, portable = "onnx", True
    prices = Prices(reading=17, starting=8e5, value=150, neuron=120, attending=3.3)

    def finish(self, model: nn.Module, example: Any, forward: Preserved) -> str | None:
        shrink(model, example, forward=forward.feed)
        return None

    def start(self, model: nn.Module, example: Any, forward: Preserved) -> Running:
        from torchbutterfly._export import runtime

        inputs = _numbered(example)
        free = {
            name: dict.fromkeys(range(x.ndim), torch.export.Dim.AUTO) for name, x in inputs.items()
        }
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.onnx")
            runtime.write(_Fed(model, example, forward), inputs, free, path)
            session = runtime.Session(path)
        return lambda batch: session(**_numbered(batch))


def _numbered(batch: Any) -> dict[str, Tensor]:
    tensors: list[Tensor] = []
    map_tensors(tensors.append, batch)
    return {f"input_{number}": values for number, values in enumerate(tensors)}


class _Fed(nn.Module):
    """A model together with the way to feed it, on a batch's tensors alone."""

    def __init__(self, model: nn.Module, example: Any, forward: Preserved) -> None:
        super().__init__()
        self.model, self.training, self._example, self._feed = model, False, example, forward.feed

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        names = (f"input_{number}" for number in itertools.count())
        batch = map_tensors(lambda _: inputs[next(names)], self._example)
        results = results_in(self._feed(self.model, batch)).values()
        return {f"output_{number}": values for number, values in enumerate(results)}


def checked_runtime(runtime: object) -> PyTorch:
    if runtime == "onnx":
        import torchbutterfly._export.runtime  # noqa: F401  (or the error, before any work)

        return Onnx()
    if runtime != "pytorch":
        raise (ValueError if isinstance(runtime, str) else TypeError)(
            f"runtime must be 'pytorch' or 'onnx', got {runtime!r}"
        )
    return PyTorch()
