"""Progress: a bar on a terminal or in a notebook, and a line a minute in a log or a pipe."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from tqdm.auto import tqdm

_Item = TypeVar("_Item")
_SECONDS_BETWEEN_LINES = 60


class _Bar(tqdm):  # type: ignore[type-arg]
    """tqdm's own lock would fix multiprocessing's start method, and its monitor is a thread."""

    _lock = threading.RLock()
    monitor_interval = 0


def can_draw_bars() -> bool:
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def _with_lines(items: Iterable[_Item], label: str, at_once: bool) -> Iterator[_Item]:
    total, start = len(items) if isinstance(items, Sized) else 0, time.monotonic()
    due = start + (0 if at_once else _SECONDS_BETWEEN_LINES)
    for done, item in enumerate(items):
        if (now := time.monotonic()) >= due and sys.stderr is not None:
            print(tqdm.format_meter(done, total, now - start, 0, label), file=sys.stderr)
            due = now + _SECONDS_BETWEEN_LINES
        yield item


def tracked(items: Iterable[_Item], label: str, progress: bool | None) -> Iterable[_Item]:
    """One stage of a job. With `progress=None`, it shows once the work has proved long."""
    if progress is not None and not progress:
        return items
    if not can_draw_bars():
        return _with_lines(items, label, bool(progress))
    return _Bar(items, label, leave=False, delay=0 if progress else 2, mininterval=0.5, miniters=1)
