"""Reconstruction targets: what one block's layers give in the dense model."""

from __future__ import annotations

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbutterfly._calibration.hooks import Replacements
from torchbutterfly._calibration.offload import Offloaded
from torchbutterfly._compress.groups.prune import PrunedLayer
from torchbutterfly._compress.measurements import Measurements
from torchbutterfly._compress.regression import FOLDS
from torchbutterfly._compress.settings import Effort
from torchbutterfly._compress.statistics.capture import Call, Request
from torchbutterfly._compress.statistics.moments import Moments
from torchbutterfly._compress.statistics.rows import RowChoice, Rows, limiting
from torchbutterfly._compress.statistics.sequential import Stream
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._matrices.tensors import is_finite, upcast
from torchbutterfly._model.target_layers import TargetLayer

_Pruned = Mapping[TargetLayer, PrunedLayer]


class Examples(NamedTuple):
    """Rows that go into an MLP, what should come out, and the roots of their weights."""

    inputs: Tensor
    targets: Tensor
    roots: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Examples]) -> Examples:
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def at(self, places: Tensor) -> Examples:
        return Examples(*(values.index_select(0, places.to(values.device)) for values in self))


class Statistics(NamedTuple):
    """What a layer is fitted from."""

    in_dense_model: Moments | None
    moments: Moments
    examples: Examples | None  # for the last layer of an MLP that is to be fine-tuned


