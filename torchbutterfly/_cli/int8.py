"""`compress --int8`: quantizes the compressed model, and judges both steps together."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchbutterfly._compress.interception import Subject
from torchbutterfly._compress.report import Report
from torchbutterfly._compress.verdict import advice
from torchbutterfly._evaluate.compare import compare
from torchbutterfly._models.forward import Preserved
from torchbutterfly._quantize.api import quantize, split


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
        bits = layers[layer.name].bits if layer.name in layers else None
        layers[layer.name] = dataclasses.replace(layer, bits=bits)
    skipped = compression.skipped | rounding.skipped
    report = dataclasses.replace(
        compression,
        layers=tuple(layers.values()),
        skipped={name: reason for name, reason in skipped.items() if name not in layers},
        params_before=sum(layer.params_before for layer in layers.values()),
        params_after=sum(layer.params_after for layer in layers.values()),
        model_params_after=rounding.model_params_after,
        model_bytes_after=rounding.model_bytes_after,
    )
    if rounding.agreement is None:
        return report
    dense = open_dense()
    with torch.no_grad():
        splits = split(options["calibration"], Subject(dense, Preserved(None)))[0]
    found = compare(model, dense, splits.verdict, progress=options["progress"])
    return dataclasses.replace(report, warning=advice(found, min_agreement, True), **vars(found))
