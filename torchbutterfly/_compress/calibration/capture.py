"""Runs batches as far as some layers, and shows what goes in and out of those."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbutterfly._compress.calibration.replay import (
    Keeping,
    Replay,
    outer_blocks,
    skippable_blocks,
)
from torchbutterfly._compress.calibration.rows import Rows
from torchbutterfly._compress.interception import Interceptor, StandIns, Subject
from torchbutterfly._compress.units.channels import widened
from torchbutterfly._models.shelf import Shelf
from torchbutterfly._models.sites import Site

_ADDITIONS = (torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__iadd__, Tensor.__radd__)
_PRODUCTS = (torch.mul, Tensor.mul, Tensor.mul_, Tensor.__mul__, Tensor.__imul__, Tensor.__rmul__)
_DROPOUTS = (functional.dropout, functional.dropout1d, functional.dropout2d)
_SIZE_QUERIES = (Tensor.size, Tensor.dim, Tensor.shape.__get__, Tensor.dtype.__get__)  # type: ignore[attr-defined]


class _Captured(BaseException):
    """Ends a forward pass early. A model's own `except Exception` lets it through."""


class Want(Protocol):
    """Picks what is wanted of one call's rows."""

    def fits(self, count: int) -> bool: ...
    def of(self, rows: Tensor) -> Rows: ...


Wanted = Mapping[Site, Sequence[Want]]


@dataclass
class Call:
    site: Site
    number: int  # among this site's calls in the batch
    has_tokens: bool
    input: Rows
    output: Rows | None
    # What the model adds to the output next, if anything: the residual stream, on its scale.
    residual: Rows | None = None


