"""Runs the model with changes applied, to see whether it still computes the same.

Many changes are tried in one run. What each consumer takes and gives is checked and then put back.
So a small error shows where it arises, and a wrong change spoils nothing after it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._calibration.hooks import Interceptor
from torchbutterfly._calibration.offload import OffloadCache, Offloaded
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._compress.shrink.changes import Change
from torchbutterfly._layers.narrowing import map_of
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.forward import MISFITS
from torchbutterfly._model.surgery import Surgery
from torchbutterfly._model.target_layers import TargetLayer

_Calls = Mapping[TargetLayer, Sequence[tuple[Offloaded, Offloaded]]]


def relative_error(found: Tensor, true: Tensor) -> float:
    """Infinite values, which mark unused outputs, must be the same in both."""
    if found.shape != true.shape:
        return math.inf
    found, true = upcast(found), upcast(true)
    error = (found - true).masked_fill(found == true, 0).norm()
    size = true.nan_to_num(0, 0, 0).norm().clamp_min(1e-30)
    return float((error / size).nan_to_num(math.inf, math.inf))


def _first_of_the_best(rivals: Sequence[Change], errors: Mapping[Change, float]) -> Change:
    """Several may be right, and differ only by rounding."""
    least = min(errors[change] for change in rivals)
    return next(change for change in rivals if errors[change] <= 2 * least + 1e-6)


class _Recorder(Interceptor):
    def __init__(self, layers: Sequence[TargetLayer], offload: OffloadCache) -> None:
        super().__init__(layers)
        self._offload = offload
        self.calls: dict[TargetLayer, list[tuple[Offloaded, Offloaded]]] = {
            layer: [] for layer in layers
        }

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        output = super().on_layer(layer, input)
        self.calls[layer].append(
            (self._offload.put(input.clone()), self._offload.put(output.clone()))
        )
        return output


class _Checker(Interceptor):
    def __init__(self, calls: _Calls, changes: Sequence[Change]) -> None:
        super().__init__(change.consumer for change in changes)
        self._calls = {layer: iter(made) for layer, made in calls.items()}
        self._changes = {change.consumer: change for change in changes}
        # In a plain stack, a consumer is the next change's producer.
        self._outputs = {
            layer: kept for change in changes for layer, kept in change.outputs.items()
        }
        self._has_left_fused_attention = False
        self.errors = dict.fromkeys(changes, 0.0)
        self.slowed: set[Change] = set()

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self._has_left_fused_attention |= func is functional.scaled_dot_product_attention
        return func(*args, **kwargs)

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        change, call = self._changes[layer], next(self._calls[layer])
        true_input, true_output = call[0].get()[..., change.inputs], call[1].get()
        true_output = true_output[..., self._outputs.get(layer, slice(None))]
        is_used = map_of(layer.module, "cols") >= 0
        self.errors[change] = max(
            self.errors[change],
            relative_error(input[..., is_used], true_input[..., is_used]),
            relative_error(super().on_layer(layer, true_input), true_output),
        )
        if change.is_lopsided and self._has_left_fused_attention:
            self.slowed.add(change)
        self._has_left_fused_attention = False
        return true_output.clone()


class Trials:
    def __init__(self, runner: Runner, example: Any, output: Tensor, calls: _Calls) -> None:
        self._runner, self._example, self.output, self._calls = runner, example, output, calls
        # Changes that are right, but would take an attention off PyTorch's fused kernel.
        self.slowed: set[Change] = set()

    @classmethod
    def after_true_run(
        cls, runner: Runner, example: Any, consumers: Sequence[TargetLayer], offload: OffloadCache
    ) -> Trials:
        recorder = _Recorder(consumers, offload)
        return cls(runner, example, recorder.run(runner, example), recorder.calls)

    def _errors_together(self, changes: Sequence[Change]) -> dict[Change, float] | None:
        """None if the model fails, or its output changes for another reason."""
        checker = _Checker(self._calls, changes)
        with ExitStack() as undo:
            for change in changes:
                change.apply(Surgery(self._runner.model, undo))
            try:
                output = checker.run(self._runner, self._example)
            except (*MISFITS, AssertionError, StopIteration):
                return None
        self.slowed |= checker.slowed
        return checker.errors if relative_error(output, self.output) <= 1e-5 else None

    def _errors(self, changes: Sequence[Change]) -> dict[Change, float]:
        if (errors := self._errors_together(changes)) is not None:
            return errors
        half = len(changes) // 2
        if half == 0:
            return {changes[0]: math.inf}
        return self._errors(changes[:half]) | self._errors(changes[half:])

    def _holds(self, change: Change, error: float) -> bool:
        precision = torch.finfo(change.consumer.module.weight.dtype).eps
        return error <= max(1e-4, 4 * precision) and change not in self.slowed

    def _hold_together(self, changes: Sequence[Change]) -> bool:
        errors = self._errors_together(changes)
        return errors is not None and all(self._holds(*pair) for pair in errors.items())

    def proved(self, options: Iterable[Iterator[list[Change]]]) -> list[Change]:
        """For each, the best of the first rivals of which any holds."""
        waiting, chosen = list(options), []
        while rounds := {ways: rivals for ways in waiting if (rivals := next(ways, None))}:
            errors: dict[Change, float] = {}
            for turn in range(max(map(len, rounds.values()))):
                errors |= self._errors([x[turn] for x in rounds.values() if turn < len(x)])
            best = {ways: _first_of_the_best(rivals, errors) for ways, rivals in rounds.items()}
            waiting = [ways for ways, x in best.items() if not self._holds(x, errors[x])]
            chosen += [change for ways, change in best.items() if ways not in waiting]
        if self._hold_together(chosen):
            return chosen
        accepted: list[Change] = []  # some read the same attribute
        for change in chosen:
            if self._hold_together([*accepted, change]):
                accepted.append(change)
        return accepted
