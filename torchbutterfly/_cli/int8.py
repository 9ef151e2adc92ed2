"""`compress --int8`: quantizes the compressed model, and judges both steps together."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchbutterfly._calibration import data
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._evaluate.compare import Size, evaluate_models
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.report import Report
from torchbutterfly._evaluate.verdict import after_compress
from torchbutterfly._matrices.progress import tracked
from torchbutterfly._model.surgery import butterfly_layers
from torchbutterfly._quantize.api import quantize


def quantized(
    model: nn.Module,
    compression: Report,
    open_dense: Callable[[], nn.Module],
    min_agreement: float | None,
    **options: Any,
) -> Report:
    """Takes the options of `quantize`."""
    rounding = quantize(model, **options)
    layers = {layer.name: layer for layer in rounding.layers}
    for layer in compression.layers:
        final = layers.get(layer.name, layer)
        layers[layer.name] = dataclasses.replace(
            layer, architecture=final.architecture, params_after=final.params_after, bits=final.bits
        )
    skipped, rounded = compression.skipped | rounding.skipped, butterfly_layers(model)
    report = dataclasses.replace(
        compression,
        layers=tuple(layers.values()),
        skipped={
            name: reason
            for name, reason in skipped.items()
            if name not in layers and name not in rounded
        },
        params_before=sum(layer.params_before for layer in layers.values()),
        params_after=sum(layer.params_after for layer in layers.values()),
        sizes=compression.sizes | {n: x for n, x in rounding.sizes.items() if "after" in n},
    )
    if rounding.agreement is None:
        return report
    dense = open_dense()
    batches, forward = options["calibration"], options["forward"]
    with torch.no_grad():
        can_split = data.can_be_split(batches[0], Runner(dense, Preserved(forward)).run)
    splits = data.Splits.of(batches, can_split, validates=False)
    test = tracked(splits.test, "comparing", options["progress"])
    evaluation = evaluate_models(model, dense, Preserved(forward, None, options["task"]), test)
    found = evaluation.comparison(Size.of(dense), Size.of(model))
    warning = after_compress(found, evaluation.is_slower, report.skipped, min_agreement, True)
    return dataclasses.replace(report, warning=warning, verdict=found)
