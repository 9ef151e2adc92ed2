"""Progress bars."""

import threading
from collections.abc import Iterable
from typing import TypeVar

from tqdm.auto import tqdm

_Item = TypeVar("_Item")


class _Bar(tqdm):  # type: ignore[type-arg]
    """tqdm's own lock would fix multiprocessing's start method, and its monitor is a thread."""

    _lock = threading.RLock()
    monitor_interval = 0


def tracked(items: Iterable[_Item], label: str, progress: bool | None) -> Iterable[_Item]:
    """With `progress=None`, a bar appears on stderr only once the work has proved long."""
    if progress is not None and not progress:
        return items
    return _Bar(items, label, leave=False, delay=0 if progress else 2, mininterval=0.5, miniters=1)
