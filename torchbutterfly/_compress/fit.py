"""The outcome for one layer, and for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchbutterfly._calibration.distributed import ProcessGroup
from torchbutterfly._evaluate.report import LayerReport, Report
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._matrices.certificate import bounds, distance
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._matrices.tensors import is_finite
from torchbutterfly._model.target_layers import TargetLayer


@dataclass
class Fit:
    matrix: ButterflyMatrix
    bias: Tensor | None
    weighted_error: float | None = None
    # The relative error and its lower bound, where the fitting has them already.
    figures: tuple[float, float | None] | None = None

    def replacement(self, layer: TargetLayer) -> ButterflyLayer:
        weight = layer.module.weight
        matrix = self.matrix.to(weight.device, weight.dtype)
        module = layer.replacement(matrix, self.bias)
        if not all(map(is_finite, module.parameters())):
            raise ValueError(
                f"the factors of layer {layer.name!r} are not finite in {weight.dtype}: compress "
                "model.float(), or exclude the layer"
            )
        return module


@dataclass
class Outcome:
    fits: dict[TargetLayer, Fit] = field(default_factory=dict)
    # Why a layer stays dense: at the budget's expense, or outside it.
    left_dense: dict[TargetLayer, str] = field(default_factory=dict)
    left_out: dict[TargetLayer, str] = field(default_factory=dict)


def _layer_report(layer: TargetLayer, fit: Fit) -> LayerReport:
    chain = fit.matrix.architecture
    if fit.figures is not None:
        error, lower = fit.figures
    else:
        error = distance(layer.matrix, fit.matrix.to(layer.matrix.dtype))[1]
        found = bounds(layer.matrix, chain, rows=fit.matrix.rows, cols=fit.matrix.cols)
        lower = None if found is None else found.lower / found.norm if found.norm > 0 else 0.0
    return LayerReport(
        layer.name, chain, layer.size, chain.num_params, error, lower, fit.weighted_error
    )


def report_of(
    layers: Sequence[TargetLayer],
    outcome: Outcome,
    skipped: dict[str, str],
    processes: ProcessGroup,
) -> Report:
    converted = [layer for layer in layers if layer in outcome.fits]
    reports = processes.map(lambda layer: _layer_report(layer, outcome.fits[layer]), converted)
    reasons = outcome.left_dense | outcome.left_out
    dense = sum(layer.size for layer in outcome.left_dense)
    return Report(
        tuple(reports),
        skipped | {layer.name: reasons[layer] for layer in layers if layer in reasons},
        dense + sum(report.params_before for report in reports),
        dense + sum(report.params_after for report in reports),
    )
