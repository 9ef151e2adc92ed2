"""Whole layers on threads of their own, since LAPACK's eigensolvers share threads poorly."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _work_alone() -> None:
    torch.get_num_threads()  # a thread's first query sets it up, which would undo the next line
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)


def side_by_side(
    work: Callable[[_Item], _Result], items: Sequence[_Item]
) -> Generator[_Result, None, None]:
    """In the items' order. Ctrl-C waits for those in hand, so each should be short."""
    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(threads, initializer=_work_alone)
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the workers changed the default for new threads
