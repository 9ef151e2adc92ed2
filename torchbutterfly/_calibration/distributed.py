"""The processes that share one `compress` call: under torch.distributed, or just this one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import Tensor
from torch import distributed as dist

from torchbutterfly._matrices.progress import Progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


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
        shares = bool(distributed)
        self.size, self.rank = (dist.get_world_size(), dist.get_rank()) if shares else (1, 0)
        self._turn = 0

    def progress(self, shown: bool | None, label: str) -> Progress:
        """Only the first rank shows it."""
        return Progress(shown if self.rank == 0 else False, label)

    def gather(self, value: _Item) -> list[_Item]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(values, value)
        except RuntimeError as error:
            raise RuntimeError(
                "another rank did not take part. Make this call on every rank, or pass "
                "distributed=False to work on one alone"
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
        progress: Progress | None = None,
    ) -> list[_Result]:
        """Ranks take turns with the items, and all get every result."""
        mine = [i for i in range(len(items)) if (self._turn + i) % self.size == self.rank]
        self._turn += len(items)
        with self.together():
            done = {i: work(items[i]) for i in (progress.each(mine) if progress else mine)}
        for others in self.gather(done):
            done |= others
        return [done[i] for i in range(len(items))]
