"""Progress: one bar on a terminal or in a notebook, and a few plain lines in a log or a pipe."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from typing import TypeVar

from tqdm.auto import tqdm

_Item = TypeVar("_Item")
_SECONDS_BETWEEN_LINES = 60
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left"


class _Bar(tqdm):  # type: ignore[type-arg]
    """tqdm's own lock would fix multiprocessing's start method, and its monitor is a thread."""

    _lock = threading.RLock()
    monitor_interval = 0


def can_draw_bars() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class _Lines:
    def __init__(self, at_once: bool) -> None:
        self._due = time.monotonic() + (0 if at_once else _SECONDS_BETWEEN_LINES)

    def offer(self, line: str) -> None:
        if time.monotonic() >= self._due and sys.stderr is not None:
            print(line, file=sys.stderr, flush=True)
            self._due = time.monotonic() + _SECONDS_BETWEEN_LINES


def _with_lines(items: Iterable[_Item], label: str, at_once: bool) -> Iterator[_Item]:
    total, lines = f" of {len(items)}" if isinstance(items, Sized) else "", _Lines(at_once)
    for done, item in enumerate(items):
        lines.offer(f"{label}: {done}{total} done")
        yield item


def tracked(items: Iterable[_Item], label: str, progress: bool | None) -> Iterable[_Item]:
    """For a job that is one loop. With `progress=None`, it shows once the work has proved long."""
    if progress is not None and not progress:
        return items
    if not can_draw_bars():
        return _with_lines(items, label, bool(progress))
    return _Bar(items, label, leave=False, delay=0 if progress else 2, mininterval=0.5, miniters=1)


class Progress:
    """For a job of many steps, with the time left for all of it.

    The job is the span from 0 to 1. Each step takes a part of the span of the step that it is in.
    """

    def __init__(self, shown: bool | None, label: str = "") -> None:
        self._is_shown, self._at_once = shown is None or bool(shown), bool(shown)
        self._label, self._lines, self._bar = label, _Lines(bool(shown)), None
        self._done, self._end, self._width = 0.0, 1.0, 1.0
        self._started, self._skipped = time.monotonic(), 0.0

    def __enter__(self) -> "Progress":
        if self._is_shown and can_draw_bars():
            delay = 0 if self._at_once else 2
            self._bar = _Bar(  # type: ignore[assignment]
                None, self._label, 1, False, delay=delay, miniters=0, bar_format=_FORMAT
            )
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @contextmanager
    def part(self, share: float, label: str | None = None) -> Iterator[None]:
        """The next step, which takes that share of the present one."""
        outer = self._end, self._width, self._label
        self._width = min(share * self._width, self._end - self._done)
        self._end, self._label = self._done + self._width, label or self._label
        self._show()
        try:
            yield
        finally:
            self._done = self._end
            self._end, self._width, self._label = outer

    def each(self, items: Sequence[_Item], costs: Sequence[float] = ()) -> Iterator[_Item]:
        """Gives them the rest of the present step, evenly or by their costs."""
        costs = costs or [1] * len(items)
        left = (self._end - self._done) / (self._width or 1) / (sum(costs) or 1)
        for item, cost in zip(items, costs, strict=True):
            with self.part(left * cost):
                yield item

    def skip(self) -> None:
        """The rest of the present step needs no work, so it says nothing of the pace."""
        self._skipped += self._end - self._done
        self._done = self._end

    def _show(self) -> None:
        if not self._is_shown:
            return
        done, total = max(self._done - self._skipped, 0), max(1 - self._skipped, 1e-9)
        if self._bar is not None:
            self._bar.desc, self._bar.total, self._bar.smoothing = self._label, total, 0
            self._bar.update(min(done, total) - self._bar.n)
            return
        line = f"{self._label}: {done / total:.0%} of the whole job done"
        if done > 0.01 * total:
            seconds = (time.monotonic() - self._started) * (total - done) / done
            line += f", about {max(1, round(seconds / 60))} min left"
        self._lines.offer(line)