class Targets:
    """Where a layer's output joins the residual stream, its target is the sum.

    So it mends the errors that earlier layers have left in the stream.
    """

    def __init__(self, work: Workspace, measured: Measurements, pruned: _Pruned) -> None:
        self._work, self._measured, self._pruned = work, measured, pruned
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

    @classmethod
    def record(
        cls, work: Workspace, measured: Measurements, effort: Effort, dense: Stream, pruned: _Pruned
    ) -> Targets:
        """Runs the dense stream through these layers."""
        targets = cls(work, measured, pruned)
        request = functools.partial(measured.request, pruned, targets._by_input)
        with work.processes.together():
            for batch, calls in dense.observe(request, {}, runs_on=True):
                for call in calls:
                    targets._keep(batch, call)
        targets._firsts = {x: first for x in pruned if (first := targets._first_of_mlp(x, effort))}
        return targets

    def _new_moments(self, layer: TargetLayer) -> Moments:
        pruned = self._pruned[layer]
        origin = pruned.inputs.values(self._measured.fisher[layer].typical_input)
        width = layer.shape[1] if layer in self._by_input else pruned.shape[0]
        return Moments(origin, width, FOLDS, layer.bias is not None)

    def _finish(self, layer: TargetLayer, moments: Moments) -> None:
        if layer in self._by_input:
            pruned = self._pruned[layer]
            moments.map_outputs(pruned.outputs.values(upcast(layer.matrix).T).T, pruned.bias)
        self._work.processes.add_up(moments.grams, moments.crosses)

    def _choice(self, batch: int, call: Call) -> RowChoice:
        return self._measured.fisher[call.layer].rows[batch][call.number]

    def _keep(self, batch: int, call: Call) -> None:
        layer, pruned = call.layer, self._pruned[call.layer]
        if not self._rows[layer] and call.residual is None and layer.shape[1] <= layer.shape[0]:
            self._by_input.add(layer)
        if layer in self._by_input:
            target = outputs = call.input
        else:
            assert call.output is not None
            target = outputs = _each(pruned.outputs.values, call.output)
        if call.residual is not None and layer not in self._by_input:
            target = _each(torch.add, outputs, _each(pruned.outputs.values, call.residual))
        self._rows[layer][batch, call.number] = list(map(self._work.offload.put, target))
        if pruned.inputs.kept is not None or not call.has_tokens:
            if layer not in self._dense_moments:
                self._dense_moments[layer] = self._new_moments(layer)
            inputs = _each(pruned.inputs.values, call.input)
            choice, scales = self._choice(batch, call), self._scales(batch, call, outputs, target)
            self._dense_moments[layer].add(batch, choice, inputs, outputs, scales)

    def _scales(self, batch: int, call: Call, target: Rows, stream: Rows) -> Tensor | None:
        """For each token, so that one whose target dwarfs the residual stream counts for less."""
        if call.residual is None or not call.has_tokens:
            return None
        roots = self._choice(batch, call).roots.get()[:, None]
        return limiting(*(x[0].norm(dim=1, keepdim=True) / roots for x in (target, stream)))

    def _target(self, batch: int, call: Call) -> tuple[Rows, Tensor | None]:
        """What this call of the compressed stream should give, and its tokens' scales."""
        kept = _each(lambda rows: rows.get(), self._rows[call.layer][batch, call.number])
        if call.residual is None:
            return kept, None
        residual = _each(self._pruned[call.layer].outputs.values, call.residual)
        target = _each(torch.sub, kept, residual)
        return target, self._scales(batch, call, target, kept)

    def _first_of_mlp(self, layer: TargetLayer, effort: Effort) -> TargetLayer | None:
        """If this layer ends an MLP that has enough rows to be fine-tuned."""
        gather, activation = self._work.processes.gather, self._measured.activations.get(layer)
        if activation is None or any(gather(layer in self._by_input)):
            return None
        calls = self._measured.fisher[layer].rows.values()
        rows = sum(gather(sum(len(choice.drawn.get()) for batch in calls for choice in batch)))
        if effort.epochs_for(rows, self._pruned[layer].shape[1]) == 0:
            return None
        return next((first for first in activation.producers if first in self._pruned), None)

    def awaiting_finetuning(self) -> set[TargetLayer]:
        """Layers that may change again, once the last layer of their MLP is fitted."""
        return {x for last in self._firsts for x in self._measured.activations[last].producers}

    def observe(
        self, stream: Stream, stage: Sequence[TargetLayer], replacements: Replacements
    ) -> dict[TargetLayer, Statistics]:
        """Runs the compressed stream as far as these layers."""
        moments = {layer: self._new_moments(layer) for layer in stage}
        missing = Counter({layer: len(self._rows[layer]) for layer in stage})
        firsts = {layer: self._firsts.pop(layer) for layer in stage if layer in self._firsts}
        examples: dict[TargetLayer, list[Examples]] = defaultdict(list)

        def request(batch: int) -> Request:
            rows = dict(self._measured.request(stage, (), batch).samplers)
            rows |= {first: rows[last] for last, first in firsts.items()}
            return Request(rows, {*self._by_input, *firsts.values()})

        with self._work.processes.together():
            for batch, calls in stream.observe(request, replacements, runs_on=False):
                tokens = {(call.layer, call.number): call.input[0] for call in calls}
                for call in calls:
                    if (layer := call.layer) not in moments or not is_finite(call.input[0]):
                        continue
                    choice, (target, scales) = self._choice(batch, call), self._target(batch, call)
                    # They are in the new basis already.
                    inputs = _each(self._pruned[layer].inputs.select, call.input)
                    moments[layer].add(batch, choice, inputs, target, scales)
                    missing[layer] -= 1
                    if layer in firsts and (firsts[layer], call.number) in tokens:
                        roots = choice.roots.get()[:, None]
                        first = tokens[firsts[layer], call.number] / roots
                        limited = roots if scales is None else roots * scales
                        examples[layer].append(Examples(first, target[0] / roots, limited))
        return {x: self._joined(x, moments[x], examples[x], missing[x]) for x in stage}

    def _joined(
        self, layer: TargetLayer, moments: Moments, examples: list[Examples], missing_calls: int
    ) -> Statistics:
        """Over all the processes."""
        gather = self._work.processes.gather
        del self._rows[layer]
        dense = self._dense_moments.pop(layer, None)
        if any(gather(dense is not None)):
            dense = dense or self._new_moments(layer)
            self._finish(layer, dense)
        self._finish(layer, moments)
        if any(gather(missing_calls)):  # routing has changed, so the two streams' rows do not match
            return Statistics(None, dense or moments, None)
        examples = [part for parts in gather(examples) for part in parts]
        return Statistics(dense, moments, Examples.joined(examples) if examples else None)


def _each(function: Callable[..., Tensor], *pairs: Iterable[Any]) -> Rows:
    tokens, pooled = map(function, *pairs)
    return tokens, pooled
