"""What one block's layers give in the dense model, to set against what they get in the other."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbutterfly._compress.calibration.capture import Call, Stream
from torchbutterfly._compress.calibration.covariances import Moments
from torchbutterfly._compress.calibration.regression import FOLDS
from torchbutterfly._compress.calibration.rows import RowChoice, Rows
from torchbutterfly._compress.calibration.tuning import Examples, epochs_for
from torchbutterfly._compress.calibration.workspace import Workspace
from torchbutterfly._compress.fit import is_finite
from torchbutterfly._compress.interception import StandIns
from torchbutterfly._compress.units.channels import Cut, widened
from torchbutterfly._models.shelf import Shelved
from torchbutterfly._models.sites import Site


class Evidence(NamedTuple):
    """What a layer is fitted from."""

    in_dense_model: Moments | None
    moments: Moments
    examples: Examples | None  # for the last layer of an MLP that is to be tuned


class Aims:
    """A layer whose output joins the residual stream aims at the sum, and so mends the stream."""

    def __init__(self, work: Workspace, dense: Stream, cuts: Mapping[Site, Cut]) -> None:
        """Runs the dense stream through the block."""
        self._work, self._cuts = work, cuts
        self._aims: dict[Site, dict[tuple[int, int], list[Shelved]]] = defaultdict(dict)
        # Sums over the dense model's own rows, where they help: to make up for dropped inputs,
        # and for plain matrices of rows, since routing may change an expert's in the other stream.
        self._dense_moments: dict[Site, Moments] = {}
        # For these the dense inputs are kept, being fewer, and the weights are applied to the sums.
        self._by_input: set[Site] = set()
        dense.unsettled -= set(cuts)
        with work.processes.together():
            for batch in range(len(dense.batches)):
                wanted = work.rows_of(cuts, batch)
                for call in dense.calls(
                    batch, wanted, {}, runs_on=True, inputs_only=self._by_input
                ):
                    self._keep(batch, call)
        self._starts = {site: start for site in cuts if (start := self._tunable(site))}

    def _new_moments(self, site: Site) -> Moments:
        cut = self._cuts[site]
        origin = cut.inputs.values(self._work.sensitivity[site].typical_input)
        width = site.shape[1] if site in self._by_input else cut.shape[0]
        return Moments(origin, width, FOLDS, site.bias is not None)

    def _finish(self, site: Site, moments: Moments) -> None:
        if site in self._by_input:
            cut = self._cuts[site]
            moments.map_outputs(cut.outputs.values(widened(site.matrix).T).T, cut.bias)
        self._work.processes.add_up(moments.grams, moments.crosses)

    def _choice(self, batch: int, call: Call) -> RowChoice:
        return self._work.sensitivity[call.site].rows[batch][call.number]

    def _keep(self, batch: int, call: Call) -> None:
        site, cut = call.site, self._cuts[call.site]
        if not self._aims[site] and call.residual is None and site.shape[1] <= site.shape[0]:
            self._by_input.add(site)
        if site in self._by_input:
            aim = outputs = call.input
        else:
            assert call.output is not None
            aim = outputs = _each(cut.outputs.values, call.output)
        if call.residual is not None and site not in self._by_input:
            aim = _each(torch.add, outputs, _each(cut.outputs.values, call.residual))
        self._aims[site][batch, call.number] = list(map(self._work.shelf.put, aim))
        if cut.inputs.kept is not None or not call.has_tokens:
            if site not in self._dense_moments:
                self._dense_moments[site] = self._new_moments(site)
            inputs = _each(cut.inputs.values, call.input)
            self._dense_moments[site].add(batch, self._choice(batch, call), inputs, outputs)

    def _aim(self, batch: int, call: Call) -> Rows:
        """What this call of the compressed stream should give."""
        aim = _each(Shelved.get, self._aims[call.site][batch, call.number])
        if call.residual is None:
            return aim
        return _each(torch.sub, aim, _each(self._cuts[call.site].outputs.values, call.residual))

    def _tunable(self, site: Site) -> Site | None:
        """For the last layer of an MLP that has enough rows to be tuned, its first layer."""
        work, activation = self._work, self._work.activations.get(site)
        if activation is None or any(work.processes.gather(site in self._by_input)):
            return None
        calls = work.sensitivity[site].rows.values()
        rows = sum(work.processes.gather(sum(len(c.drawn.get()) for cs in calls for c in cs)))
        if epochs_for(rows, self._cuts[site].shape[1]) == 0:
            return None
        return next((first for first in activation.producers if first in self._cuts), None)

    def awaiting_tuning(self) -> set[Site]:
        """Layers that may change again, once the last layer of their MLP is fitted."""
        return {site for last in self._starts for site in self._work.activations[last].producers}

    def evidence(
        self, stream: Stream, stage: Sequence[Site], stand_ins: StandIns
    ) -> dict[Site, Evidence]:
        """Runs the compressed stream as far as these layers."""
        work, moments = self._work, {site: self._new_moments(site) for site in stage}
        missing = Counter({site: len(self._aims[site]) for site in stage})
        starts = {site: self._starts.pop(site) for site in stage if site in self._starts}
        examples: dict[Site, list[Examples]] = {site: [] for site in starts}
        inputs_only = {*self._by_input, *starts.values()}
        with work.processes.together():
            for batch in range(len(stream.batches)):
                wanted = work.rows_of(stage, batch)
                wanted |= {start: wanted[site] for site, start in starts.items()}
                calls = stream.calls(
                    batch, wanted, stand_ins, runs_on=False, inputs_only=inputs_only
                )
                tokens = {(call.site, call.number): call.input[0] for call in calls}
                for call in calls:
                    if (site := call.site) not in moments or not is_finite(call.input[0]):
                        continue
                    choice, aim = self._choice(batch, call), self._aim(batch, call)
                    inputs = _each(self._cuts[site].inputs.select, call.input)  # in the new basis
                    moments[site].add(batch, choice, inputs, aim)
                    missing[site] -= 1
                    if site in starts and (starts[site], call.number) in tokens:
                        first, roots = (
                            tokens[starts[site], call.number],
                            choice.roots.get()[:, None],
                        )
                        examples[site].append(Examples(first / roots, aim[0] / roots, roots))
        return {
            site: self._joined(site, moments[site], examples.get(site, []), missing[site])
            for site in stage
        }

    def _joined(
        self, site: Site, moments: Moments, examples: list[Examples], missing_calls: int
    ) -> Evidence:
        """Over all the processes."""
        gather = self._work.processes.gather
        del self._aims[site]
        dense = self._dense_moments.pop(site, None)
        if any(gather(dense is not None)):
            dense = dense or self._new_moments(site)
            self._finish(site, dense)
        self._finish(site, moments)
        if any(gather(missing_calls)):  # routing has changed, so the two streams' rows do not match
            return Evidence(None, dense or moments, None)
        examples = [part for parts in gather(examples) for part in parts]
        return Evidence(dense, moments, Examples.joined(examples) if examples else None)


def _each(function: Callable[..., Tensor], *pairs: Iterable[Any]) -> Rows:
    tokens, pooled = map(function, *pairs)
    return tokens, pooled
