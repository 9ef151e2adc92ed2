"""Writes a Hugging Face model as an ONNX file, and runs that in ONNX Runtime."""

from __future__ import annotations

import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

try:
    import onnxruntime  # type: ignore[import-untyped]
    import onnxscript  # noqa: F401  (the exporter needs it)
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass

    from torchbutterfly._deploy.graph import streamline
except ImportError as error:
    raise ImportError(
        "exporting needs the onnx extra: `pip install onnx onnxscript onnxruntime`"
    ) from error

Batch = Mapping[str, Tensor]


class NamedTensors(nn.Module):
    """The model with tensors alone for inputs and outputs, under its own names. It has no cache."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.training = model, model.training
        has_cache = "use_cache" in inspect.signature(model.forward).parameters
        self._options = {"return_dict": True} | ({"use_cache": False} if has_cache else {})

    def forward(self, inputs: Batch) -> dict[str, Tensor]:
        outputs = self.model(**inputs, **self._options)
        return {name: values for name, values in outputs.items() if isinstance(values, Tensor)}


class Session(nn.Module):
    """An ONNX file that is called as `NamedTensors` is, on as many threads as PyTorch has."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        options.log_severity_level = 4  # its errors are raised too
        # Its threads spin within a run, but leave the cores to the next model after it.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        with _explained("ONNX Runtime cannot open its export"):
            self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])

    def forward(self, inputs: Batch) -> dict[str, Tensor]:
        feed = {x.name: inputs[x.name].numpy() for x in self._session.get_inputs()}
        with _explained("its export fails in ONNX Runtime"):
            outputs = map(torch.from_numpy, self._session.run(None, feed))
        return dict(zip((x.name for x in self._session.get_outputs()), outputs, strict=True))


def cannot_export(problem: str) -> RuntimeError:
    return RuntimeError(
        f"this model cannot be exported: {problem}. Serve it from PyTorch, or call "
        "torchbutterfly.shrink and torch.onnx.export from Python, with inputs of your own"
    )


@contextmanager
def _explained(problem: str) -> Iterator[None]:
    try:
        yield
    except (OSError, MemoryError):
        raise
    except Exception as error:  # neither library has a base class of its own
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        summary = str(cause).strip().partition("\n")[0][:300] or type(cause).__name__
        raise cannot_export(f"{problem} ({summary})") from error


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter tells of its own internals, which a user of the command cannot change."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


def write(model: NamedTensors, example: Batch, free: Mapping[str, Any], path: Path) -> None:
    """`free` names the axes of each input that may have any length."""
    with torch.no_grad(), _quietly(), _explained("PyTorch's exporter fails on it"):
        program = torch.onnx.export(
            model,
            (),
            kwargs={"inputs": dict(example)},
            input_names=list(example),
            output_names=list(model(example)),
            dynamic_shapes={"inputs": {name: free[name] for name in example}},
            verbose=False,
        )
        assert program is not None
        streamline(program.model)
        ClearMetadataAndDocStringPass()(program.model)  # stack traces, with the user's paths
        # Given every shape, ONNX Runtime fuses each sum and norm into an operator that is slower.
        graph = program.model.graph
        for value in {x for node in graph for x in node.outputs} - set(graph.outputs):
            value.shape = value.type = None
        program.save(path)
