"""The function between an MLP's layers, recorded so that it can run on rows of our own choice."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

from torchbutterfly._calibration.hooks import Interceptor
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._compress.groups.group import Kind, PruningGroup
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.batches import tensors_in
from torchbutterfly._model.forward import MISFITS
from torchbutterfly._model.target_layers import TargetLayer

_CHECKED_ROWS = 3


@dataclass(frozen=True, eq=False)
class _Slot:
    """Stands for a tensor that depends on the first layers' outputs."""

    owner: Activation


class _Step(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    results: list[_Slot]


class Activation:
    """Takes the rows that the group's producers give. Returns those that its consumer gets."""

    def __init__(self, group: PruningGroup) -> None:
        *self.producers, self.consumer = group.layers
        self.inputs = [_Slot(self) for _ in self.producers]
        self.steps: list[_Step] = []
        self.output: _Slot | None = None
        self.axes = 2  # the steps may count on as many as the model had

    def __call__(self, outputs: Sequence[Tensor]) -> Tensor:
        shaped = (rows.view(*[1] * (self.axes - 2), *rows.shape) for rows in outputs)
        values: dict[_Slot | None, Tensor] = dict(zip(self.inputs, shaped, strict=True))
        for function, arguments, results in self.steps:
            args, kwargs = tree_map_only(_Slot, values.__getitem__, arguments)
            values.update(zip(results, tensors_in(function(*args, **kwargs)), strict=True))
        return values[self.output].reshape(len(outputs[0]), -1).to(outputs[0].dtype)


def _last_rows(values: Tensor) -> Tensor:
    return upcast(values.reshape(-1, values.shape[-1])[-_CHECKED_ROWS:]).clone()


class _Recorder(Interceptor):
    def __init__(self, activations: Sequence[Activation]) -> None:
        self._waiting = {layer: a for a in activations for layer in (*a.producers, a.consumer)}
        super().__init__(self._waiting)
        self._slots = WeakTensorKeyDictionary()
        # A few rows of each layer's first call: what went in, and what came out.
        self.rows: dict[TargetLayer, tuple[Tensor, Tensor]] = {}

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        output = super().on_layer(layer, input)
        if input.numel() == 0 or (activation := self._waiting.pop(layer, None)) is None:
            return output
        self.rows[layer] = _last_rows(input), _last_rows(output)
        if layer is activation.consumer:
            activation.output = self._slots.get(input)
        else:
            activation.axes = output.ndim
            self._slots[output] = activation.inputs[activation.producers.index(layer)]
        return output

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        known = [self._slots[x] for x in tensors_in((args, kwargs)) if x in self._slots]
        if known and (results := tensors_in(result)):
            arguments = tree_map_only(Tensor, lambda x: self._slots.get(x, x), (args, kwargs))
            slots = [_Slot(known[0].owner) for _ in results]
            known[0].owner.steps.append(_Step(func, arguments, slots))
            for tensor, slot in zip(results, slots, strict=True):
                self._slots[tensor] = slot
        return result

    def confirms(self, activation: Activation) -> bool:
        """Whether it repeats those rows from them alone, and in a way that has a gradient."""
        try:
            inputs, outputs = zip(*map(self.rows.__getitem__, activation.producers), strict=True)
            with torch.enable_grad():
                found = activation([rows.clone().requires_grad_().clone() for rows in outputs])
                alone = activation([rows[:1].clone() for rows in outputs])
            expected = self.rows[activation.consumer][0]
            error = max((found - expected).norm(), (alone - expected[:1]).norm())
        except MISFITS:
            return False
        tolerance = max(1e-4, 4 * torch.finfo(activation.consumer.matrix.dtype).eps)
        is_one_input = all(torch.equal(rows, inputs[0]) for rows in inputs)
        return is_one_input and found.requires_grad and bool(error <= tolerance * expected.norm())


def record_activations(
    runner: Runner, groups: Iterable[PruningGroup], batch: Any
) -> dict[TargetLayer, Activation]:
    """By their consumers. An MLP is left out if a row's neurons depend on more than that row."""
    activations = [Activation(c) for c in groups if c.kind is Kind.NEURONS]
    if not activations:
        return {}
    recorder = _Recorder(activations)
    recorder.run(runner, batch)
    return {a.consumer: a for a in activations if recorder.confirms(a)}
