"""Fitted layers: the modules that they make, and the report on them."""

from dataclasses import dataclass

from torch import Tensor, nn

from torchbutterfly._compress.checks import Selection
from torchbutterfly._evaluate.report import LayerReport, Report
from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._matrices.certificate import bounds, distance
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._matrices.tensors import is_finite
from torchbutterfly._model.target_layers import TargetLayer

LEFT_DENSE = "the budget does the most good with this layer dense"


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


Fits = dict[TargetLayer, Fit]


def swaps_of(fits: Fits) -> dict[nn.Module, nn.Module]:
    return {layer.module: fit.replacement(layer) for layer, fit in fits.items()}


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


def report_of(selection: Selection, fits: Fits, why_dense: str = LEFT_DENSE) -> Report:
    dense = [layer for layer in selection.layers if layer not in fits]
    reports = tuple(_layer_report(x, fits[x]) for x in selection.layers if x in fits)
    return Report(
        reports,
        selection.skipped | {layer.name: why_dense for layer in dense},
        sum(layer.size for layer in selection.layers),
        sum(layer.size for layer in dense) + sum(report.params_after for report in reports),
    )
