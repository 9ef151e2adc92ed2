"""Learning rates for factors."""

import math
from typing import Any

from torch import nn

from torchbutterfly import _checks
from torchbutterfly._models.surgery import butterfly_layers, checked_model


def checked_rate(lr: object) -> float:
    rate = _checks.real(lr, "lr", "1e-3")
    if not 0 < rate < math.inf:
        raise ValueError(f"lr must be positive and finite, got {lr}")
    return rate


def param_groups(model: nn.Module, lr: float) -> list[dict[str, Any]]:
    """Parameter groups for Adam, given the rate `lr` that the dense model would train at.

    A factor (a, b, c, d), one of L in a layer of n inputs, gets lr·n / (L·c), after Qiu et al.
    (2024), "Compute Better Spent". Everything else gets `lr`. Frozen parameters are left out.
    """
    model, lr = checked_model(model), checked_rate(lr)
    rates = {}
    for layer in butterfly_layers(model).values():
        if not any(factor.requires_grad for factor in layer._factors()):
            continue
        layer._refuse_training()
        for factor, pattern in zip(layer._factors(), layer.architecture, strict=True):
            rates[id(factor)] = lr * layer._shape[1] / (len(layer.architecture) * pattern.c)
    groups: dict[float, list[nn.Parameter]] = {}
    for values in model.parameters():
        if values.requires_grad:
            groups.setdefault(rates.get(id(values), lr), []).append(values)
    return [{"params": members, "lr": rate} for rate, members in groups.items()]
