"""What is to become of each layer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchbutterfly._compress.allocate import budget, heads
from torchbutterfly._compress.allocate.costs import Weights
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
    """Plans for any budget, from one set of saliencies.

    Attributes:
        least: the cost of the smallest plan.
        most: the cost of the dense layers.
    """

    def __init__(
        self, measured: Measurements, saliencies: Sequence[Saliency], costs: Weights
    ) -> None:
        self._measured, self._costs = measured, costs
        self._saliencies, self._fronts = heads.fronts_of(saliencies, costs)
        self.least, self.most = (sum(front[end].cost for front in self._fronts) for end in (0, -1))

    def _options(self, allowed: float) -> list[Option]:
        # What is fitted from its weights alone gets at least an even share of the budget.
        fronts, is_data_free = [], self._measured.is_data_free
        share = (allowed - self.least) / max(self.most - self.least, 1)
        for saliency, front in zip(self._saliencies, self._fronts, strict=True):
            floor = front[0].cost + share * (front[-1].cost - front[0].cost)
            fronts.append(
                at_least(front, floor) if is_data_free(saliency.unit.layers[0]) else front
            )
        return budget.best_options(fronts, allowed)

    def loss(self, allowed: float) -> float:
        """The sum of what each cut would lose, if it were the only one."""
        return sum(option.loss for option in self._options(allowed))

    def plan(self, allowed: float) -> Plan:
        """The layers that stay dense are left out."""
        choices = list(zip(self._saliencies, self._options(allowed), strict=True))
        return _plan_of(choices, self._costs)


def _plan_of(choices: Sequence[heads.Choice], costs: Weights) -> Plan:
    plan = {}
    for whole, option in heads.narrowed(choices, costs):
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
            plan[layer] = LayerPlan(pruned, chain, True, math.sqrt(lost), costs.portable)
    return plan
