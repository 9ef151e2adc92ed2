"""What one block's layers give in the dense model, to set against what they get in the other."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbutterfly._compress.calibration.capture import Call, Stream
from torchbutterfly._compress.calibration.covariances import Moments
from torchbutterfly._compress.calibration.regression import FOLDS
from torchbutterfly._compress.calibration.rows import RowChoice, Rows
from torchbutterfly._compress.calibration.workspace import Workspace
from torchbutterfly._compress.interception import StandIns
from torchbutterfly._compress.units.channels import Cut
from torchbutterfly._models.shelf import Shelved
from torchbutterfly._models.sites import Site


class Aims:
    """A layer whose output joins the residual stream aims at the sum, and so mends the stream."""

    def __init__(self, work: Workspace, dense: Stream, cuts: Mapping[Site, Cut]) -> None:
        """Runs the dense stream through the block."""
        self._work, self._cuts = work, cuts
        self._aims: dict[Site, dict[tuple[int, int], list[Shelved]]] = defaultdict(dict)
        # Sums over the dense model's own rows, where they help: to make up for dropped inputs,
        # and for plain matrices of rows, since routing may change an expert's in the other stream.
        self._dense_moments: dict[Site, Moments] = {}
        dense.unsettled -= set(cuts)
        with work.processes.together():
            for batch in range(len(dense.batches)):
                for call in dense.calls(batch, work.rows_of(cuts, batch), {}, runs_on=True):
                    self._keep(batch, call)

    def _new_moments(self, site: Site) -> Moments:
        cut = self._cuts[site]
        origin = cut.inputs.values(self._work.sensitivity[site].typical_input)
        return Moments(origin, cut.shape[0], FOLDS, site.bias is not None)

    def _choice(self, batch: int, call: Call) -> RowChoice:
        return self._work.sensitivity[call.site].rows[batch][call.number]

    def _keep(self, batch: int, call: Call) -> None:
        assert call.output is not None
        site, cut = call.site, self._cuts[call.site]
        outputs = _each(cut.outputs.values, call.output)
        aim = outputs
        if call.residual is not None:
            aim = _each(torch.add, outputs, _each(cut.outputs.values, call.residual))
        self._aims[site][batch, call.number] = list(map(self._work.shelf.put, aim))
        if cut.inputs.kept is not None or not call.has_tokens:
            if site not in self._dense_moments:
                self._dense_moments[site] = self._new_moments(site)
            inputs = _each(cut.inputs.values, call.input)
            self._dense_moments[site].add(batch, self._choice(batch, call), inputs, outputs)

    def _add(self, moments: Moments, batch: int, call: Call) -> None:
        cut = self._cuts[call.site]
        aim = _each(Shelved.get, self._aims[call.site][batch, call.number])
        if call.residual is not None:
            aim = _each(torch.sub, aim, _each(cut.outputs.values, call.residual))
        inputs = _each(cut.inputs.select, call.input)  # in the new basis already
        moments.add(batch, self._choice(batch, call), inputs, aim)

    def moments(
        self, stream: Stream, stage: Sequence[Site], stand_ins: StandIns
    ) -> dict[Site, tuple[Moments | None, Moments]]:
        """Runs the compressed stream as far as these layers. Gives the dense sums, and its own."""
        work, moments = self._work, {site: self._new_moments(site) for site in stage}
        missing = Counter({site: len(self._aims[site]) for site in stage})
        with work.processes.together():
            for batch in range(len(stream.batches)):
                for call in stream.calls(
                    batch, work.rows_of(stage, batch), stand_ins, runs_on=False
                ):
                    if call.input[0].sum().isfinite():
                        self._add(moments[call.site], batch, call)
                        missing[call.site] -= 1
        found: dict[Site, tuple[Moments | None, Moments]] = {}
        for site in stage:
            del self._aims[site]
            dense = self._dense_moments.pop(site, None)
            if any(work.processes.gather(dense is not None)):
                dense = dense or self._new_moments(site)
                work.processes.add_up(dense.grams, dense.crosses)
            work.processes.add_up(moments[site].grams, moments[site].crosses)
            is_rerouted = any(work.processes.gather(missing[site]))
            found[site] = (None, dense) if dense and is_rerouted else (dense, moments[site])
        return found


def _each(function: Callable[..., Tensor], *pairs: Iterable[Any]) -> Rows:
    tokens, pooled = map(function, *pairs)
    return tokens, pooled
