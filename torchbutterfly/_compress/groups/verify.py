"""Verifies candidate groups, by a random change that must cancel if they hold.

Many are tried in one run. Each consumer's input is checked and then put back, so that a wrong
candidate spoils nothing after it.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._calibration.hooks import InputWatcher, Interceptor
from torchbutterfly._calibration.offload import OffloadCache, Offloaded
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._calibration.tracing import Trace
from torchbutterfly._compress.groups import candidates
from torchbutterfly._compress.groups.group import ChannelSlice, Kind, PruningGroup
from torchbutterfly._compress.groups.prune import changed_basis
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.target_layers import TargetLayer

_Change = Callable[[Tensor], Tensor]


@dataclass
class _Experiment:
    changes: list[tuple[TargetLayer, _Change]]  # to the producers' outputs
    # From the consumer's true input to what it should now be, and the features to check.
    expected: _Change = upcast
    checked: Tensor | EllipsisType = ...


def _experiment(group: PruningGroup, cancels: bool, generator: torch.Generator) -> _Experiment:
    """One that does not cancel is the control: it shows how large a failure would be."""
    heads, size = group.producers[0].places.shape

    def draw(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu")

    # Not a rotation alone, which a norm on queries and keys would let through.
    rotation = torch.linalg.qr(draw(heads, size, size))[0]
    stretch = (draw(heads, size, 1).tanh() * 0.7).exp()
    basis, dual = rotation * stretch, rotation / stretch
    if group.kind is Kind.NEURONS:
        basis = torch.ones_like(basis)

    def change(part: ChannelSlice, basis: Tensor, shifted: Tensor) -> tuple[TargetLayer, _Change]:
        shift = torch.zeros(part.layer.shape[0], device="cpu")
        shift[part.places[shifted]] = draw(*part.places.shape)[shifted]

        def apply(output: Tensor) -> Tensor:
            typical = upcast(output).square().mean().sqrt()
            moved = changed_basis(output, part.places, basis) + typical * shift.to(output.device)
            return moved.to(output.dtype)

        return part.layer, apply

    everywhere = torch.ones(heads, size, dtype=torch.bool, device="cpu")
    if group.consumer is None:
        # Softmax ignores a shift of the keys, which also tells them from the queries.
        queries, keys = group.producers
        changes = [change(queries, basis, ~everywhere), change(keys, dual, everywhere)]
        return _Experiment(changes if cancels else changes[:1])
    # Half the channels are spoiled, as dropping them would. The others must not notice.
    spoiled = (
        torch.randperm(heads * size, generator=generator, device="cpu").view(heads, -1) % 2 > 0
    )
    places = group.consumer.places
    return _Experiment(
        [change(part, basis, spoiled) for part in group.producers],
        lambda input: changed_basis(input, places, basis),
        places[:, ~spoiled].flatten() if cancels else ...,
    )


class _Bench(Interceptor):
    """Runs experiments, one for each consumer, and sums their squared errors."""

    def __init__(
        self,
        layers: Iterable[TargetLayer],
        inputs: Mapping[TargetLayer, Sequence[Offloaded]],
        experiments: Mapping[TargetLayer, _Experiment],
    ) -> None:
        super().__init__(layers)
        self._inputs = {layer: iter(inputs[layer]) for layer in experiments}
        self._experiments = experiments
        self._changes: dict[TargetLayer, list[_Change]] = defaultdict(list)
        for experiment in experiments.values():
            for layer, change in experiment.changes:
                self._changes[layer].append(change)
        self.errors = dict.fromkeys(experiments, 0.0)

    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        if (experiment := self._experiments.get(layer)) is not None:
            true = next(self._inputs[layer]).get()
            error = (upcast(input) - experiment.expected(true)).movedim(-1, 0)[experiment.checked]
            self.errors[layer] += float(error.square().sum())
            input = true.clone()
        output = super().on_layer(layer, input)
        for change in self._changes[layer]:
            output = change(output)
        return output


@dataclass(frozen=True)
class _Verifier:
    """Holds the consumers' true inputs, and the model's true output."""

    _runner: Runner
    _traced: list[TargetLayer]
    _batch: Any
    _inputs: Mapping[TargetLayer, Sequence[Offloaded]]
    _output: Tensor

    @property
    def _tolerance(self) -> float:
        coarsest = max(torch.finfo(layer.module.weight.dtype).eps for layer in self._traced)
        return max(2e-3, 16 * coarsest)

    def _errors(
        self, claims: Mapping[TargetLayer, PruningGroup], cancels: bool
    ) -> dict[TargetLayer, float] | None:
        """None if the model's output changed all the same: something else reads the channels."""
        generator = torch.Generator().manual_seed(0)
        experiments = {layer: _experiment(c, cancels, generator) for layer, c in claims.items()}
        bench = _Bench(self._traced, self._inputs, experiments)
        try:
            change = upcast(bench.run(self._runner, self._batch)) - self._output
        except (RuntimeError, ValueError, IndexError, AssertionError, StopIteration):
            return None
        return bench.errors if change.norm() <= 1e-5 * self._output.norm() else None

    def holding(self, claims: Mapping[TargetLayer, PruningGroup]) -> list[TargetLayer]:
        """The consumers whose claims hold."""
        errors = self._errors(claims, True) if claims else {}
        controls = self._errors(claims, False) if errors else errors
        if errors is not None and controls is not None:
            return [
                layer for layer in claims if errors[layer] < self._tolerance**2 * controls[layer]
            ]
        pairs = list(claims.items())
        halves = (pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]) if len(pairs) > 1 else ()
        return [layer for half in halves for layer in self.holding(dict(half))]

    def first_holding(
        self, options: Mapping[TargetLayer, Iterable[PruningGroup]]
    ) -> dict[TargetLayer, PruningGroup]:
        queues = {layer: iter(groups) for layer, groups in options.items()}
        proved: dict[TargetLayer, PruningGroup] = {}
        while claims := {
            s: c for s, q in queues.items() if s not in proved and (c := next(q, None))
        }:
            proved |= {layer: claims[layer] for layer in self.holding(claims)}
        return proved


