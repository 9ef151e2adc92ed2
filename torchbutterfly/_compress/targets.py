"""Reconstruction targets: what one block's layers give in the dense model.

Where a layer's output joins the residual stream, its target is the sum. So it mends the errors that
earlier layers have left in the stream.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbutterfly._calibration.hooks import Replacements
from torchbutterfly._calibration.offload import Offloaded
from torchbutterfly._compress.groups.prune import PrunedLayer
from torchbutterfly._compress.measurements import Measurements
from torchbutterfly._compress.problem import FOLDS
from torchbutterfly._compress.settings import Effort
from torchbutterfly._compress.statistics.capture import Call
from torchbutterfly._compress.statistics.moments import Moments
from torchbutterfly._compress.statistics.rows import Rows, limiting
from torchbutterfly._compress.statistics.stream import Stream
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._matrices.tensors import is_finite, upcast
from torchbutterfly._model.target_layers import TargetLayer


class Examples(NamedTuple):
    """Rows that go into an MLP, what should come out, and the roots of their weights."""

    inputs: Tensor
    targets: Tensor
    roots: Tensor


class Statistics(NamedTuple):
    """What a layer is fitted from."""

    in_dense_model: Moments | None
    moments: Moments
    examples: Examples | None  # for the last layer of an MLP that is to be fine-tuned


def _each(function: Callable[..., Tensor], *pairs: Iterable[Any]) -> Rows:
    tokens, pooled = map(function, *pairs)
    return tokens, pooled


def _scales(call: Call, target: Rows, stream: Rows) -> Tensor | None:
    """For each token, so that one whose target dwarfs the residual stream counts for less."""
    if call.residual is None or not call.has_tokens:
        return None
    roots = call.choice.roots.get()[:, None]
    return limiting(*(x[0].norm(dim=1, keepdim=True) / roots for x in (target, stream)))


class Targets:
    def __init__(
        self, work: Workspace, measured: Measurements, pruned: Mapping[TargetLayer, PrunedLayer]
    ) -> None:
        self._work, self._measured, self._pruned = work, measured, pruned
        self._choices = {layer: measured.fisher[layer].rows for layer in pruned}
        # For each layer, by batch and call.
        self._rows: dict[TargetLayer, dict[tuple[int, int], list[Offloaded]]] = defaultdict(dict)
        # Sums over the dense model's own rows, where they help: to make up for dropped inputs,
        # and for plain matrices of rows, since routing may change an expert's in the other stream.
        self._dense_moments: dict[TargetLayer, Moments] = {}
        # Layers with no more inputs than outputs, and no residual. Their dense inputs are kept as
        # their targets, and the dense weights are applied at the end, to the sums.
        self._by_input: set[TargetLayer] = set()
        # The first layer of each MLP that is still to be fine-tuned, by its last.
        self._firsts: dict[TargetLayer, TargetLayer] = {}

    def record(self, dense: Stream, effort: Effort) -> None:
        """Runs the dense stream through the block."""
        for batch, calls in dense.observe(self._choices, self._by_input, {}, runs_on=True):
            for call in calls:
                self._keep(batch, call)
        for last in filter(self._measured.activations.__contains__, self._pruned):
            by_batch = self._choices[last].values()
            drawn = sum(len(choice.drawn.get()) for own in by_batch for choice in own)
            rows = sum(self._work.processes.gather(0 if last in self._by_input else drawn))
            firsts = [x for x in self._measured.activations[last].producers if x in self._pruned]
            if firsts and effort.epochs_for(rows, self._pruned[last].shape[1]) > 0:
                self._firsts[last] = firsts[0]

    def awaiting_finetuning(self) -> set[TargetLayer]:
        """Layers that may change again, once the last layer of their MLP is fitted."""
        return {x for last in self._firsts for x in self._measured.activations[last].producers}

    def _new_moments(self, layer: TargetLayer) -> Moments:
        pruned = self._pruned[layer]
        origin = pruned.inputs.values(self._measured.fisher[layer].typical_input)
        width = layer.shape[1] if layer in self._by_input else pruned.shape[0]
        return Moments(origin, width, FOLDS, layer.bias is not None)

    def _keep(self, batch: int, call: Call) -> None:
        layer, pruned = call.layer, self._pruned[call.layer]
        if not self._rows[layer] and call.residual is None and layer.shape[1] <= layer.shape[0]:
            self._by_input.add(layer)
        if layer in self._by_input:
            target = outputs = call.input
        else:
            assert call.output is not None
            target = outputs = _each(pruned.outputs.values, call.output)
            if call.residual is not None:
                target = _each(torch.add, outputs, _each(pruned.outputs.values, call.residual))
        self._rows[layer][batch, call.number] = list(map(self._work.offload.put, target))
        if pruned.inputs.kept is not None or not call.has_tokens:
            if layer not in self._dense_moments:
                self._dense_moments[layer] = self._new_moments(layer)
            inputs, scales = _each(pruned.inputs.values, call.input), _scales(call, outputs, target)
            self._dense_moments[layer].add(batch, call.choice, inputs, outputs, scales)

    def _target(self, batch: int, call: Call) -> tuple[Rows, Tensor | None]:
        """What this call of the compressed stream should give, and its tokens' scales."""
        kept = _each(lambda rows: rows.get(), self._rows[call.layer][batch, call.number])
        if call.residual is None:
            return kept, None
        residual = _each(self._pruned[call.layer].outputs.values, call.residual)
        target = _each(torch.sub, kept, residual)
        return target, _scales(call, target, kept)

    def observe(
        self, stream: Stream, stage: Sequence[TargetLayer], replacements: Replacements
    ) -> dict[TargetLayer, Statistics]:
        """Runs the compressed stream as far as these layers."""
        moments = {layer: self._new_moments(layer) for layer in stage}
        missing = Counter({layer: len(self._rows[layer]) for layer in stage})
        firsts = {layer: self._firsts.pop(layer) for layer in stage if layer in self._firsts}
        examples: dict[TargetLayer, list[Examples]] = defaultdict(list)
        choices = {layer: self._choices[layer] for layer in stage}
        choices |= {first: choices[last] for last, first in firsts.items()}
        inputs_only = {*self._by_input, *firsts.values()}
        for batch, calls in stream.observe(choices, inputs_only, replacements, runs_on=False):
            tokens = {(call.layer, call.number): call.input[0] for call in calls}
            for call in calls:
                if (layer := call.layer) not in moments or not is_finite(call.input[0]):
                    continue
                target, scales = self._target(batch, call)
                inputs = _each(self._pruned[layer].inputs.select, call.input)  # in the new basis
                moments[layer].add(batch, call.choice, inputs, target, scales)
                missing[layer] -= 1
                if layer in firsts and (firsts[layer], call.number) in tokens:
                    roots = call.choice.roots.get()[:, None]
                    first = tokens[firsts[layer], call.number] / roots
                    limited = roots if scales is None else roots * scales
                    examples[layer].append(Examples(first, target[0] / roots, limited))
        return {x: self._joined(x, moments[x], examples[x], missing[x]) for x in stage}

    def _joined(
        self, layer: TargetLayer, moments: Moments, examples: list[Examples], missing_calls: int
    ) -> Statistics:
        """Over all the processes."""
        processes, pruned = self._work.processes, self._pruned[layer]
        del self._rows[layer]
        dense = self._dense_moments.pop(layer, None)
        shared = processes.gather((dense is not None, missing_calls, examples))
        has_dense, missing, parts = zip(*shared, strict=True)
        if any(has_dense):
            dense = dense or self._new_moments(layer)
        for sums in filter(None, (dense, moments)):
            if layer in self._by_input:
                sums.map_outputs(pruned.outputs.values(upcast(layer.matrix).T).T, pruned.bias)
            processes.add_up(sums.grams, sums.crosses)
        if any(missing):  # routing has changed, so the two streams' rows do not match
            return Statistics(None, dense or moments, None)
        columns = list(zip(*(part for own in parts for part in own), strict=True))
        return Statistics(dense, moments, Examples(*map(torch.cat, columns)) if columns else None)
