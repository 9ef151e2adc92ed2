"""Progress bars."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm.auto import tqdm

_Item = TypeVar("_Item")


def tracked(items: Iterable[_Item], label: str, progress: bool | None) -> Iterable[_Item]:
    """With `progress=None`, a bar appears on stderr only once the work has proved long."""
    if progress is not None and not progress:
        return items
    return tqdm(items, label, leave=False, delay=0 if progress else 2, mininterval=0.5)
