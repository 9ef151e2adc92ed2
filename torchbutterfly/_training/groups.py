"""Learning rates and weight decay for factors, and their blocks as matrices for Muon."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchbutterfly._matrices import checks
from torchbutterfly._model.heads import heads_of
from torchbutterfly._model.surgery import butterfly_layers, checked_model
from torchbutterfly._model.target_layers import dense_class, is_layer


class Block(nn.Parameter):
    """A view of one block, whose gradient is a view of the factor's.

    The model keeps its parameters, so clipping, accumulating and sharing gradients work as before.
    """

    _factor: Tensor
    _place: tuple[int, int]

    @property
    def grad(self) -> Tensor | None:
        if self.data_ptr() != (values := self._factor.detach()[self._place]).data_ptr():
            self.data = values  # the model has been moved or cast
        return None if self._factor.grad is None else self._factor.grad[self._place]

    @grad.setter
    def grad(self, value: Any) -> None:
        if value is None:
            self._factor.grad = None
            return
        if self._factor.grad is None:
            self._factor.grad = self._factor.new_zeros(self._factor.shape)
        self._factor.grad[self._place] = value


def _blocks_of(factor: Tensor) -> list[Block]:
    if type(factor) is not nn.Parameter or factor.is_meta:
        raise ValueError(
            "a factor is sharded, parametrized or on the meta device, so its blocks cannot be "
            "stepped one by one: give the model plain factors first, or leave out `only`"
        )
    blocks = []
    for place in itertools.product(range(factor.shape[0]), range(factor.shape[1])):
        blocks.append(block := Block(factor.detach()[place]))
        block._factor, block._place = factor, place
    return blocks


class _Role(NamedTuple):
    rate: float
    share_of_decay: float
    is_matrix: bool


class _Group(dict[str, Any]):
    """An optimizer hands each group its defaults by `setdefault`. This takes its share of one."""

    share_of_decay = 1.0

    def setdefault(self, key: str, default: Any = None, /) -> Any:
        is_decay = key == "weight_decay" and default is not None
        return super().setdefault(key, default * self.share_of_decay if is_decay else default)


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


def _decaying(model: nn.Module) -> set[int]:
    """The matrices and tables: no bias, no part of a norm, and none that the model exempts."""
    found: set[int] = set()
    exempt: set[int] = set()
    for module in model.modules():
        is_norm = any("Norm" in kind.__name__ for kind in type(module).__mro__)
        for name, values in module.named_parameters(recurse=False):
            if nn.parameter.is_lazy(values):
                is_matrix = name == "weight" and not is_norm
            elif is_layer(module):
                is_matrix = values.ndim > 1
            else:  # a vector may have axes of length 1, to broadcast
                is_matrix = sum(size > 1 for size in values.shape) > 1 and not is_norm
            if is_matrix and "bias" not in name:
                found.add(id(values))
        if hasattr(type(module), "no_weight_decay"):  # as timm's models say it
            names = set(module.no_weight_decay())  # type: ignore[operator]
            exempt |= {id(values) for name, values in module.named_parameters() if name in names}
    return found - exempt


def _hidden_weights(model: nn.Module) -> set[int]:
    """Of the dense layers, but for the heads and any that are tied to a table."""
    heads = heads_of(model)
    hidden: set[int] = set()
    others: set[int] = set()
    for module in model.modules():
        is_attention = isinstance(module, nn.MultiheadAttention)
        is_hidden = (dense_class(module) is not None or is_attention) and module not in heads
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
            matrix then shrinks as a dense one would, and biases and norms do not. By default it
            is the optimizer's own, shared out in the same way.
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
    decaying = _decaying(model)
    groups: dict[tuple[float, float], _Group] = {}
    for values in model.parameters():
        role = factors.get(id(values), _Role(lr, id(values) in decaying, id(values) in hidden))
        if not values.requires_grad or only == ("others" if role.is_matrix else "matrices"):
            continue
        share = role.share_of_decay * lr / role.rate  # AdamW multiplies its decay by the rate
        group = groups.setdefault((role.rate, share), _Group(params=[], lr=role.rate))
        group.share_of_decay = share
        if weight_decay is not None:
            group["weight_decay"] = decay * share
        if only == "matrices":
            group["adjust_lr_fn"] = "match_rms_adamw"  # Muon then takes Adam's rates
        is_split = only == "matrices" and id(values) in factors
        group["params"] += _blocks_of(values) if is_split else [values]
    return list(groups.values())
