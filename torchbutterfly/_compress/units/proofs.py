"""Proves couplings, by a random change that must cancel if they hold.

Many are tried in one run. Each consumer's input is checked and then put back, so that a wrong
proposal spoils nothing after it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._compress.interception import Interceptor, Subject
from torchbutterfly._compress.units import proposals
from torchbutterfly._compress.units.channels import changed_basis, widened
from torchbutterfly._compress.units.tracing import Trace
from torchbutterfly._compress.units.unit import Coupling, Kind, Part
from torchbutterfly._models.shelf import Shelf, Shelved
from torchbutterfly._models.sites import Site

_Change = Callable[[Tensor], Tensor]


@dataclass
class _Experiment:
    changes: list[tuple[Site, _Change]]  # to the producers' outputs
    # From the consumer's true input to what it should now be, and the features to check.
    expected: _Change = widened
    checked: Tensor | EllipsisType = ...


def _experiment(coupling: Coupling, cancels: bool, generator: torch.Generator) -> _Experiment:
    """One that does not cancel is the control: it shows how large a failure would be."""
    heads, size = coupling.producers[0].places.shape

    def draw(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device="cpu")

    # Not a rotation alone, which a norm on queries and keys would let through.
    rotation = torch.linalg.qr(draw(heads, size, size))[0]
    stretch = (draw(heads, size, 1).tanh() * 0.7).exp()
    basis, dual = rotation * stretch, rotation / stretch
    if coupling.kind is Kind.NEURONS:
        basis = torch.ones_like(basis)

    def change(part: Part, basis: Tensor, shifted: Tensor) -> tuple[Site, _Change]:
        shift = torch.zeros(part.site.shape[0], device="cpu")
        shift[part.places[shifted]] = draw(*part.places.shape)[shifted]

        def apply(output: Tensor) -> Tensor:
            typical = widened(output).square().mean().sqrt()
            moved = changed_basis(output, part.places, basis) + typical * shift.to(output.device)
            return moved.to(output.dtype)

        return part.site, apply

    everywhere = torch.ones(heads, size, dtype=torch.bool, device="cpu")
    if coupling.consumer is None:
        # Softmax ignores a shift of the keys, which also tells them from the queries.
        queries, keys = coupling.producers
        changes = [change(queries, basis, ~everywhere), change(keys, dual, everywhere)]
        return _Experiment(changes if cancels else changes[:1])
    # Half the channels are spoiled, as dropping them would. The others must not notice.
    spoiled = (
        torch.randperm(heads * size, generator=generator, device="cpu").view(heads, -1) % 2 > 0
    )
    places = coupling.consumer.places
    return _Experiment(
        [change(part, basis, spoiled) for part in coupling.producers],
        lambda input: changed_basis(input, places, basis),
        places[:, ~spoiled].flatten() if cancels else ...,
    )


class _Bench(Interceptor):
    """Runs experiments, one for each consumer, and sums their squared errors."""

    def __init__(
        self,
        sites: Iterable[Site],
        inputs: Mapping[Site, Sequence[Shelved]],
        experiments: Mapping[Site, _Experiment],
    ) -> None:
        super().__init__(sites)
        self._inputs = {site: iter(inputs[site]) for site in experiments}
        self._experiments = experiments
        self._changes: dict[Site, list[_Change]] = defaultdict(list)
        for experiment in experiments.values():
            for site, change in experiment.changes:
                self._changes[site].append(change)
        self.errors = dict.fromkeys(experiments, 0.0)

    def on_site(self, site: Site, input: Tensor) -> Tensor:
        if (experiment := self._experiments.get(site)) is not None:
            true = next(self._inputs[site]).get()
            error = (widened(input) - experiment.expected(true)).movedim(-1, 0)[experiment.checked]
            self.errors[site] += float(error.square().sum())
            input = true.clone()
        output = super().on_site(site, input)
        for change in self._changes[site]:
            output = change(output)
        return output


class _Prover(Interceptor):
    def __init__(self, subject: Subject, trace: Trace, batch: Any, shelf: Shelf) -> None:
        super().__init__(trace.sources)
        self._subject, self._traced, self._batch = subject, list(trace.sources), batch
        self._shelf = shelf
        self.funnels = proposals.funnels(trace)
        self._inputs: dict[Site, list[Shelved]] = {site: [] for site in self.funnels}
        self._output = widened(self.run(subject, batch))
        coarsest = max(torch.finfo(site.matrix.dtype).eps for site in trace.sources)
        self._tolerance = max(2e-3, 16 * coarsest)

    def on_site(self, site: Site, input: Tensor) -> Tensor:
        if site in self._inputs:
            self._inputs[site].append(self._shelf.put(input.clone()))
        return super().on_site(site, input)

    def _errors(self, claims: Mapping[Site, Coupling], cancels: bool) -> dict[Site, float] | None:
        """None if the model's output changed all the same: something else reads the channels."""
        generator = torch.Generator().manual_seed(0)
        experiments = {site: _experiment(c, cancels, generator) for site, c in claims.items()}
        bench = _Bench(self._traced, self._inputs, experiments)
        try:
            change = widened(bench.run(self._subject, self._batch)) - self._output
        except (RuntimeError, ValueError, IndexError, AssertionError, StopIteration):
            return None
        return bench.errors if change.norm() <= 1e-5 * self._output.norm() else None

    def holding(self, claims: Mapping[Site, Coupling]) -> list[Site]:
        """The consumers whose claims hold."""
        errors = self._errors(claims, True) if claims else {}
        controls = self._errors(claims, False) if errors else errors
        if errors is not None and controls is not None:
            return [site for site in claims if errors[site] < self._tolerance**2 * controls[site]]
        pairs = list(claims.items())
        halves = (pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]) if len(pairs) > 1 else ()
        return [site for half in halves for site in self.holding(dict(half))]

    def first_holding(self, options: Mapping[Site, Iterable[Coupling]]) -> dict[Site, Coupling]:
        queues = {site: iter(couplings) for site, couplings in options.items()}
        proved: dict[Site, Coupling] = {}
        while claims := {
            s: c for s, q in queues.items() if s not in proved and (c := next(q, None))
        }:
            proved |= {site: claims[site] for site in self.holding(claims)}
        return proved


def find_couplings(subject: Subject, trace: Trace, batch: Any, shelf: Shelf) -> list[Coupling]:
    if not proposals.funnels(trace):
        return []
    prover = _Prover(subject, trace, batch, shelf)
    funnels = prover.funnels.items()
    attentions = {site: dict(proposals.attentions(site, rest, trace)) for site, rest in funnels}
    values = prover.first_holding(attentions)
    scores = prover.first_holding({site: attentions[site][c] for site, c in values.items()})
    neurons = prover.first_holding(
        {site: proposals.neurons(site, rest) for site, rest in funnels if site not in values}
    )
    couplings: list[Coupling] = []
    taken: set[Site] = set()  # in a plain stack, a layer could be in two
    for site, producers in funnels:
        found = [proved[site] for proved in (scores, values, neurons) if site in proved]
        if found and taken.isdisjoint([site, *producers]):
            couplings += found
            taken.update([site, *producers])
    return couplings
