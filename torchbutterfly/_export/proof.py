"""Checks that an ONNX file computes what a model does."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchbutterfly._export.runtime import (
    Batch,
    NamedTensors,
    Session,
    cannot_export,
    named_outputs,
)
from torchbutterfly._layers.onnx.emulation import rounding_as_exported
from torchbutterfly._model.decompress import decompress
from torchbutterfly._model.results import with_marks_unused
from torchbutterfly._model.surgery import butterfly_layers

_Model = TypeVar("_Model", bound=nn.Module)

# Sums in another order change a float model's output by far less.
_MOST_FLOAT_ERROR = 1e-3
# In 8 bits they tip some values to the next level, so the file may differ from the model about as
# much as the model does from itself with no rounding. It is allowed so many times that.
_MOST_ROUNDINGS = 3


class _Distances(NamedTuple):
    """Root mean squares, for one output on one batch."""

    error: float
    size: float
    rounding: float


def fresh(model: _Model) -> _Model:
    """A copy with the same parameters, for one run: some models change themselves as they run."""
    shared: dict[int, Any] = {id(values): values for values in model.parameters()}
    return copy.deepcopy(model, shared)


@torch.no_grad()
def check_unchanging(model: nn.Module, example: Batch) -> None:
    """A model that changes a setting to suit the example would be exported as another model."""
    NamedTensors(used := fresh(model))(example)
    for before, after in zip(model.modules(), used.modules(), strict=False):
        for name, value in vars(before).items():
            if isinstance(value, str) and value != (new := vars(after).get(name, value)):
                raise cannot_export(
                    f"it changes its {name} from {value!r} to {new!r} to suit its input, and a "
                    "file can hold only one of them"
                )


def _distances(found: Tensor, expected: Tensor, unrounded: Tensor, batch: Batch) -> _Distances:
    if found.shape != expected.shape:
        return _Distances(torch.inf, 0, 0)
    found, expected, unrounded = found.float(), expected.float(), unrounded.float()
    counts = with_marks_unused(expected).isfinite()
    if (mask := batch.get("attention_mask")) is not None and counts.shape[:2] == mask.shape:
        counts[mask == 0] = False

    def size(values: Tensor) -> float:
        return float(values.where(counts, 0).norm() / counts.count_nonzero().clamp_min(1).sqrt())

    return _Distances(size(found - expected), size(expected), size(unrounded - expected))


@torch.no_grad()
def prove(session: Session, untouched: NamedTensors, batches: Sequence[Batch]) -> None:
    """Raises if any output differs on any batch."""
    is_rounded = any(layer._storage.is_rounded for layer in butterfly_layers(untouched).values())
    in_floats = decompress(fresh(untouched)) if is_rounded else None
    by_output: dict[str, list[_Distances]] = {}
    for batch in batches:
        with rounding_as_exported(rounded := fresh(untouched)):
            found, expected = named_outputs(session(**batch)), rounded(batch)
        unrounded = expected if in_floats is None else fresh(in_floats)(batch)
        for name, values in found.items():
            distances = _distances(values, expected[name], unrounded[name], batch)
            by_output.setdefault(name, []).append(distances)
    for name, all_distances in by_output.items():
        # An output may be a single number, so one batch does not show its usual size.
        _, size, rounding = map(max, zip(*all_distances, strict=True))
        for batch, (error, *_) in zip(batches, all_distances, strict=True):
            if not error <= max(_MOST_FLOAT_ERROR * size, _MOST_ROUNDINGS * rounding):
                first, values = next(iter(batch.items()))
                raise cannot_export(
                    f"its export's {name} is off by {error / (size or 1):.1%} for {first} of shape "
                    f"{list(values.shape)}. A file holds one path through a model, and this one "
                    "may choose its path by the input"
                )
