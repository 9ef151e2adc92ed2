"""The processes that share one `compress` call: under torch.distributed, or just this one."""

import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch import distributed as dist

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _own_device() -> str:
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    return (
        f"{accelerator.type}:{torch.accelerator.current_device_index()}" if accelerator else "cpu"
    )


class ProcessGroup:
    def __init__(self, distributed: bool | None, can_share: bool) -> None:
        is_running = dist.is_available() and dist.is_initialized()
        if distributed and not is_running:
            raise RuntimeError(
                "distributed=True needs a process group: call torch.distributed."
                "init_process_group() first"
            )
        if distributed is None and can_share and is_running and dist.get_world_size() > 1:
            raise ValueError(
                "torch.distributed has several ranks: pass distributed=True if all of them make "
                "this call, each with its own batches, or distributed=False to work alone"
            )
        self.size, self.rank = (dist.get_world_size(), dist.get_rank()) if distributed else (1, 0)
        self._turns, self._has_failed = itertools.cycle(range(self.size)), False

    def gather(self, value: _Item, failure: str = "") -> list[_Item]:
        """Each rank's value. A tensor on that rank's device arrives on this one's."""
        if self.size == 1:
            return [value]
        torch.save(value, sent := io.BytesIO())
        messages: list[Any] = [None] * self.size
        self._has_failed = True  # unless all goes well
        try:
            dist.all_gather_object(messages, (failure, _own_device(), sent))
        except RuntimeError as error:
            raise RuntimeError(
                "another rank did not take part. Make this call on every rank, or pass "
                "distributed=False to work on one alone"
            ) from error
        if failure:
            return []
        values = []
        for reported, device, content in messages:
            if reported:
                raise RuntimeError(reported)
            content.seek(0)
            values.append(torch.load(content, {device: _own_device()}, weights_only=False))
        self._has_failed = False
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """Around all the work. If one rank fails, the others do when they next meet."""
        try:
            yield
        except Exception as error:
            if not self._has_failed:
                self.gather(None, f"rank {self.rank} failed: {error}")
            raise
        self.gather(None)

    def add_up(self, *tensors: Tensor) -> None:
        """Each becomes its sum over the ranks."""
        self.gather(None)  # which does not wait for a rank that has failed
        for tensor in tensors if self.size > 1 else ():
            dist.all_reduce(tensor)

    def check_same(self, facts: object) -> None:
        if any(others != facts for others in self.gather(facts)):
            raise ValueError(
                "the ranks differ in their models or their arguments. Give all the same, "
                "or pass distributed=False"
            )

    def map(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        """Ranks take turns with the items, and all get every result."""
        done = {i: work(item) for i, item in enumerate(items) if next(self._turns) == self.rank}
        for others in self.gather(done):
            done |= others
        return [done[i] for i in range(len(done))]
