"""What every step of a calibration shares, and the decisions that are made before the long work."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchbutterfly._compress.calibration import dataset, settings
from torchbutterfly._compress.calibration.capture import Stream, cheapest_keeping
from torchbutterfly._compress.calibration.replay import Keeping, outer_blocks
from torchbutterfly._compress.calibration.rows import RowChoice
from torchbutterfly._compress.calibration.sensitivity import Sensitivity, measure_sensitivity
from torchbutterfly._compress.interception import Subject
from torchbutterfly._compress.processes import Processes
from torchbutterfly._compress.units.activation import record_activations
from torchbutterfly._compress.units.proofs import find_couplings
from torchbutterfly._compress.units.tracing import Trace
from torchbutterfly._compress.units.unit import Coupling, Kind, Part, Unit, units_of
from torchbutterfly._evaluate.outputs import gives_logits
from torchbutterfly._models.shelf import Shelf
from torchbutterfly._models.sites import Site


@dataclass(frozen=True)
class Block:
    """Units whose statistics are held at the same time: those of one block of the model."""

    units: list[Unit]
    # Its layers in the order that they run. Those with the same input make one stage.
    stages: list[list[Site]]

    @property
    def sites(self) -> list[Site]:
        return [site for stage in self.stages for site in stage]


def _blocks(
    model: nn.Module,
    sites: Sequence[Site],
    couplings: Sequence[Coupling],
    twins: Mapping[Site, Site],
) -> list[Block]:
    # Outer blocks come first, so each module ends with its innermost one.
    home = {module: block for block in outer_blocks(model) for module in block.modules()}
    units = units_of(sites, couplings)
    blocks = []
    for _, group in itertools.groupby(units, lambda unit: home.get(unit.sites[0].module, unit)):
        members = list(group)
        own = {site for unit in members for site in unit.sites}
        stages: list[list[Site]] = []
        for site in filter(own.__contains__, sites):
            if stages and twins.get(site) is stages[-1][-1]:
                stages[-1].append(site)
            else:
                stages.append([site])
        blocks.append(Block(members, stages))
    return blocks


class Workspace:
    """Making one is quick: it looks at a few samples. `measure_gradients` starts the long work."""

    def __init__(
        self,
        subject: Subject,
        sites: Sequence[Site],
        calibration: Iterable[Any],
        processes: Processes,
        shelf: Shelf,
        logits: bool | None,
        *,
        couples: bool,
        chooses_size: bool,
    ) -> None:
        self.processes, self.shelf, self._selected = processes, shelf, sites
        with processes.together():
            batches = dataset.read_batches(calibration)
            self.may_cut = dataset.can_be_cut(batches[0], subject.run)
            self.splits = dataset.Splits.of(batches, self.may_cut, chooses_size)
            (probe,) = dataset.first_samples(batches[:1], 2, self.may_cut)
            # Those that are kept for the end would otherwise show their faults only then.
            for batch in (probe, *filter(dataset.holds_non_finite, self.splits.verdict)):
                dataset.check_finite(subject.run(batch))
            self.subject = subject.tried_on(probe)
            if logits is None:
                logits = gives_logits(subject.model, lambda _, batch: subject.run(batch), probe)
            trace = Trace(subject, sites, probe)
            couplings = find_couplings(subject, trace, probe, shelf) if couples else []
            self._twins = trace.twins
            groups = [b.sites for b in _blocks(subject.model, list(trace.sources), couplings, {})]
            self._keeping = cheapest_keeping(subject, groups, probe, shelf)
        self.is_logits = processes.gather(logits)[0]
        self._read = processes.gather({site.name: how for site, how in trace.read.items()})[0]
        self._couplings = [
            c for c in self._shared(couplings) if not any(s.name in self._read for s in c.sites)
        ]
        with processes.together():
            activations = record_activations(subject, self._couplings, probe)
        confirmed = set.intersection(*processes.gather({site.name for site in activations}))
        self.activations = {site: a for site, a in activations.items() if site.name in confirmed}
        limits = (
            settings.VALUES_IN_A_TENSOR / trace.most_values,
            settings.ROWS_IN_A_TENSOR / trace.most_rows,
        )
        self._largest_input = min(limits) * dataset.input_size(probe)
        self.batches = self.in_pieces(self.splits.fitting)
        self.sensitivity: dict[Site, Sensitivity] = {}
        self.unseen: dict[Site, str] = {}
        self.blocks: list[Block] = []
        if self._keeping is Keeping.NONE and len(groups) > 1:
            warnings.warn(
                "this model's blocks cannot be resumed from their outputs, so calibration runs it "
                f"from the start for each of {len(trace.sources)} layers. That is slow: fewer "
                "samples, or a narrower include, would shorten it",
                stacklevel=3,
            )

    def _shared(self, couplings: list[Coupling]) -> list[Coupling]:
        """The first process's couplings, for all."""
        by_name = {site.name: site for site in self._selected}

        def named(part: Part) -> tuple[str, Tensor]:
            return part.site.name, part.places

        records = [
            (c.kind, list(map(named, c.producers)), named(c.consumer) if c.consumer else None)
            for c in couplings
        ]
        shared = []
        for kind, producers, consumer in self.processes.gather(records)[0]:
            parts = tuple(Part(by_name[name], places) for name, places in producers)
            reading = None if consumer is None else Part(by_name[consumer[0]], consumer[1])
            shared.append(Coupling(kind, parts, reading))
        return shared

    def in_pieces(self, batches: list[Any]) -> list[Any]:
        return dataset.in_pieces(batches, self._largest_input) if self.may_cut else batches

    def measure_gradients(self) -> None:
        # Each neuron has a gate of its own, which leaves their gradients nearly uncorrelated.
        diagonal = {p.site for c in self._couplings if c.kind is Kind.NEURONS for p in c.producers}
        reached = measure_sensitivity(
            self.subject,
            self._selected,
            diagonal,
            self.batches,
            self.is_logits,
            self.processes,
            self.shelf,
        )
        self.sensitivity = {site: found for site, found in reached.items() if found.energy > 0}
        if not self.sensitivity:
            raise ValueError(
                "the calibration batches reach none of the selected layers, or the output does "
                "not depend on them: check include, and that forward runs the model it is given. "
                "Layers whose weights are only read can be compressed with no calibration"
            )
        self.unseen = {
            site: self._why_unseen(site, site in reached)
            for site in self._selected
            if site not in self.sensitivity
        }
        self._couplings = [c for c in self._couplings if not any(map(self.is_blind, c.sites))]
        self.activations = {
            site: activation
            for site, activation in self.activations.items()
            if not any(map(self.is_blind, (site, *activation.producers)))
        }
        names = self.processes.gather({a.name: b.name for a, b in self._twins.items()})[0]
        by_name = {site.name: site for site in self._selected}
        twins = {by_name[a]: by_name[b] for a, b in names.items()}
        self.blocks = _blocks(self.subject.model, list(self.sensitivity), self._couplings, twins)

    def _why_unseen(self, site: Site, is_reached: bool) -> str:
        if is_reached:
            return (
                "no gradient reaches it: the output that is preserved does not depend on it, or "
                "only through a step such as argmax"
            )
        if site.name in self._read:
            return (
                f"the model reads its weight, for {self._read[site.name]}, and never calls the "
                "layer: factors would have to be multiplied out each time"
            )
        return "calibration never reached it"

    def is_blind(self, site: Site) -> bool:
        """Whether it is to be fitted from its weights alone."""
        return site in self.sensitivity and self.sensitivity[site].blind_variance is not None

    def stream(
        self, sites: Sequence[Site], batches: Sequence[Any], revisits: bool = False
    ) -> Stream:
        return Stream(self.subject, sites, batches, self._keeping, self.shelf, revisits)

    def rows_of(self, sites: Iterable[Site], batch: int) -> dict[Site, list[RowChoice]]:
        return {site: self.sensitivity[site].rows.get(batch, []) for site in sites}