class _Capture(Interceptor):
    def __init__(
        self,
        sites: Collection[Site],
        stand_ins: StandIns,
        on_reaching: Callable[[Site], None],
        wanted: Wanted,
        runs_on: bool,
        inputs_only: Collection[Site],
    ) -> None:
        super().__init__(sites, stand_ins)
        self._inputs_only = inputs_only
        self._on_reaching, self._wanted, self._runs_on = on_reaching, wanted, runs_on
        self._seen: Counter[Site] = Counter()
        self._followed: Tensor | None = None
        self._gain = torch.ones((), device="cpu")
        self.calls: list[Call] = []

    def _is_done(self) -> bool:
        return bool(self._wanted) and all(self._seen[s] >= len(w) for s, w in self._wanted.items())

    def on_site(self, site: Site, input: Tensor) -> Tensor:
        if self._is_done():
            raise _Captured
        self._on_reaching(site)
        self._followed, number = None, self._seen[site]
        if number >= len(self._wanted.get(site, ())) or input.numel() == 0:
            return super().on_site(site, input)
        self._seen[site] += 1
        want, rows = self._wanted[site][number], site.input_rows(input)
        if not want.fits(len(rows)):
            return super().on_site(site, input)
        if site in self._inputs_only:
            self.calls.append(Call(site, number, input.ndim > 2, want.of(rows), None))
            if self._is_done() and not self._runs_on:
                raise _Captured
            return super().on_site(site, input)
        if self._is_done() and not self._runs_on and not isinstance(site.module, nn.Conv2d):
            # Only where it goes next is of interest.
            output = input.new_empty(*input.shape[:-1], site.shape[0])
        else:
            output = super().on_site(site, input)
        given = want.of(site.output_rows(output)) if self._runs_on else None
        self.calls.append(Call(site, number, input.ndim > 2, want.of(rows), given))
        self._followed, self._gain = output, torch.ones((), device="cpu")
        return output

    def _note_residual(self, residual: Tensor) -> None:
        call, gain = self.calls[-1], self._gain
        # A channel whose gain is nearly zero cannot mend the stream, and should not try.
        inverse = gain / (gain.square() + 0.01 * gain.square().mean() * gain.ndim + 1e-30)
        tokens, pooled = self._wanted[call.site][call.number].of(call.site.output_rows(residual))
        call.residual = tokens * inverse, pooled * inverse

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Follows the latest output through dropout and scaling, to see if it is added to."""
        followed = self._followed
        if followed is None or not any(value is followed for value in args):
            return func(*args, **kwargs)
        other: Any = args[args[0] is followed] if len(args) == 2 and not kwargs else None
        is_per_channel = (
            isinstance(other, nn.Parameter)
            and other.shape == followed.shape[-1:]
            and not isinstance(self.calls[-1].site.module, nn.Conv2d)
        )
        if func in _PRODUCTS and (is_per_channel or isinstance(other, int | float)):
            self._gain = self._gain * (widened(other) if is_per_channel else other)
        elif func not in _DROPOUTS:
            if func in _ADDITIONS and isinstance(other, Tensor) and other.shape == followed.shape:
                self._note_residual(other)
            if func not in _SIZE_QUERIES:
                self._followed = None
                if self._is_done() and not self._runs_on:
                    raise _Captured
            return func(*args, **kwargs)
        self._followed = func(*args, **kwargs)
        return self._followed


class Stream:
    """Batches on their way through the model. Each goes on from where its last run ended.

    A run does not get past the `unsettled` layers for good, since their outputs may yet change.
    """

    def __init__(
        self,
        subject: Subject,
        sites: Collection[Site],
        batches: Sequence[Any],
        keeping: Keeping,
        shelf: Shelf,
        revisits: bool,
    ) -> None:
        """One that `revisits` each block, for layer after layer, keeps its finished parts too."""
        self._subject, self._sites, self.batches = subject, sites, batches
        blocks = (skippable_blocks if revisits else outer_blocks)(subject.model)
        self._replays = [Replay(blocks, keeping, shelf) for _ in batches]
        self._heap = shelf.heap
        self.unsettled = set(sites)

    def _run(
        self,
        batch: int,
        stand_ins: StandIns,
        wanted: Wanted,
        runs_on: bool,
        inputs_only: Collection[Site],
    ) -> Any:
        replay = self._replays[batch]
        self._heap.tidy()

        def on_site(site: Site) -> None:
            if site in self.unsettled or not self.unsettled:  # with none left, no run will follow
                replay.stop_recording()

        capture = _Capture(self._sites, stand_ins, on_site, wanted, runs_on, inputs_only)
        with capture.attached(), replay.running(), contextlib.suppress(_Captured):
            output = self._subject.run(self.batches[batch])
            if not wanted:
                return output
        return capture.calls

    def calls(
        self,
        batch: int,
        wanted: Wanted,
        stand_ins: StandIns,
        *,
        runs_on: bool,
        inputs_only: Collection[Site] = (),
    ) -> list[Call]:
        """The calls of these layers, but for those whose number of rows has changed.

        If it `runs_on`, it takes their outputs too, and finishes their block. For the layers in
        `inputs_only` it takes neither outputs nor residuals.
        """
        wanted = {site: wants for site, wants in wanted.items() if wants}
        return list(self._run(batch, stand_ins, wanted, runs_on, inputs_only)) if wanted else []

    def output(self, batch: int, stand_ins: StandIns) -> Tensor:
        output: Tensor = self._run(batch, stand_ins, {}, True, ())
        return output


class _AllRows:
    def fits(self, count: int) -> bool:
        return True

    def of(self, rows: Tensor) -> Rows:
        return rows.clone(), rows[:0]


def cheapest_keeping(
    subject: Subject, groups: Sequence[Sequence[Site]], batch: Any, shelf: Shelf
) -> Keeping:
    """The way to skip finished blocks that keeps least, and still gives the true output."""
    sites = [site for group in groups for site in group]
    expected = Interceptor(sites).run(subject, batch)

    def holds(keeping: Keeping) -> bool:
        stream = Stream(subject, sites, [batch], keeping, shelf, revisits=True)
        for index, group in enumerate(groups):
            for site in group:
                for call in stream.calls(0, {site: [_AllRows()]}, {}, runs_on=False):
                    if any(rows and rows[0].isnan().any() for rows in (call.input, call.residual)):
                        return False
                stream.unsettled.discard(site)
            # Each run to the end costs half a pass, so only a few are made.
            if index % max(1, len(groups) // 4) == 0 or index == len(groups) - 1:
                output = stream.output(0, {})
                if output.shape != expected.shape or not output.allclose(expected, 1e-4, 1e-6):
                    return False
        return True

    for keeping in list(Keeping)[:-1]:
        with contextlib.suppress(Exception):  # a model that cannot be replayed may fail in any way
            if holds(keeping):
                return keeping
    return Keeping.NONE
