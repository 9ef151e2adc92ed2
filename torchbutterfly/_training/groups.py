"""Learning rates and weight decay for factors."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchbutterfly._models.heads import head_of
from torchbutterfly._models.surgery import butterfly_layers, checked_model
from torchbutterfly._models.target_layers import dense_class
from torchbutterfly._support import checks
from torchbutterfly._training.blocks import blocks_of


class _Role(NamedTuple):
    rate: float
    share_of_decay: float
    is_matrix: bool


def checked_rate(lr: object) -> float:
    rate = checks.real(lr, "lr", "1e-3")
    if not 0 < rate < math.inf:
        raise ValueError(f"lr must be positive and finite, got {lr}")
    return rate


def _factor_roles(model: nn.Module, lr: float) -> Iterator[tuple[Tensor, _Role]]:
    for layer in butterfly_layers(model).values():
        if not any(factor.requires_grad for factor in layer._factors()):
            continue
        layer._refuse_training()
        depth = len(layer.architecture)
        for factor, pattern in zip(layer._factors(), layer.architecture, strict=True):
            yield factor, _Role(lr * layer._shape[1] / (depth * pattern.c), 1 / depth, True)


def _hidden_weights(model: nn.Module) -> set[int]:
    """Of the dense layers, but for the head and any that are tied to a table."""
    head = head_of(model)
    hidden: set[int] = set()
    others: set[int] = set()
    for module in model.modules():
        is_attention = isinstance(module, nn.MultiheadAttention)
        is_hidden = (dense_class(module) is not None or is_attention) and module is not head
        found = (id(values) for values in module.parameters(recurse=False) if values.ndim == 2)
        (hidden if is_hidden else others).update(found)
    return hidden - others


def param_groups(
    model: nn.Module, lr: float, *, weight_decay: float | None = None, only: str | None = None
) -> list[dict[str, Any]]:
    """Parameter groups for Adam, given the rate `lr` that the dense model would train at.

    A factor (a, b, c, d), one of L in a layer of n inputs, gets lr·n / (L·c), after Qiu et al.
    (2024), "Compute Better Spent". Everything else gets `lr`. Frozen parameters are left out.

    Args:
        model: any module.
        lr: the dense model's rate.
        weight_decay: the dense model's, for an optimizer that decays as AdamW does. Each layer's
            matrix then shrinks as a dense one would, and biases and norms do not. By default the
            groups leave it to the optimizer, which shrinks factors several times as fast.
        only: "matrices" gives what Muon and its like should step: each block of each factor as a
            matrix of its own, and the weights of hidden dense layers. "others" gives the rest.
    """
    model, lr = checked_model(model), checked_rate(lr)
    decay = 0.0 if weight_decay is None else checks.real(weight_decay, "weight_decay", "0.1")
    if not 0 <= decay < math.inf:
        raise ValueError(f"weight_decay must be finite and not negative, got {weight_decay}")
    if only not in (None, "matrices", "others"):
        raise ValueError(f"only must be None, 'matrices' or 'others', got {only!r}")
    factors = {id(factor): role for factor, role in _factor_roles(model, lr)}
    hidden = set() if only is None else _hidden_weights(model)
    groups: dict[tuple[float, float], dict[str, Any]] = {}
    for values in model.parameters():
        has_axes = not nn.parameter.is_lazy(values) and values.ndim > 1
        role = factors.get(id(values), _Role(lr, has_axes, id(values) in hidden))
        if not values.requires_grad or only == ("others" if role.is_matrix else "matrices"):
            continue
        own_decay = decay * role.share_of_decay * lr / role.rate  # AdamW multiplies it by the rate
        group = groups.setdefault((role.rate, own_decay), {"params": [], "lr": role.rate})
        if weight_decay is not None:
            group["weight_decay"] = own_decay
        if only == "matrices":
            group["adjust_lr_fn"] = "match_rms_adamw"  # Muon then takes Adam's rates
        is_split = only == "matrices" and id(values) in factors
        group["params"] += blocks_of(values) if is_split else [values]
    return list(groups.values())
