"""The dense model and the one being compressed, run side by side up to one layer at a time."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbutterfly._compress.data import Calibration
from torchbutterfly._compress.moments import Moments, widened
from torchbutterfly._compress.replay import Keeping, Replay, blocks_of
from torchbutterfly._compress.tap import Tap
from torchbutterfly._models.sites import Site

_ADDITIONS = (torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__iadd__, Tensor.__radd__)
_DROPOUTS = (functional.dropout, functional.dropout1d, functional.dropout2d)
# For the outputs of single layers, over all the batches. Beyond it they are computed again.
_LAYER_OUTPUT_BYTES = 4 << 30


class _Reached(BaseException):
    """Ends a forward pass early. A model's own `except Exception` lets it through."""


@dataclass
class _Call:
    input: Tensor
    output: Tensor
    # The output plus the residual stream, if adding the two is what the model does next.
    total: Tensor | None = None


class _Stopper(Tap):
    """Runs until the target has been called `count` times; with no target, to the end."""

    def __init__(
        self,
        data: Calibration,
        layers: Mapping[Site, nn.Module],
        replay: Replay,
        target: Site | None,
        count: int,
    ) -> None:
        super().__init__(data.sites, layers)
        self._replay, self._target, self._count = replay, target, count
        self._watched: Tensor | None = None
        self.calls: list[_Call] = []

    def on_site(self, site: Site, input: Tensor) -> Tensor:
        if len(self.calls) == self._count:
            raise _Reached
        self._watched = None
        if site is self._target and self._layers:
            self._replay.stop_recording()  # this output is about to change
        output = self._replay.layer(site.module, functools.partial(super().on_site, site, input))
        if site is self._target:
            self._replay.stop_recording()
            self.calls.append(_Call(input.clone(), output.clone()))
            self._watched = output
        return output

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        watched = self._watched
        if watched is None or not any(value is watched for value in args):
            return func(*args, **kwargs)
        result = func(*args, **kwargs)
        if func in _DROPOUTS:
            self._watched = result
        elif isinstance(result, Tensor):
            if func in _ADDITIONS and not kwargs and result.shape == watched.shape:
                self.calls[-1].total = result.clone()
            self._watched = None
            if len(self.calls) == self._count:
                raise _Reached
        return result


class Streams:
    def __init__(self, data: Calibration, row_weights: Mapping[Site, list[list[Tensor]]]) -> None:
        """`row_weights` has the layers in the order that they will be asked for."""
        self._data, self._row_weights = data, row_weights
        self._blocks = blocks_of(data.model)
        with data.team.together():
            keeping = next((k for k in (Keeping.LAST, Keeping.ALL) if self._holds(k)), Keeping.NONE)
        room = _LAYER_OUTPUT_BYTES // (2 * len(data.batches))
        self._dense, self._current = (
            [Replay(self._blocks, keeping, room) for _ in data.batches] for _ in range(2)
        )

    def _holds(self, keeping: Keeping) -> bool:
        """Whether the model gives the same with blocks skipped, tried on the first batch."""
        data, replay = self._data, Replay(self._blocks, keeping, 0)
        expected = data.run(Tap(data.sites, {}), data.batches[0])
        try:
            for site, weights in self._row_weights.items():
                calls = self._calls(0, {}, replay, site)
                if len(calls) != len(weights[0]) or any(c.input.isnan().any() for c in calls):
                    return False
            with replay.running():
                output = data.run(_Stopper(data, {}, replay, None, -1), data.batches[0])
        except Exception:  # a model that cannot be replayed may fail in any way
            return False
        return output.shape == expected.shape and torch.allclose(output, expected, 1e-4, 1e-6)

    def _calls(
        self, batch: int, layers: Mapping[Site, nn.Module], replay: Replay, site: Site
    ) -> list[_Call]:
        count = len(self._row_weights[site][batch])
        stopper = _Stopper(self._data, layers, replay, site, count)
        if count > 0:
            with replay.running(), contextlib.suppress(_Reached):
                self._data.run(stopper, self._data.batches[batch])
        return stopper.calls

    def moments(self, site: Site, layers: Mapping[Site, nn.Module], origin: Tensor) -> Moments:
        """Of what the site gets with `layers` standing in, and of what its output then lacks."""
        moments = Moments(site.matrix, origin)
        with self._data.team.together():
            for batch, (dense_replay, replay) in enumerate(
                zip(self._dense, self._current, strict=True)
            ):
                dense = self._calls(batch, {}, dense_replay, site)
                current = self._calls(batch, layers, replay, site) if layers else dense
                if not _line_up(dense, current):  # routing sent other rows here
                    current = dense
                weights = self._row_weights[site][batch]
                for aim, call, row_weights in zip(dense, current, weights, strict=False):
                    rows = site.input_rows(call.input)
                    if len(rows) == len(row_weights):
                        moments.add(row_weights, rows, site.output_rows(_shortfall(aim, call)))
        self._data.team.add_up(*moments.sums)
        return moments


def _line_up(dense: Sequence[_Call], current: Sequence[_Call]) -> bool:
    shapes = [[call.input.shape for call in calls] for calls in (dense, current)]
    return shapes[0] == shapes[1] and all(call.input.sum().isfinite() for call in current)


def _shortfall(aim: _Call, call: _Call) -> Tensor:
    if aim.total is not None and call.total is not None:
        return widened(aim.total) - widened(call.total)
    return widened(aim.output) - widened(call.output)
