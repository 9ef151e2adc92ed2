"""Runs the model with changes applied, to see whether it still computes the same."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchbutterfly._calibration.hooks import Interceptor
from torchbutterfly._compress.groups.replay import TrueRun, by_halves
from torchbutterfly._compress.shrink.changes import Change
from torchbutterfly._layers.narrowing import map_of
from torchbutterfly._matrices.tensors import relative_error
from torchbutterfly._model.surgery import Surgery
from torchbutterfly._model.target_layers import TargetLayer


class _Checker(Interceptor):
    def __init__(self, true: TrueRun, changes: Sequence[Change]) -> None:
        super().__init__(true.layers)
        self._changes = {x.consumer: (x, true.calls_of(x.consumer)) for x in changes}
        # In a plain stack, a consumer is the next change's producer.
        self._outputs = {layer: kept for x in changes for layer, kept in x.outputs.items()}
        self._follows_fused_attention = False
        self.errors = dict.fromkeys(changes, 0.0)

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self._follows_fused_attention |= func is functional.scaled_dot_product_attention
        return func(*args, **kwargs)

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        was_fused, self._follows_fused_attention = self._follows_fused_attention, False
        if layer not in self._changes:
            return super().on_layer(layer, input)
        change, calls = self._changes[layer]
        change.is_slower |= change.is_lopsided and was_fused
        true_input, true_output = next(calls)
        true_input = true_input[..., change.inputs]
        true_output = true_output[..., self._outputs.get(layer, slice(None))]
        is_used = map_of(layer.module, "cols") >= 0
        self.errors[change] = max(
            self.errors[change],
            relative_error(input[..., is_used], true_input[..., is_used]),
            relative_error(super().on_layer(layer, true_input), true_output),
        )
        return true_output


def _errors(true: TrueRun, changes: Sequence[Change]) -> dict[Change, float] | None:
    checker = _Checker(true, changes)
    with ExitStack() as undo:
        for change in changes:
            change.apply(Surgery(true.runner.model, undo))
        return checker.errors if true.is_repeated_by(checker) else None


def _holds(change: Change, error: float) -> bool:
    precision = torch.finfo(change.consumer.module.weight.dtype).eps
    return error <= max(1e-4, 4 * precision) and not change.is_slower


def _hold_together(true: TrueRun, changes: Sequence[Change]) -> bool:
    errors = _errors(true, changes)
    return errors is not None and all(_holds(*pair) for pair in errors.items())


def proved(true: TrueRun, options: Iterable[Iterator[list[Change]]]) -> list[Change]:
    """For each MLP or attention, the best of the first rivals of which any holds."""
    waiting, chosen = list(options), []
    while rounds := {ways: rivals for ways in waiting if (rivals := next(ways, None))}:
        errors: dict[Change, float] = {}
        for turn in range(max(map(len, rounds.values()))):
            changes = [rivals[turn] for rivals in rounds.values() if turn < len(rivals)]
            errors |= by_halves(partial(_errors, true), changes)
        for ways, rivals in rounds.items():
            least = min(errors[x] for x in rivals)  # several may be right, but for rounding
            best = next(x for x in rivals if errors[x] <= 2 * least + 1e-6)
            if _holds(best, errors[best]):
                chosen.append(best)
                waiting.remove(ways)
    if _hold_together(true, chosen):
        return chosen
    accepted: list[Change] = []  # some read the same attribute
    for change in chosen:
        if _hold_together(true, [*accepted, change]):
            accepted.append(change)
    return accepted
