"""What one block's layers give in the dense model, to set against what they get in the other."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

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
        # Routing may send other rows to an expert once earlier layers change. Its rows come as a
        # plain matrix, so for such layers the dense model's own are kept to fall back on.
        self._fallbacks: dict[Site, Moments] = {}
        dense.unsettled -= set(cuts)
        with work.processes.together():
            for batch in range(len(dense.batches)):
                for call in dense.calls(
                    batch, work.call_counts(list(cuts), batch), {}, runs_on=True
                ):
                    self._keep(batch, call)

    def _new_moments(self, site: Site) -> Moments:
        cut = self._cuts[site]
        origin = cut.inputs.values(self._work.sensitivity[site].typical_input)
        return Moments(origin, cut.shape[0], FOLDS, site.bias is not None)

    def _choice(self, batch: int, call: Call) -> RowChoice:
        return self._work.sensitivity[call.site].rows[batch][call.number]

    def _outputs(self, batch: int, call: Call, values: Tensor) -> Rows:
        tokens, pooled = self._choice(batch, call).of(call.site.output_rows(values))
        side = self._cuts[call.site].outputs
        return side.values(tokens), side.values(pooled)

    def _keep(self, batch: int, call: Call) -> None:
        assert call.output is not None
        site, choice = call.site, self._choice(batch, call)
        total = call.output if call.residual is None else call.output + call.residual
        rows = self._outputs(batch, call, total)
        self._aims[site][batch, call.number] = list(map(self._work.shelf.put, rows))
        if call.input.ndim == 2:
            if site not in self._fallbacks:
                self._fallbacks[site] = self._new_moments(site)
            tokens, pooled = map(self._cuts[site].inputs.values, choice.of(call.input))
            outputs = self._outputs(batch, call, call.output)
            self._fallbacks[site].add(batch, choice, (tokens, pooled), outputs)

    def _add(self, moments: Moments, batch: int, call: Call) -> None:
        site, choice = call.site, self._choice(batch, call)
        # The layers before it have changed the basis already.
        inputs, pooled_inputs = map(
            self._cuts[site].inputs.select, choice.of(site.input_rows(call.input))
        )
        aim, pooled_aim = (shelved.get() for shelved in self._aims[site][batch, call.number])
        if call.residual is not None:
            there, pooled_there = self._outputs(batch, call, call.residual)
            aim, pooled_aim = aim - there, pooled_aim - pooled_there
        moments.add(batch, choice, (inputs, pooled_inputs), (aim, pooled_aim))

    def _lines_up(self, batch: int, calls: Sequence[Call], site: Site) -> bool:
        counts = [choice.count for choice in self._work.sensitivity[site].rows.get(batch, ())]
        own = [call.input for call in calls if call.site is site]
        return [len(site.input_rows(x)) for x in own] == counts and all(
            x.sum().isfinite() for x in own
        )

    def moments(
        self, stream: Stream, stage: Sequence[Site], stand_ins: StandIns
    ) -> dict[Site, Moments]:
        """Runs the compressed stream as far as these layers."""
        work, moments = self._work, {site: self._new_moments(site) for site in stage}
        strayed = set()
        with work.processes.together():
            for batch in range(len(stream.batches)):
                calls = stream.calls(
                    batch, work.call_counts(stage, batch), stand_ins, runs_on=False
                )
                astray = {site for site in stage if not self._lines_up(batch, calls, site)}
                strayed |= astray
                for call in calls:
                    if call.site not in astray:
                        self._add(moments[call.site], batch, call)
        for site in stage:
            self._aims.pop(site, None)
            fallback = self._fallbacks.pop(site, moments[site])
            moments[site] = fallback if site in strayed else moments[site]
            work.processes.add_up(moments[site].grams, moments[site].crosses)
        return moments
