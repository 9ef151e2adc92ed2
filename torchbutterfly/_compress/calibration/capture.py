"""Runs batches as far as some layers, and shows what goes in and out of those."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbutterfly._compress.calibration.replay import Keeping, Replay, skippable_blocks
from torchbutterfly._compress.interception import Interceptor, StandIns, Subject
from torchbutterfly._compress.units.channels import widened
from torchbutterfly._models.shelf import Shelf
from torchbutterfly._models.sites import Site

_ADDITIONS = (torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__iadd__, Tensor.__radd__)
_PRODUCTS = (torch.mul, Tensor.mul, Tensor.mul_, Tensor.__mul__, Tensor.__imul__, Tensor.__rmul__)
_DROPOUTS = (functional.dropout, functional.dropout1d, functional.dropout2d)


class _Captured(BaseException):
    """Ends a forward pass early. A model's own `except Exception` lets it through."""


@dataclass
class Call:
    site: Site
    number: int  # among this site's calls in the batch
    input: Tensor
    output: Tensor | None
    # What the model adds to the output next, if anything: the residual stream, at the output's scale.
    residual: Tensor | None = None


class _Capture(Interceptor):
    def __init__(
        self,
        sites: Collection[Site],
        stand_ins: StandIns,
        on_unsettled: Callable[[Site], None],
        wanted: Mapping[Site, int],
        runs_on: bool,
    ) -> None:
        super().__init__(sites, stand_ins)
        self._on_unsettled, self._wanted, self._runs_on = on_unsettled, wanted, runs_on
        self._seen: Counter[Site] = Counter()
        self._followed: Tensor | None = None
        self._gain: Tensor | float = 1.0
        self.calls: list[Call] = []

    def _is_done(self) -> bool:
        return bool(self._wanted) and all(self._seen[s] >= n for s, n in self._wanted.items())

    def on_site(self, site: Site, input: Tensor) -> Tensor:
        if self._is_done():
            raise _Captured
        self._on_unsettled(site)
        self._followed = None
        if site not in self._wanted or input.numel() == 0:
            return super().on_site(site, input)
        self._seen[site] += 1
        if self._is_done() and not self._runs_on and not isinstance(site.module, nn.Conv2d):
            output = input.new_zeros(*input.shape[:-1], site.shape[0])  # nothing will read it
        else:
            output = super().on_site(site, input)
        kept = output.clone() if self._runs_on else None
        self.calls.append(Call(site, self._seen[site] - 1, input.clone(), kept))
        self._followed, self._gain = output, 1.0
        return output

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Follows the latest output through dropout and scaling, to see if it is added to."""
        followed = self._followed
        if followed is None or not any(value is followed for value in args):
            return func(*args, **kwargs)
        other = args[args[0] is followed] if len(args) == 2 and not kwargs else None
        call = self.calls[-1]
        is_gain = isinstance(other, int | float) or (
            isinstance(other, nn.Parameter) and other.shape == followed.shape[-1:]
        )
        if func in _ADDITIONS and isinstance(other, Tensor) and other.shape == followed.shape:
            gain = torch.as_tensor(self._gain).to(widened(other[:0]))
            # A channel whose gain is nearly zero cannot mend the stream, and should not try.
            damping = 0.01 * gain.square().mean() * gain.ndim + 1e-30
            call.residual = widened(other) * (gain / (gain.square() + damping))
        result = func(*args, **kwargs)
        if func in _DROPOUTS or (func in _PRODUCTS and is_gain):
            self._followed = result
            self._gain = self._gain * other if func in _PRODUCTS else self._gain  # type: ignore[operator]
        elif isinstance(result, Tensor):
            self._followed = None
            if self._is_done() and not self._runs_on:
                raise _Captured
        return result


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
    ) -> None:
        self._subject, self._sites, self.batches = subject, sites, batches
        blocks = skippable_blocks(subject.model)
        self._replays = [Replay(blocks, keeping, shelf) for _ in batches]
        self.unsettled = set(sites)

    def _run(
        self, batch: int, stand_ins: StandIns, wanted: Mapping[Site, int], runs_on: bool
    ) -> Any:
        replay = self._replays[batch]

        def on_site(site: Site) -> None:
            if site in self.unsettled or not self.unsettled:  # with none left, no run will follow
                replay.stop_recording()

        capture = _Capture(self._sites, stand_ins, on_site, wanted, runs_on)
        with capture.attached(), replay.running(), contextlib.suppress(_Captured):
            output = self._subject.run(self.batches[batch])
            if not wanted:
                return output
        return capture.calls

    def calls(
        self, batch: int, wanted: Mapping[Site, int], stand_ins: StandIns, *, runs_on: bool
    ) -> list[Call]:
        """So many calls of each of these layers.

        If it `runs_on`, it takes their outputs too, and finishes their block.
        """
        wanted = {site: count for site, count in wanted.items() if count > 0}
        return list(self._run(batch, stand_ins, wanted, runs_on)) if wanted else []

    def output(self, batch: int, stand_ins: StandIns) -> Tensor:
        output: Tensor = self._run(batch, stand_ins, {}, True)
        return output


def cheapest_keeping(
    subject: Subject, groups: Sequence[Sequence[Site]], batch: Any, shelf: Shelf
) -> Keeping:
    """The way to skip finished blocks that keeps least, and still gives this batch's true output."""
    sites = [site for group in groups for site in group]
    expected = Interceptor(sites).run(subject, batch)

    def holds(keeping: Keeping) -> bool:
        stream = Stream(subject, sites, [batch], keeping, shelf)
        # Each run to the end costs half a pass, so only a few are made.
        for index, group in enumerate(groups):
            calls = stream.calls(0, dict.fromkeys(group, 1), {}, runs_on=False)
            if any(x is not None and x.isnan().any() for c in calls for x in (c.input, c.residual)):
                return False
            if index % max(1, len(groups) // 4) == 0 or index == len(groups) - 1:
                output = stream.output(0, {})
                if output.shape != expected.shape or not output.allclose(expected, 1e-4, 1e-6):
                    return False
            stream.unsettled -= set(group)
        return True

    for keeping in list(Keeping)[:-1]:
        with contextlib.suppress(Exception):  # a model that cannot be replayed may fail in any way
            if holds(keeping):
                return keeping
    return Keeping.NONE
