"""nn.MultiheadAttention with its projections as layers that it calls, so they can be swapped."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbutterfly._layers.unusual_inputs import as_one_node, is_traced_inside

# Each layer, and the bare parameters of nn.MultiheadAttention that it takes over.
_PACKED = {"in_proj": {"weight": "in_proj_weight", "bias": "in_proj_bias"}}
_SEPARATE = {f"{part}_proj": {"weight": f"{part}_proj_weight"} for part in "qkv"}
_ORDER = ("in_proj_weight", "q_proj_weight", "k_proj_weight", "v_proj_weight", "in_proj_bias")


def _layers_of(attention: nn.MultiheadAttention) -> dict[str, dict[str, str]]:
    return _PACKED if attention._qkv_same_embed_dim else _SEPARATE


def unpack(attention: nn.MultiheadAttention) -> None:
    """In place, so that hooks on it and references to it hold. The parameters stay the same."""
    for name, parameters in _layers_of(attention).items():
        height, width = getattr(attention, parameters["weight"]).shape
        layer = nn.Linear(width, height, bias=False, device="meta").train(attention.training)
        for field, bare in parameters.items():
            setattr(layer, field, attention._parameters.pop(bare))
        attention.add_module(name, layer)
    attention._modules["out_proj"] = attention._modules.pop("out_proj")  # listed as they run
    attention.__class__ = UnpackedAttention


def repack(attention: nn.MultiheadAttention) -> None:
    """Undoes `unpack`, once the input projections are dense."""
    for name, parameters in _layers_of(attention).items():
        layer = attention._modules.pop(name)
        attention._parameters |= {bare: getattr(layer, field) for field, bare in parameters.items()}
    ordered = {name: attention._parameters[name] for name in _ORDER}
    attention._parameters = ordered | attention._parameters
    attention.__class__ = nn.MultiheadAttention


def _additive(mask: Tensor | None, like: Tensor) -> Tensor | None:
    if mask is None or mask.is_floating_point():
        return None if mask is None else mask.to(like.dtype)
    return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, -torch.inf)


class UnpackedAttention(nn.MultiheadAttention):
    def __getattr__(self, name: str) -> Any:
        if name in _ORDER and name not in self._parameters:
            layer, field = name.rsplit("_", 1)
            return getattr(self._modules[layer], field)
        return super().__getattr__(name)

    def _refuse_change(self, name: str) -> None:
        if name in _ORDER and name not in self._parameters:
            raise AttributeError(
                f"{name} cannot be replaced, as this attention has butterfly layers. Adapters must "
                f"target those layers, {' and '.join(self._modules)}, and not the attention"
            )

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse_change(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse_change(name)
        super().__delattr__(name)

    def __prepare_scriptable__(self) -> None:
        raise RuntimeError(
            "torch.jit.script cannot take an nn.MultiheadAttention with butterfly layers: use "
            "torch.export or torch.jit.trace"
        )

    def _project(self, query: Tensor, key: Tensor, value: Tensor) -> list[Tensor]:
        if not self._qkv_same_embed_dim:
            parts = [self.q_proj(query), self.k_proj(key), self.v_proj(value)]
            if self.in_proj_bias is None:
                return parts
            return [x + bias for x, bias in zip(parts, self.in_proj_bias.chunk(3), strict=True)]
        of_query = self.in_proj(query)
        of_key = of_query if key is query else self.in_proj(key)
        of_value = of_key if value is key else self.in_proj(value)
        return [x.chunk(3, -1)[part] for part, x in enumerate((of_query, of_key, of_value))]

    def _with_extra_positions(self, keys: Tensor, learned: Tensor | None) -> Tensor:
        if learned is not None:
            keys = torch.cat([keys, learned.expand(len(keys), 1, -1)], 1)
        return functional.pad(keys, (0, 0, 0, 1)) if self.add_zero_attn else keys

    def _mask(self, attn_mask: Tensor | None, padding: Tensor | None, q: Tensor) -> Tensor | None:
        """One additive mask that broadcasts to (batch, heads, queries, keys)."""
        mask, padding = _additive(attn_mask, q), _additive(padding, q)
        if mask is not None and mask.ndim == 3:
            mask = mask.unflatten(0, (q.shape[0], self.num_heads))
        if padding is not None:
            padding = padding.reshape(q.shape[0], 1, 1, padding.shape[-1])
            mask = padding if mask is None else mask + padding
        extra = (self.bias_k is not None) + self.add_zero_attn
        return functional.pad(mask, (0, extra)) if mask is not None and extra else mask

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        if is_traced_inside(self, query):
            options = key_padding_mask, need_weights, attn_mask, average_attn_weights, is_causal
            return as_one_node(self, query, key, value, *options)  # type: ignore[no-any-return]
        if is_causal and attn_mask is None:
            raise RuntimeError("is_causal is only a hint: pass the causal mask as attn_mask too")
        q, k, v = (
            x[None] if query.ndim == 2 else x if self.batch_first else x.transpose(0, 1)
            for x in self._project(query, key, value)
        )
        k, v = (
            self._with_extra_positions(k, self.bias_k),
            self._with_extra_positions(v, self.bias_v),
        )
        q, k, v = (x.unflatten(2, (self.num_heads, -1)).transpose(1, 2) for x in (q, k, v))
        is_causal = is_causal and key_padding_mask is None and not need_weights
        mask = None if is_causal else self._mask(attn_mask, key_padding_mask, q)
        dropout = self.dropout if self.training else 0.0

        weights = None
        if need_weights:
            scores = q * self.head_dim**-0.5 @ k.mT
            weights = (scores if mask is None else scores + mask).softmax(-1)
            weights = functional.dropout(weights, dropout)
            mixed = weights @ v
            weights = weights.mean(1) if average_attn_weights else weights
        else:
            mixed = functional.scaled_dot_product_attention(q, k, v, mask, dropout, is_causal)

        mixed = mixed.transpose(1, 2).flatten(2)
        if query.ndim == 2:
            return self.out_proj(mixed[0]), None if weights is None else weights[0]
        return self.out_proj(mixed if self.batch_first else mixed.transpose(0, 1)), weights
