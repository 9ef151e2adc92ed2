"""The outcome for one layer, and for all of them."""

from dataclasses import dataclass, field

from torch import Tensor

from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._matrix import ButterflyMatrix
from torchbutterfly._models.sites import Site


def is_finite(values: Tensor) -> bool:
    """A finite sum settles it in one pass."""
    return bool(values.sum().isfinite() or values.isfinite().all())


@dataclass
class Fit:
    matrix: ButterflyMatrix
    bias: Tensor | None
    weighted_error: float | None = None
    # The relative error and its lower bound, where the fitting has them already.
    figures: tuple[float, float | None] | None = None

    def layer(self, site: Site) -> ButterflyLayer:
        weight = site.module.weight
        matrix = self.matrix.to(weight.device, weight.dtype)
        layer = site.replacement(matrix, self.bias)
        if not all(map(is_finite, layer.parameters())):
            raise ValueError(
                f"the factors of layer {site.name!r} are not finite in {weight.dtype}: compress "
                "model.float(), or exclude the layer"
            )
        return layer


@dataclass
class Outcome:
    fits: dict[Site, Fit] = field(default_factory=dict)
    # Why a layer stays dense: at the budget's expense, or outside it.
    left_dense: dict[Site, str] = field(default_factory=dict)
    left_out: dict[Site, str] = field(default_factory=dict)
