"""The one way to see what goes into some layers, and what comes out of them.

Ends a forward pass early, but never between a module's hooks that belong together.
"""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules import module as every_module

from torchbutterfly._calibration.hooks import Interceptor, Replacements
from torchbutterfly._compress.statistics.rows import Rows, limiting
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.target_layers import TargetLayer


class _Complete(BaseException):
    """A model's own `except Exception` lets it through."""


def must_finish(model: nn.Module) -> list[nn.Module]:
    """The modules with a forward hook that is always called, or that may answer a pre-hook."""
    return [
        module
        for module in model.modules()
        if module._forward_hooks_always_called
        or every_module._global_forward_hooks_always_called
        or (
            (module._forward_pre_hooks or every_module._global_forward_pre_hooks)
            and (module._forward_hooks or every_module._global_forward_hooks)
        )
    ]


class Ending:
    def __init__(self) -> None:
        self._unfinished, self._is_wanted = 0, False

    @property
    def would_wait(self) -> bool:
        return self._unfinished > 0

    def end(self) -> None:
        """At once, or else as soon as every module that must finish has."""
        self._is_wanted = True
        if not self.would_wait:
            raise _Complete

    @contextlib.contextmanager
    def allowed(self, finishing: Iterable[nn.Module]) -> Iterator[None]:
        with contextlib.ExitStack() as undo, contextlib.suppress(_Complete):
            for module in finishing:
                vars(module)["_call_impl"] = functools.partial(self._call, module._call_impl)
                undo.callback(vars(module).pop, "_call_impl")
            yield

    def _call(self, with_hooks: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self._unfinished += 1
        try:
            output = with_hooks(*args, **kwargs)
        finally:
            self._unfinished -= 1
        if self._is_wanted:
            self.end()
        return output


_ADDITIONS = (torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__iadd__, Tensor.__radd__)
_PRODUCTS = (torch.mul, Tensor.mul, Tensor.mul_, Tensor.__mul__, Tensor.__imul__, Tensor.__rmul__)
_DROPOUTS = (functional.dropout, functional.dropout1d, functional.dropout2d)
_SIZE_QUERIES = (Tensor.size, Tensor.dim, Tensor.shape.__get__, Tensor.dtype.__get__)  # type: ignore[attr-defined]


class Sampler(Protocol):
    """Picks what is wanted of one call's rows."""

    def fits(self, count: int) -> bool: ...
    def of(self, rows: Tensor) -> Rows: ...


@dataclass(frozen=True)
class Request:
    """What to capture of one batch.

    Attributes:
        samplers: for each layer, one for each of its calls.
        inputs_only: layers whose outputs and residuals are not needed.
    """

    samplers: Mapping[TargetLayer, Sequence[Sampler]]
    inputs_only: Collection[TargetLayer] = ()


@dataclass
class Call:
    layer: TargetLayer
    number: int  # among this layer's calls in the batch
    has_tokens: bool
    input: Rows
    output: Rows | None = None
    # What the model adds to the output next, if anything: the residual stream, on its scale.
    residual: Rows | None = None


class Capture(Interceptor):
    """Collects the requested calls of one run, but for those whose number of rows has changed.

    If it `runs_on`, it takes outputs too, and ends the run at the next layer that is pending,
    which `on_reaching` tells. Otherwise it ends the run as soon as it can.
    """

    def __init__(
        self,
        layers: Collection[TargetLayer],
        replacements: Replacements,
        request: Request,
        on_reaching: Callable[[TargetLayer], bool],
        runs_on: bool,
    ) -> None:
        super().__init__(layers, replacements)
        self._request, self._on_reaching, self._runs_on = request, on_reaching, runs_on
        self._seen: Counter[TargetLayer] = Counter()
        self._missing = sum(map(len, request.samplers.values()))
        # The latest output, and what it has been multiplied by, until it meets a residual.
        self._followed: Tensor | None = None
        self._gain = torch.ones((), device="cpu")
        self.calls: list[Call] = []
        self.ending = Ending()

    @property
    def _has_all(self) -> bool:
        return self._missing == 0 and bool(self._seen)

    @property
    def _may_end(self) -> bool:
        return self._has_all and not self._runs_on

    def _take_input(self, layer: TargetLayer, input: Tensor) -> Call | None:
        samplers, number = self._request.samplers.get(layer, ()), self._seen.get(layer, 0)
        if number >= len(samplers) or input.numel() == 0:
            return None
        self._seen[layer] += 1
        self._missing -= 1
        rows = layer.input_rows(input)
        if not samplers[number].fits(len(rows)):
            return None
        self.calls.append(Call(layer, number, input.ndim > 2, samplers[number].of(rows)))
        return self.calls[-1]

    def _sampled(self, call: Call, output: Tensor) -> Rows:
        return self._request.samplers[call.layer][call.number].of(call.layer.output_rows(output))

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        is_pending = self._on_reaching(layer)
        if self._may_end or (self._has_all and is_pending):
            self.ending.end()
        self._followed, call = None, self._take_input(layer, input)
        if call is None or layer in self._request.inputs_only:
            if self._may_end:
                self.ending.end()
            return super().on_layer(layer, input)
        if self._may_end and not (self.ending.would_wait or isinstance(layer.module, nn.Conv2d)):
            output = input.new_empty(*input.shape[:-1], layer.shape[0])  # only its path matters
        else:
            output = super().on_layer(layer, input)
        call.output = self._sampled(call, output) if self._runs_on else None
        self._followed, self._gain = output, torch.ones((), device="cpu")
        return output

    def _take_residual(self, residual: Tensor) -> None:
        call, gain = self.calls[-1], self._gain
        # A channel whose gain is nearly zero cannot mend the stream, and should not try.
        inverse = gain / (gain.square() + 0.01 * gain.square().mean() * gain.ndim + 1e-30)
        rows = upcast(call.layer.output_rows(residual))
        sampler = self._request.samplers[call.layer][call.number]
        if call.has_tokens:
            sizes = rows.norm(dim=1, keepdim=True)
            drawn, roots = (sampler.of(x)[0] for x in (sizes, torch.ones_like(sizes)))
            rows = rows * limiting(sizes, drawn / roots)
        tokens, pooled = sampler.of(rows)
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
            if self._may_end:
                self.ending.end()
            return func(*args, **kwargs)
        self._followed = func(*args, **kwargs)
        return self._followed
