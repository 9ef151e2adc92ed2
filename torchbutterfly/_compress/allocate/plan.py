"""What is to become of each layer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchbutterfly._compress.allocate import budget, heads
from torchbutterfly._compress.allocate.fronts import Option, Saliency, at_least
from torchbutterfly._compress.groups.prune import PrunedLayer, prune
from torchbutterfly._compress.measurements import Measurements
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._model.target_layers import TargetLayer


@dataclass(frozen=True)
class LayerPlan:
    """For one layer."""

    pruned: PrunedLayer
    # None keeps what the cut leaves as one dense block.
    chain: Architecture | None
    may_change_family: bool = False
    # The relative error that the cut alone is expected to bring.
    pruning_error: float = 0.0
    portable: bool = False

    def summary(self) -> object:
        """Enough to tell it from any other plan that the same measurements give."""
        kept = [
            x.kept if x.kept is None else x.kept.tolist()
            for x in (self.pruned.outputs, self.pruned.inputs)
        ]
        return kept, self.chain, self.may_change_family, self.portable


Plan = dict[TargetLayer, LayerPlan]


class Planner:
    """Plans for any number of weights, from one set of saliencies."""

    def __init__(
        self, measured: Measurements, saliencies: Sequence[Saliency], portable: bool
    ) -> None:
        self._measured, self._portable = measured, portable
        self._saliencies, self._fronts = heads.fronts_of(saliencies, portable)

    def _options(self, weights: int) -> list[Option]:
        # What is fitted from its weights alone gets at least the size that it would get that way.
        layers, is_data_free = list(self._measured.fisher), self._measured.is_data_free
        even = budget.shares_of(layers, weights) if any(map(is_data_free, layers)) else {}
        floors = [sum(even[x] for x in s.unit.layers if is_data_free(x)) for s in self._saliencies]
        return budget.best_options(list(map(at_least, self._fronts, floors)), weights)

    def loss(self, weights: int) -> float:
        """The sum of what each cut would lose, if it were the only one."""
        return sum(option.loss for option in self._options(weights))

    def plan(self, weights: int) -> Plan:
        """The layers that stay dense are left out."""
        choices = list(zip(self._saliencies, self._options(weights), strict=True))
        return _plan_of(choices, self._portable)


def _plan_of(choices: Sequence[heads.Choice], portable: bool) -> Plan:
    plan = {}
    for whole, option in heads.narrowed(choices):
        saliency = whole.within(option.width)
        kept = dict(zip(saliency.unit.groups, option.kept, strict=True))
        for layer, rank in zip(saliency.unit.layers, option.ranks, strict=True):
            pruned = prune(layer, kept, saliency.rankings)
            if rank == 0 and pruned.shape == layer.shape:
                continue
            curves = [
                (saliency.rankings[c].losses, count)
                for c, count in kept.items()
                if layer in c.layers
            ]
            lost = max(
                (float(loss[n] / loss[0].clamp_min(1e-300)) for loss, n in curves), default=0
            )
            chain = Architecture.low_rank(*pruned.shape, rank) if rank else None
            plan[layer] = LayerPlan(pruned, chain, True, math.sqrt(lost), portable)
    return plan