def all_groups(
    runner: Runner, trace: Trace, batch: Any, offload: OffloadCache
) -> list[PruningGroup]:
    """In the order of their layers, and an attention's scores before its values."""
    if not (feeders := candidates.feeders(trace)):
        return []
    inputs: dict[TargetLayer, list[Offloaded]] = defaultdict(list)
    watcher = InputWatcher(feeders, lambda layer, x: inputs[layer].append(offload.put(x.clone())))
    output = upcast(watcher.run(runner, batch))
    verifier = _Verifier(runner, list(trace.sources), batch, inputs, output)
    attentions = {
        layer: dict(candidates.attentions(layer, rest, trace)) for layer, rest in feeders.items()
    }
    values = verifier.first_holding(attentions)
    scores = verifier.first_holding({layer: attentions[layer][c] for layer, c in values.items()})
    neurons = verifier.first_holding(
        {
            layer: candidates.neurons(layer, rest)
            for layer, rest in feeders.items()
            if layer not in values
        }
    )
    kinds = scores, values, neurons
    return [proved[layer] for layer in feeders for proved in kinds if layer in proved]


def find_groups(
    runner: Runner, trace: Trace, batch: Any, offload: OffloadCache
) -> list[PruningGroup]:
    """Those that share no layer with an earlier MLP or attention, as they may in a stack."""
    groups: list[PruningGroup] = []
    taken: set[TargetLayer] = set()
    proved = all_groups(runner, trace, batch, offload)
    for consumer, group in itertools.groupby(proved, lambda c: c.attention or c.layers[-1]):
        if taken.isdisjoint(members := [consumer, *trace.sources[consumer]]):
            groups += group
            taken.update(members)
    return groups
