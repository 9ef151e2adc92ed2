"""The one way to see what goes into some layers, and what comes out of them."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules import module as every_module

from torchbutterfly._calibration.hooks import Interceptor, Replacements
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._compress.statistics.rows import RowChoice, Rows, limiting
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.target_layers import TargetLayer

_ADDITIONS = (torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__iadd__, Tensor.__radd__)
_PRODUCTS = (torch.mul, Tensor.mul, Tensor.mul_, Tensor.__mul__, Tensor.__imul__, Tensor.__rmul__)
_DROPOUTS = (functional.dropout, functional.dropout1d, functional.dropout2d)
_SIZE_QUERIES = (Tensor.size, Tensor.dim, Tensor.shape.__get__, Tensor.dtype.__get__)  # type: ignore[attr-defined]


class _EarlyExit(BaseException):
    """A model's own `except Exception` lets it through."""


def has_paired_hooks(model: nn.Module) -> bool:
    """Whether a forward hook is always called, or may close what a pre-hook has opened."""
    return bool(every_module._global_forward_hooks_always_called) or any(
        module._forward_hooks_always_called
        or (
            (module._forward_pre_hooks or every_module._global_forward_pre_hooks)
            and (module._forward_hooks or every_module._global_forward_hooks)
        )
        for module in model.modules()
    )


@dataclass
class Call:
    layer: TargetLayer
    number: int  # among this layer's calls in the batch
    choice: RowChoice
    has_tokens: bool
    input: Rows
    output: Rows | None = None
    # What the model adds to the output next, if anything: the residual stream, on its scale.
    residual: Rows | None = None


class Capture(Interceptor):
    """Collects the chosen rows of one run's calls, but for those whose number of rows has changed.

    If it `runs_on`, it takes outputs too, and stops at the next layer that is pending. Otherwise it
    stops as soon as it can. Of the layers in `inputs_only` it takes no output and no residual.
    """

    def __init__(
        self,
        is_pending: Mapping[TargetLayer, bool],
        replacements: Replacements,
        choices: Mapping[TargetLayer, Sequence[RowChoice]],
        inputs_only: Collection[TargetLayer],
        runs_on: bool,
    ) -> None:
        super().__init__(is_pending, replacements)
        self._is_pending, self._choices, self._inputs_only = is_pending, choices, inputs_only
        self._runs_on, self._may_exit = runs_on, True
        self._seen: Counter[TargetLayer] = Counter()
        self._missing = sum(map(len, choices.values()))
        # The latest output, and what it has been multiplied by, until it meets a residual.
        self._followed: Tensor | None = None
        self._gain = torch.ones((), device="cpu")
        self.calls: list[Call] = []
        # Until it meets a pending layer, the next run would compute the same values.
        self.is_final = True

    def output(self, runner: Runner, batch: Any, may_exit: bool) -> Any:
        """None if the run has stopped early."""
        self._may_exit = may_exit
        with self.attached(), contextlib.suppress(_EarlyExit):
            return runner.marked(batch)

    def _stop(self) -> None:
        if self._may_exit:
            raise _EarlyExit

    @property
    def _has_all(self) -> bool:
        return self._missing == 0 and bool(self._seen)

    @property
    def _is_done(self) -> bool:
        return self._has_all and not self._runs_on

    def _take_input(self, layer: TargetLayer, input: Tensor) -> Call | None:
        choices, number = self._choices.get(layer, ()), self._seen.get(layer, 0)
        if number >= len(choices) or input.numel() == 0:
            return None
        self._seen[layer] += 1
        self._missing -= 1
        choice, rows = choices[number], layer.input_rows(input)
        if not choice.fits(len(rows)):
            return None
        self.calls.append(Call(layer, number, choice, input.ndim > 2, choice.of(rows)))
        return self.calls[-1]

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        # With none left, no run will follow.
        self.is_final &= not self._is_pending[layer] and any(self._is_pending.values())
        if self._is_done or (self._has_all and self._is_pending[layer]):
            self._stop()
        self._followed, call = None, self._take_input(layer, input)
        if call is None or layer in self._inputs_only:
            if self._is_done:
                self._stop()
            return super().on_layer(layer, input)
        if self._is_done and self._may_exit and not isinstance(layer.module, nn.Conv2d):
            output = input.new_empty(*input.shape[:-1], layer.shape[0])  # only its path matters
        else:
            output = super().on_layer(layer, input)
        call.output = call.choice.of(layer.output_rows(output)) if self._runs_on else None
        self._followed, self._gain = output, torch.ones((), device="cpu")
        return output

    def _take_residual(self, residual: Tensor) -> None:
        call, gain = self.calls[-1], self._gain
        # A channel whose gain is nearly zero cannot mend the stream, and should not try.
        inverse = gain / (gain.square() + 0.01 * gain.square().mean() * gain.ndim + 1e-30)
        rows = upcast(call.layer.output_rows(residual))
        if call.has_tokens:
            sizes = rows.norm(dim=1, keepdim=True)
            drawn, roots = (call.choice.of(x)[0] for x in (sizes, torch.ones_like(sizes)))
            rows = rows * limiting(sizes, drawn / roots)
        tokens, pooled = call.choice.of(rows)
        call.residual = tokens * inverse, pooled * inverse

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Follows the latest output through dropout and scaling, to see if it is added to."""
        followed = self._followed
        if followed is None or func in _SIZE_QUERIES or not any(x is followed for x in args):
            return func(*args, **kwargs)
        other: Any = args[args[0] is followed] if len(args) == 2 and not kwargs else None
        is_per_channel = (
            isinstance(other, nn.Parameter)
            and other.shape == followed.shape[-1:]
            and not isinstance(self.calls[-1].layer.module, nn.Conv2d)
        )
        if func in _PRODUCTS and (is_per_channel or isinstance(other, int | float)):
            self._gain = self._gain * (upcast(other) if is_per_channel else other)
        elif func not in _DROPOUTS:
            if func in _ADDITIONS and isinstance(other, Tensor) and other.shape == followed.shape:
                self._take_residual(other)
            self._followed = None
            if self._is_done:
                self._stop()
            return func(*args, **kwargs)
        self._followed = func(*args, **kwargs)
        return self._followed
