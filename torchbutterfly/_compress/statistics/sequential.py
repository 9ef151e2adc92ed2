"""Takes batches through a model a block at a time, without tracing it or cutting it apart.

Lets a batch go on from where its last run ended, by skipping the blocks that run finished.

The model's own forward still runs each time, so masks, caches and other glue need no special care.
"""

from __future__ import annotations

import contextlib
import enum
import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchbutterfly._calibration.hooks import Interceptor, Replacements, forwards_replaced
from torchbutterfly._calibration.offload import OffloadCache, Offloaded
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._compress.statistics.capture import Call, Capture, Request, must_finish
from torchbutterfly._compress.statistics.rows import Rows
from torchbutterfly._model.results import zeroed
from torchbutterfly._model.target_layers import TargetLayer

_LISTS = nn.ModuleList | nn.Sequential


class CachePolicy(enum.Enum):
    """Which finished blocks keep their outputs, the cheaper way first."""

    LAST_OF_EACH_LIST = enum.auto()  # enough where each block feeds only the next
    ALL = enum.auto()


def outer_blocks(model: nn.Module) -> dict[nn.Module, nn.Module | None]:
    """Each member of a list, with that list. What stands beside lists, like a stem, has None."""
    blocks: dict[nn.Module, nn.Module | None] = {}

    def visit(module: nn.Module, is_outermost: bool) -> None:
        for child in module.children():
            is_worth_it = _is_composite(child) or (is_outermost and not child._modules)
            if is_worth_it and isinstance(module, _LISTS):
                blocks[child] = module
            elif is_worth_it and not _holds_blocks(child):
                blocks[child] = None
            if _holds_blocks(child):
                visit(child, is_outermost and child not in blocks)

    visit(model, True)
    return blocks


def skippable_blocks(model: nn.Module) -> dict[nn.Module, nn.Module | None]:
    """Those, and their parts: a block's attention need not run again for its MLP."""
    blocks = outer_blocks(model)
    members = (block for block, home in blocks.items() if home is not None)
    parts = (part for block in members for part in block.children() if _is_composite(part))
    return dict.fromkeys(parts) | blocks


def _is_composite(module: nn.Module) -> bool:
    return bool(module._modules) and not isinstance(module, nn.ModuleList | nn.ModuleDict)


def _holds_blocks(module: nn.Module) -> bool:
    """A short sequence of plain layers, such as an MLP, is not a list of blocks."""
    lists = (inner for inner in module.modules() if isinstance(inner, _LISTS))
    return any(len(inner) > 5 or any(map(_is_composite, inner.children())) for inner in lists)


class _Output:
    def __init__(self, output: Any, offload: OffloadCache) -> None:
        leaves, self._structure = tree_flatten(output)
        self._leaves = [offload.put(x.clone()) if isinstance(x, Tensor) else x for x in leaves]
        self._hollows = [_hollow(leaf) for leaf in leaves]

    def get(self) -> Any:
        leaves = [x.get().clone() if isinstance(x, Offloaded) else x for x in self._leaves]
        return tree_unflatten(leaves, self._structure)

    def forget(self) -> None:
        pairs = zip(self._leaves, self._hollows, strict=True)
        self._leaves = [leaf if hollow is None else hollow for leaf, hollow in pairs]


def _hollow(leaf: Any) -> Tensor | None:
    """Takes no memory, and spoils any result that turns out to need it."""
    if not isinstance(leaf, Tensor) or not leaf.is_floating_point():
        return None
    return leaf.new_full((), torch.nan).expand(leaf.shape)


@dataclass
class _Call:
    block: nn.Module
    inner: list[_Call] = field(default_factory=list)
    output: _Output | None = None  # once it is finished


class ActivationCache:
    """The finished calls of one batch, as a tree."""

    def __init__(
        self,
        blocks: dict[nn.Module, nn.Module | None],
        policy: CachePolicy | None,
        offload: OffloadCache,
    ) -> None:
        """With no policy nothing is skipped, for blocks that pass on state by other means."""
        self._blocks = {} if policy is None else blocks
        self._policy, self._offload = policy, offload
        self._root = self._current = _Call(nn.Module())
        self._position = 0
        self._is_recording = True

    @contextmanager
    def running(self) -> Iterator[None]:
        self._current, self._position, self._is_recording = self._root, 0, True
        forwards = {b: functools.partial(self._call, b, b.forward) for b in self._blocks}
        with forwards_replaced(forwards):
            yield

    def stop_recording(self) -> None:
        """From here on, this run's values may be different in the next."""
        self._is_recording = False

    def _call(self, block: nn.Module, forward: Callable[..., Any], /, *args: Any, **kw: Any) -> Any:
        if not self._is_recording:
            return forward(*args, **kw)
        outer, position = self._current, self._position
        if position == len(outer.inner) or outer.inner[position].block is not block:
            outer.inner[position:] = [_Call(block)]
        call = outer.inner[position]
        self._current, self._position = call, 0
        output = forward(*args, **kw) if call.output is None else call.output.get()
        self._current, self._position = outer, position + 1
        if self._is_recording and call.output is None:
            call.inner = []
            self._forget_outdated(block, outer.inner[:position])
            # A capture must not take this for the model's own use of the output.
            with torch._C.DisableTorchFunction():
                call.output = _Output(output, self._offload)
        return output

    def _forget_outdated(self, block: nn.Module, earlier: list[_Call]) -> None:
        if self._blocks[block] is None or self._policy is CachePolicy.ALL:
            return
        for call in earlier:
            if call.output is not None and self._blocks[call.block] is self._blocks[block]:
                call.output.forget()


