"""Returns freed memory to the system, where the C library would hold on to it.

Tensors that wait, made between others that do not, leave glibc's heap full of holes. Left alone,
those come to several times the memory that is in use.
"""

import ctypes
import functools
import gc
import mmap
import sys
from collections.abc import Callable
from pathlib import Path

# Each trim has its pages fault in again, so it waits for this much growth.
_SLACK_BYTES = 1 << 29
_USAGE = Path("/proc/self/statm")


@functools.cache
def _trim() -> Callable[[int], int] | None:
    is_known = sys.platform == "linux" and _USAGE.exists()
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if is_known else None


def resident_bytes() -> int:
    return int(_USAGE.read_bytes().split()[1]) * mmap.PAGESIZE


class Heap:
    def __init__(self) -> None:
        self._lowest = 0 if _trim() is None else resident_bytes()

    def tidy(self) -> None:
        if (trim := _trim()) is None:
            return
        self._lowest = min(self._lowest, now := resident_bytes())
        if now <= self._lowest + _SLACK_BYTES:
            return
        trim(0)
        # Python collects its cycles by the number of objects, however large their tensors are.
        if resident_bytes() > self._lowest + _SLACK_BYTES // 2:
            gc.collect()
            trim(0)
        self._lowest = resident_bytes()
