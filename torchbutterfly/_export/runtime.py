"""Writes a Hugging Face model as an ONNX file, and runs that in ONNX Runtime."""

from __future__ import annotations

import inspect
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

try:
    import onnx_ir as ir
    import onnxruntime  # type: ignore[import-untyped]
    import onnxscript  # noqa: F401  (the exporter needs it)
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass

    from torchbutterfly._export.graph import forget_shapes, streamline
except ImportError as error:
    raise ImportError(
        "exporting needs the onnx extra: `pip install onnx onnxscript onnxruntime`"
    ) from error

Batch = Mapping[str, Tensor]

# One file holds at most 2 GiB. Past this, the weights go into a second.
_MOST_BYTES_IN_ONE_FILE = 3 << 29


class NamedTensors(nn.Module):
    """The model with tensors alone for inputs and outputs, under its own names. It has no cache.

    With `gives_positions`, padding is not counted among a text's positions, as in `generate`.
    """

    def __init__(self, model: nn.Module, gives_positions: bool = False) -> None:
        super().__init__()
        self.model, self.training, self._gives_positions = model, model.training, gives_positions
        has_cache = "use_cache" in inspect.signature(model.forward).parameters
        self._options = {"return_dict": True} | ({"use_cache": False} if has_cache else {})

    def forward(self, inputs: Batch) -> dict[str, Tensor]:
        if self._gives_positions:
            mask = inputs["attention_mask"]
            positions = torch.where(mask > 0, mask.cumsum(1) - 1, torch.arange(mask.shape[1]))
            inputs = {**inputs, "position_ids": positions}
        return named_outputs(self.model(**inputs, **self._options))


def named_outputs(outputs: Mapping[str, Any]) -> dict[str, Tensor]:
    """Those in a tuple are numbered, as in `hidden_states.0`."""
    found: dict[str, Any] = {}
    for name, value in outputs.items():
        is_several = isinstance(value, tuple | list)
        found |= {f"{name}.{n}": x for n, x in enumerate(value)} if is_several else {name: value}
    return {name: values for name, values in found.items() if isinstance(values, Tensor)}


@torch.no_grad()
def takes_positions(model: Any, example: Batch) -> bool:
    """Whether it generates, and counts positions from 0. RoBERTa, for one, starts at 2."""
    takes = inspect.signature(model.forward).parameters
    if not (model.can_generate() and "position_ids" in takes and "attention_mask" in example):
        return False
    unpadded = {**example, "attention_mask": torch.ones_like(example["attention_mask"])}
    own, given = (NamedTensors(model, gives)(unpadded) for gives in (False, True))
    return all(torch.allclose(own[name], given[name], atol=1e-5) for name in own)


class Session(nn.Module):
    """An ONNX file that is called as its model is, on as many threads as PyTorch has."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        options.log_severity_level = 4  # its errors are raised too
        # Its threads spin within a run, but leave the cores to the next model after it.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        with _explained(lambda why: RuntimeError(f"ONNX Runtime cannot open the export ({why})")):
            self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        self.bytes = sum(file.stat().st_size for file in path.parent.glob(f"{path.name}*"))

    def forward(self, **inputs: Tensor) -> dict[str, Any]:
        names = [x.name for x in self._session.get_inputs()]
        if missing := [name for name in names if name not in inputs]:
            raise ValueError(
                f"the export takes {', '.join(missing)}, which the samples do not give: run it in "
                "ONNX Runtime with inputs of your own"
            )
        feed = {name: as_input(inputs[name]).numpy() for name in names}
        with _explained(lambda why: RuntimeError(f"the export fails in ONNX Runtime ({why})")):
            results = map(torch.from_numpy, self._session.run(None, feed))
        outputs: dict[str, Any] = {}
        for output, values in zip(self._session.get_outputs(), results, strict=True):
            name, _, number = output.name.partition(".")
            outputs[name] = (*outputs.get(name, ()), values) if number else values
        return outputs


def as_input(values: Tensor) -> Tensor:
    """A file takes float32 and int64."""
    return values.float() if values.is_floating_point() else values.long()


def stored_values(path: Path) -> int:
    """How many numbers the file holds as weights."""
    weights = ir.load(path).graph.initializers.values()
    return sum(x.const_value.size for x in weights if x.const_value is not None)


def cannot_export(problem: str) -> RuntimeError:
    return RuntimeError(
        f"this model cannot be exported: {problem}. Serve it from PyTorch, or call "
        "torchbutterfly.shrink and torch.onnx.export from Python, with inputs of your own"
    )


def summary_of(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).strip().partition("\n")[0][:300] or type(error).__name__


@contextmanager
def _explained(explain: Callable[[str], Exception]) -> Iterator[None]:
    try:
        yield
    except (OSError, MemoryError):
        raise
    except Exception as error:  # neither library has a base class of its own
        raise explain(summary_of(error)) from error


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter tells of its own internals, which a user of the command cannot change."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(),
            redirect_stdout(said := io.StringIO()),
            redirect_stderr(said),
        ):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


def write(
    model: nn.Module,
    example: Batch,
    free: Mapping[str, Any],
    path: Path,
    joins_attentions: bool = False,
) -> set[int]:
    """`free` names the axes of each input that may have any length.

    A file that `joins_attentions` is faster, but older runtimes cannot open it.

    Returns the lengths that the exporter took some of them not to exceed, which no file enforces.
    """
    failing = _explained(lambda why: cannot_export(f"PyTorch's exporter fails on it ({why})"))
    with torch.no_grad(), _quietly(), failing:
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
        streamline(program.model, joins_attentions)
        ClearMetadataAndDocStringPass()(program.model)  # stack traces, with the user's paths
        forget_shapes(graph := program.model.graph)
        weights = (x.const_value for x in graph.initializers.values())
        is_large = sum(x.nbytes for x in weights if x is not None) > _MOST_BYTES_IN_ONE_FILE
        # Optimum fetches the weights by this name, which is not PyTorch's.
        ir.save(program.model, path, external_data=f"{path.name}_data" if is_large else None)
    assert program.exported_program is not None
    ranges = program.exported_program.range_constraints.values()
    return {int(each.upper) for each in ranges if each.upper.is_Integer}
