"""The fused experts of a transformers model, as layers that are called, so they can be swapped.

Fused, all the experts' matrices of one kind are a single parameter with three axes.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._model.modes import own_randomness

_PROBED_ROWS = 4


def _projections(experts: Any) -> tuple[str, str]:
    return "gate_up_proj" if getattr(experts, "has_gate", True) else "up_proj", "down_proj"


def is_fused(module: Any) -> bool:
    """Whether it has the form that transformers' kernels for experts take."""
    if not hasattr(type(module), "_apply_gate") or "forward" in vars(module):
        return False
    held = module._parameters
    names = _projections(module)
    return (
        set(held) <= {*names, *(f"{name}_bias" for name in names)}
        and all(type(held.get(name)) is nn.Parameter and held[name].ndim == 3 for name in names)
        and all(values is not None and values.is_floating_point() for values in held.values())
    )


class UnpackedExperts(nn.Module):
    """Has a list of layers under the name of each fused parameter."""

    _fused_class: Any
    _fused_order: list[str]
    # The fused parameters, while the layers are only views of them.
    _fused: dict[str, nn.Parameter]
    act_fn: Any

    def forward(self, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor) -> Tensor:
        first, second = (getattr(self, name) for name in _projections(self))
        output = torch.zeros_like(hidden_states)
        for expert in top_k_index.unique().tolist():
            if expert >= len(first):  # a token that is sent to no expert
                continue
            tokens, places = torch.where(top_k_index == expert)
            hidden = first[expert](hidden_states[tokens])
            is_gated = getattr(self, "has_gate", True)
            hidden = (
                self._fused_class._apply_gate(self, hidden) if is_gated else self.act_fn(hidden)
            )
            share = second[expert](hidden) * top_k_weights[tokens, places, None]
            output.index_add_(0, tokens, share.to(output.dtype))
        return output


def _layers(experts: Any, weights: nn.Parameter, biases: nn.Parameter | None) -> nn.ModuleList:
    matrices = weights.detach().mT if getattr(experts, "is_transposed", False) else weights.detach()
    layers = nn.ModuleList()
    for index, matrix in enumerate(matrices):
        layers.append(layer := nn.Linear(matrix.shape[1], len(matrix), bias=False, device="meta"))
        layer.weight = nn.Parameter(matrix, weights.requires_grad)
        if biases is not None:
            layer.bias = nn.Parameter(biases.detach()[index], biases.requires_grad)
    return layers.train(experts.training)


def unpack(experts: Any) -> None:
    """In place. They stay fused if the layers would not compute the same."""
    fused, kind = dict(experts._parameters), type(experts)
    probe = _probe(experts)
    expected = probe and _output(experts, probe)
    experts._parameters.clear()
    for name in _projections(experts):
        experts.add_module(name, _layers(experts, fused[name], fused.get(f"{name}_bias")))
    vars(experts).update(_fused_class=kind, _fused=fused, _fused_order=list(fused))
    experts.__class__ = UnpackedExperts
    if probe:
        found = _output(experts, probe)
        tolerance = max(1e-4, 4 * torch.finfo(probe[0].dtype).eps)
        is_same = found is not None and expected is not None and found.shape == expected.shape
        if not is_same or not (found - expected).norm() <= tolerance * expected.norm():
            repack(experts)


def _probe(experts: Any) -> Any:
    """Rows of several sizes, each sent to two experts. None if there are no values to run."""
    weights = experts._parameters[_projections(experts)[0]]
    if weights.is_meta:
        return None
    width = weights.shape[1 if getattr(experts, "is_transposed", False) else 2]
    generator = torch.Generator().manual_seed(0)
    rows, shares = (
        torch.randn(_PROBED_ROWS, size, generator=generator, device="cpu") for size in (width, 2)
    )
    rows *= torch.logspace(-1, 1, _PROBED_ROWS, device="cpu")[:, None]
    chosen = torch.arange(2 * _PROBED_ROWS, device=weights.device).view(-1, 2) % len(weights)
    return rows.to(weights.detach()), chosen, shares.to(weights.detach())


def _output(experts: nn.Module, probe: tuple[Tensor, ...]) -> Any:
    try:
        with torch.no_grad(), own_randomness():
            return experts.forward(*probe).float()
    except (RuntimeError, ValueError, TypeError, AttributeError, IndexError):
        return None


def repack(experts: Any) -> None:
    """Undoes `unpack`, once all the layers are dense."""
    fused = vars(experts).pop("_fused", None) or _stacked(experts)
    for name in _projections(experts):
        del experts._modules[name]
    experts._parameters |= {name: fused[name] for name in vars(experts).pop("_fused_order")}
    experts.__class__ = vars(experts).pop("_fused_class")


def _stacked(experts: Any) -> dict[str, nn.Parameter]:
    fused = {}
    for name in _projections(experts):
        for field, key in (("weight", name), ("bias", f"{name}_bias")):
            parts = [getattr(layer, field) for layer in experts._modules[name]]
            if parts[0] is not None:
                is_turned = field == "weight" and getattr(experts, "is_transposed", False)
                values = torch.stack([x.detach().T if is_turned else x.detach() for x in parts])
                fused[key] = nn.Parameter(values, any(x.requires_grad for x in parts))
    return fused


def layers_of(experts: UnpackedExperts) -> list[nn.Module]:
    return [layer for name in _projections(experts) for layer in getattr(experts, name)]


def let_go_of_fused(experts: UnpackedExperts) -> None:
    """For experts that stay unpacked. A view would hold all the dense weights in memory."""
    if vars(experts).pop("_fused", None) is not None:
        for layer in layers_of(experts):
            for values in layer.parameters() if type(layer) is nn.Linear else ():
                values.data = values.data.clone(memory_format=torch.contiguous_format)
        vars(experts)["_is_hf_initialized"] = True  # its initializer knows only the fused form
