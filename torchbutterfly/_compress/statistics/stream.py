"""Takes batches through a model a block at a time, without tracing it or cutting it apart.

A batch goes on from where its last run ended, by skipping the blocks that run finished. The model's
own forward still runs each time, so masks, caches and other glue need no special care.
"""

from __future__ import annotations

import contextlib
import enum
import functools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchbutterfly._calibration.data import check_finite
from torchbutterfly._calibration.hooks import Interceptor, Replacements, forwards_replaced
from torchbutterfly._calibration.offload import OffloadCache, Offloaded
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._compress.fitted import Fits
from torchbutterfly._compress.statistics.capture import Call, Capture, has_paired_hooks
from torchbutterfly._compress.statistics.rows import RowChoice, Rows
from torchbutterfly._evaluate.tasks.scores import Scores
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
        # These take no memory, and spoil any result that turns out to need them.
        self._stand_ins = {
            place: leaf.new_full((), torch.nan).expand(leaf.shape)
            for place, leaf in enumerate(leaves)
            if isinstance(leaf, Tensor) and leaf.is_floating_point()
        }

    def get(self) -> Any:
        leaves = [x.get().clone() if isinstance(x, Offloaded) else x for x in self._leaves]
        return tree_unflatten(leaves, self._structure)

    def forget(self) -> None:
        self._leaves = [self._stand_ins.get(place, x) for place, x in enumerate(self._leaves)]


@dataclass
class _BlockCall:
    """A batch's calls form a tree."""

    block: nn.Module
    inner: list[_BlockCall] = field(default_factory=list)
    output: _Output | None = None  # once it is finished


class Stream:
    """Batches on their way through the model.

    At first all its layers are pending: they may yet be replaced, so each run computes them anew.
    Once the stream has advanced past a block's layers, that block's output is kept and reused.
    """

    def __init__(
        self,
        calibration: Calibration,
        layers: Iterable[TargetLayer],
        batches: Sequence[Any],
        policy: CachePolicy | None,
        revisits: bool = False,
    ) -> None:
        """One that `revisits` each block, for layer after layer, keeps its finished parts too.

        With no policy nothing is skipped, for blocks that pass on state by other means.
        """
        self.calibration, self._batches, self._policy = calibration, batches, policy
        model = calibration.runner.model
        self._blocks = (skippable_blocks if revisits else outer_blocks)(model) if policy else {}
        self._is_pending = dict.fromkeys(layers, True)
        self._may_exit = not has_paired_hooks(model)
        self._roots = [_BlockCall(model) for _ in batches]

    def advance(self, layers: Iterable[TargetLayer]) -> None:
        """These layers will not change again. The next run takes each batch past them for good."""
        self._is_pending.update(dict.fromkeys(layers, False))

    def observe(
        self,
        choices: Mapping[TargetLayer, Mapping[int, Sequence[RowChoice]]],
        inputs_only: Collection[TargetLayer],
        replacements: Replacements,
        *,
        runs_on: bool,
    ) -> Iterator[tuple[int, list[Call]]]:
        """Runs each batch as far as its choices of rows need, and yields its number and calls."""
        for batch in range(len(self._batches)):
            own = {layer: by_batch.get(batch, ()) for layer, by_batch in choices.items()}
            if any(own.values()):
                capture = Capture(self._is_pending, replacements, own, inputs_only, runs_on)
                self._run(batch, capture)
                yield batch, capture.calls

    def outputs(self, replacements: Replacements) -> Iterator[Tensor]:
        """Runs each batch to the end. Values that do not count are minus infinity."""
        for batch in range(len(self._batches)):
            yield self._run(batch, Capture(self._is_pending, replacements, {}, (), True))

    def _run(self, batch: int, capture: Capture) -> Any:
        self.calibration.offload.heap.tidy()
        self._current, self._position = self._roots[batch], 0
        forwards = {b: functools.partial(self._call, capture, b, b.forward) for b in self._blocks}
        with forwards_replaced(forwards):
            return capture.output(self.calibration.runner, self._batches[batch], self._may_exit)

    def _call(
        self, capture: Capture, block: nn.Module, forward: Any, /, *args: Any, **kwargs: Any
    ) -> Any:
        if not capture.is_final:
            return forward(*args, **kwargs)
        outer, position = self._current, self._position
        if position == len(outer.inner) or outer.inner[position].block is not block:
            outer.inner[position:] = [_BlockCall(block)]
        call = outer.inner[position]
        self._current, self._position = call, 0
        output = forward(*args, **kwargs) if call.output is None else call.output.get()
        self._current, self._position = outer, position + 1
        if capture.is_final and call.output is None:
            call.inner = []
            if self._blocks[block] is not None and self._policy is CachePolicy.LAST_OF_EACH_LIST:
                for earlier in outer.inner[:position]:
                    if earlier.output and self._blocks[earlier.block] is self._blocks[block]:
                        earlier.output.forget()
            # A capture must not take this for the model's own use of the output.
            with torch._C.DisableTorchFunction():
                call.output = _Output(output, self.calibration.offload)
        return output


class Evaluator:
    """Scores the model's real output, with some layers replaced, against the dense model's."""

    def __init__(self, stream: Stream) -> None:
        """Only layers that the stream has not advanced past may be replaced."""
        self._stream, self.dense = stream, []
        for output in stream.outputs({}):
            check_finite(output)
            self.dense.append(stream.calibration.offload.put(output))

    def scores(self, fits: Fits, temperature: float = 1) -> Scores:
        """Logits are divided by the `temperature` first."""
        replacements = {layer: fit.replacement(layer) for layer, fit in fits.items()}
        return self._scores(self._stream.outputs(replacements), temperature)

    def dense_scores(self) -> Scores:
        return self._scores((waiting.get() for waiting in self.dense), 1)

    def _scores(self, outputs: Iterable[Tensor], temperature: float) -> Scores:
        task = self._stream.calibration.task
        scores = task.scores()
        for output, waiting in zip(outputs, self.dense, strict=True):
            pair = output, waiting.get()
            scores.add(*(x / temperature if task.has_logits else x for x in pair))
        return Scores.joined(self._stream.calibration.processes.gather(scores))


class _AllRows(RowChoice):
    def __init__(self) -> None:
        pass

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
                for _, calls in stream.observe({layer: {0: [_AllRows()]}}, (), {}, runs_on=False):
                    if any(x and x[0].isnan().any() for c in calls for x in (c.input, c.residual)):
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
