"""The processes that share one `compress` call: under torch.distributed, or just this one."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch import distributed as dist

from torchbutterfly._compress.side_by_side import side_by_side
from torchbutterfly._progress import tracked

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Processes:
    def __init__(self, distributed: bool | None, wanted: bool, progress: bool | None) -> None:
        is_running = dist.is_available() and dist.is_initialized()
        if distributed and not is_running:
            raise RuntimeError(
                "distributed=True needs a process group: call torch.distributed."
                "init_process_group() first"
            )
        shares = is_running and (wanted if distributed is None else distributed)
        self.size, self.rank = (dist.get_world_size(), dist.get_rank()) if shares else (1, 0)
        self._progress = progress if self.rank == 0 else False
        self._turn = 0

    def tracked(self, items: Iterable[_Item], label: str) -> Iterable[_Item]:
        return tracked(items, label, self._progress)

    def gather(self, value: _Item) -> list[_Item]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(values, value)
        except RuntimeError as error:
            raise RuntimeError(
                "another rank did not take part in compress. Call it on every rank, or pass "
                "distributed=False to compress on one alone"
            ) from error
        return values

    def add_up(self, *tensors: Tensor) -> None:
        """Each becomes its sum over the ranks."""
        for tensor in tensors if self.size > 1 else ():
            dist.all_reduce(tensor)

    @contextmanager
    def together(self) -> Iterator[None]:
        """For work that ranks do apart. If one fails they all do, instead of waiting for it."""
        try:
            yield
        except Exception as error:
            self.gather(f"rank {self.rank} failed: {error}")
            raise
        for failure in filter(None, self.gather("")):
            raise RuntimeError(failure)

    def map(
        self,
        work: Callable[[_Item], _Result],
        items: Sequence[_Item],
        label: str | None = None,
        *,
        are_short: bool = False,
    ) -> list[_Result]:
        """Ranks take turns with the items, and all get every result."""
        mine = [i for i in range(len(items)) if (self._turn + i) % self.size == self.rank]
        self._turn += len(items)
        own = [items[i] for i in mine]
        is_crowd = are_short and len(own) >= 2 * torch.get_num_threads()
        results = side_by_side(work, own) if is_crowd else (work(item) for item in own)
        with self.together(), closing(results):
            done = dict(zip(self.tracked(mine, label) if label else mine, results, strict=True))
        for others in self.gather(done):
            done |= others
        return [done[i] for i in range(len(items))]