class Stream:
    """Batches on their way through the model.

    At first all its layers are pending: they may yet be replaced, so each run computes them anew.
    Once the stream has advanced past a block's layers, that block's output is kept and reused.
    """

    def __init__(
        self,
        calibration: Calibration,
        layers: Collection[TargetLayer],
        batches: Sequence[Any],
        policy: CachePolicy | None,
        revisits: bool = False,
    ) -> None:
        """One that `revisits` each block, for layer after layer, keeps its finished parts too."""
        self._calibration, self._layers, self.batches = calibration, layers, batches
        blocks = (skippable_blocks if revisits else outer_blocks)(calibration.runner.model)
        self._caches = [ActivationCache(blocks, policy, calibration.offload) for _ in batches]
        self._pending, self._hooked = set(layers), must_finish(calibration.runner.model)

    def advance(self, layers: Iterable[TargetLayer]) -> None:
        """These layers will not change again. The next run takes each batch past them for good."""
        self._pending.difference_update(layers)

    def _run(
        self, batch: int, request: Request, replacements: Replacements, runs_on: bool
    ) -> tuple[list[Call], Any]:
        cache, output = self._caches[batch], None
        self._calibration.offload.heap.tidy()

        def on_reaching(layer: TargetLayer) -> bool:
            if layer in self._pending or not self._pending:  # with none left, no run will follow
                cache.stop_recording()
            return layer in self._pending

        capture = Capture(self._layers, replacements, request, on_reaching, runs_on)
        with cache.running(), capture.attached(), capture.ending.allowed(self._hooked):
            output = self._calibration.runner.marked(self.batches[batch])
        return capture.calls, output

    def observe(
        self, request_of: Callable[[int], Request], replacements: Replacements, *, runs_on: bool
    ) -> Iterator[tuple[int, list[Call]]]:
        """Runs each batch as far as its request needs, and yields its number and its calls."""
        for batch in self._calibration.progress.each(range(len(self.batches))):
            if any((request := request_of(batch)).samplers.values()):
                yield batch, self._run(batch, request, replacements, runs_on)[0]

    def outputs(self, replacements: Replacements) -> Iterator[Tensor]:
        """Runs each batch to the end. Values that do not count are minus infinity."""
        for batch in range(len(self.batches)):
            yield self._run(batch, Request({}), replacements, True)[1]


class _AllRows:
    def fits(self, count: int) -> bool:
        return True

    def of(self, rows: Tensor) -> Rows:
        return rows.clone(), rows[:0]


def cheapest_policy(
    calibration: Calibration, blocks: Sequence[Sequence[TargetLayer]]
) -> CachePolicy | None:
    """The one that keeps least, and still gives the true output. None if neither does."""
    layers = [layer for block in blocks for layer in block]
    expected = Interceptor(layers).run(calibration.runner, calibration.probe)

    def holds(policy: CachePolicy) -> bool:
        stream = Stream(calibration, layers, [calibration.probe], policy, revisits=True)
        for index, block in enumerate(blocks):
            for layer in block:
                for call in stream._run(0, Request({layer: [_AllRows()]}), {}, False)[0]:
                    if any(rows and rows[0].isnan().any() for rows in (call.input, call.residual)):
                        return False
                stream.advance([layer])
            # Each run to the end costs half a pass, so only a few are made.
            if index % max(1, len(blocks) // 4) == 0 or index == len(blocks) - 1:
                (output,) = map(zeroed, stream.outputs({}))
                if output.shape != expected.shape or not output.allclose(expected, 1e-4, 1e-6):
                    return False
        return True

    for policy in CachePolicy:
        with contextlib.suppress(Exception):  # a model that cannot be replayed may fail in any way
            if holds(policy):
                return policy
    return None
