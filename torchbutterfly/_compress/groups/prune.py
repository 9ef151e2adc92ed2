"""Puts a group's channels in order of saliency, and cuts its layers down to the best of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchbutterfly._compress.groups.group import ChannelSlice, Kind, PruningGroup
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.target_layers import TargetLayer

# The mean that a query attends to is not the mean of all keys, so their own covariance says less.
_OWN_SHARE_OF_QUERIES, _OWN_SHARE_OF_KEYS = 0.5, 0.25


def changed_basis(rows: Tensor, places: Tensor, basis: Tensor) -> Tensor:
    """Multiplies each head's features, at (..., heads, size) `places`, by its own matrix."""
    rows, first = upcast(rows), int(places.flatten()[0])
    run = torch.arange(first, first + places.numel(), device=places.device)
    if torch.equal(places.flatten(), run):  # slices are several times faster than indices
        before, heads, after = rows.tensor_split([first, first + len(run)], -1)
        heads = torch.einsum("...hj,hij->...hi", heads.unflatten(-1, places.shape), basis.to(rows))
        return torch.cat([before, heads.flatten(-places.ndim), after], -1)
    result, places = rows.clone(), places.to(rows.device)
    result[..., places] = torch.einsum("...hj,hij->...hi", rows[..., places], basis.to(rows))
    return result


@dataclass(frozen=True)
class Channels:
    """What becomes of a layer's inputs or outputs: new bases in some heads, and fewer features.

    Values change by a basis A. What multiplies them, a gradient or the next layer's weight, changes
    by the dual basis, which is the inverse of A's transpose.
    """

    size: int
    kept: Tensor | None = None
    bases: list[tuple[Tensor, Tensor, Tensor]] = field(default_factory=list)  # places, A, dual

    @property
    def count(self) -> int:
        return self.size if self.kept is None else len(self.kept)

    def select(self, rows: Tensor) -> Tensor:
        return rows if self.kept is None else rows.index_select(-1, self.kept.to(rows.device))

    def values(self, rows: Tensor) -> Tensor:
        for places, basis, _ in self.bases:
            rows = changed_basis(rows, places, basis)
        return self.select(rows)

    def duals(self, rows: Tensor) -> Tensor:
        for places, _, dual in self.bases:
            rows = changed_basis(rows, places, dual)
        return self.select(rows)

    def index_map(self, inner: Tensor | None, device: torch.device) -> Tensor | None:
        """From the map of a matrix on the kept features, to that of the whole layer."""
        if self.kept is None:
            return inner
        indices = torch.full((self.size,), -1, device=device)
        indices[self.kept.to(device)] = (
            torch.arange(self.count, device=device) if inner is None else inner
        )
        return indices


@dataclass(frozen=True)
class PrunedLayer:
    """A layer as its groups leave it."""

    layer: TargetLayer
    outputs: Channels
    inputs: Channels

    @classmethod
    def whole(cls, layer: TargetLayer) -> PrunedLayer:
        return cls(layer, Channels(layer.shape[0]), Channels(layer.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.outputs.count, self.inputs.count

    @property
    def weight(self) -> Tensor:
        return self.outputs.values(self.inputs.duals(upcast(self.layer.matrix)).T).T

    @property
    def bias(self) -> Tensor | None:
        return None if self.layer.bias is None else self.outputs.values(upcast(self.layer.bias))

    def output_cov(self, gradients: Tensor) -> Tensor:
        """From the covariance of the whole layer's gradients, or its diagonal."""
        if gradients.ndim == 1 and not self.outputs.bases:
            return self.outputs.select(gradients)
        gradients = gradients.diag() if gradients.ndim == 1 else gradients
        return self.outputs.duals(self.outputs.duals(gradients).T)


@dataclass(frozen=True)
class KFac:
    """Of a dense layer. The covariances are damped, and `inputs` is about `mean`.

    A vector stands for a diagonal.
    """

    mean: Tensor
    inputs: Tensor
    gradients: Tensor
    undamped_gradients: Tensor


@dataclass(frozen=True)
class Ranking:
    """A group's channels, best first, in bases where that order means the most."""

    order: Tensor
    losses: Tensor  # of keeping only the first 0, 1, 2... of them
    bases: tuple[Tensor, Tensor] | None  # of the first producer, and its dual

    def within(self, group: PruningGroup, width: int) -> Ranking:
        """The same order, except that each head's channels past its best `width` come last."""
        heads, size = group.producers[0].places.shape
        is_late = torch.zeros_like(self.order)
        is_late[(self.order // size).argsort(stable=True).view(heads, size)[:, width:]] = 1
        worst_first = is_late.argsort(stable=True).flip(0)
        return _ranking(self.order[worst_first], -self.losses.diff()[worst_first], self.bases)


def _by_head(covariance: Tensor, places: Tensor) -> Tensor:
    """The (..., heads, size, size) blocks on the diagonal."""
    places = places.to(covariance.device)
    if covariance.ndim == 1:
        return covariance[places].diag_embed()
    return covariance[places[..., None], places[..., None, :]]


def _traces(blocks: Tensor) -> Tensor:
    return blocks.diagonal(0, 1, 2).sum(1)[:, None, None].clamp_min(1e-30)


def _ranking(order: Tensor, saliency: Tensor, bases: tuple[Tensor, Tensor] | None) -> Ranking:
    """From the worst channel to the best, and what dropping each adds to the loss."""
    losses = torch.cat([saliency.new_zeros(1), saliency]).cpu().double().cumsum(0)
    return Ranking(order.flip(0).cpu(), losses.flip(0), bases)


def _output_moments(part: ChannelSlice, found: KFac, centred: bool) -> Tensor:
    layer, weight = part.layer, upcast(part.layer.matrix)[part.places]
    covariance = weight @ found.inputs @ weight.mT
    mean = weight @ found.mean + (0 if layer.bias is None else layer.bias[part.places])
    return covariance if centred else covariance + mean[..., None] * mean[:, None]


def _rank_scores(
    queries: ChannelSlice, keys: ChannelSlice, statistics: Mapping[TargetLayer, KFac]
) -> Ranking:
    """A query's gradient is a weighted sum of keys less their attended mean, and the reverse.

    So each side's covariance is known twice: from its own layer, and from the other's gradients.
    """

    def blend(
        part: ChannelSlice, other: ChannelSlice, own_share: float, size: Tensor | None
    ) -> Tensor:
        own = _output_moments(part, statistics[part.layer], centred=part is keys)
        felt = _by_head(statistics[other.layer].undamped_gradients, other.places)
        mixed = torch.lerp(felt / _traces(felt), own / _traces(own), own_share)
        return mixed * (_traces(own) if size is None else size)

    importance = _traces(_by_head(statistics[queries.layer].gradients, queries.places))
    basis, dual, saliency = ops.paired_bases(
        blend(queries, keys, _OWN_SHARE_OF_QUERIES, None),
        blend(keys, queries, _OWN_SHARE_OF_KEYS, importance),
    )
    saliency, order = saliency.flatten().sort(stable=True)
    return _ranking(order, saliency, (basis, dual))


def rank_channels(group: PruningGroup, statistics: Mapping[TargetLayer, KFac]) -> Ranking:
    if group.consumer is None:
        return _rank_scores(group.producers[0], group.producers[1], statistics)
    layer, places = group.consumer.layer, group.consumer.places
    weight, found = upcast(layer.matrix), statistics[layer]
    if group.kind is Kind.NEURONS:
        return _ranking(*ops.elimination_order(weight, found.gradients, found.inputs), None)
    weighed = (
        found.gradients[:, None] * weight if found.gradients.ndim == 1 else found.gradients @ weight
    )
    basis, dual, saliency = ops.paired_bases(
        _by_head(found.inputs, places).mean(0), _by_head(weight.T @ weighed, places).sum(0)
    )
    if len(places) > 1:  # a channel is several inputs, which elimination would part
        saliency, order = saliency.flatten().sort(stable=True)
    else:
        side = Channels(layer.shape[1], None, [(places, basis, dual)])
        inputs = side.values(side.values(found.inputs).T)
        order, saliency = ops.elimination_order(side.duals(weight), found.gradients, inputs)
    return _ranking(order, saliency, (basis, dual))


def prune(
    layer: TargetLayer, kept: Mapping[PruningGroup, int], rankings: Mapping[PruningGroup, Ranking]
) -> PrunedLayer:
    """The layer when each group keeps so many channels. One that keeps all changes nothing."""
    masks = [torch.ones(size, dtype=torch.bool, device="cpu") for size in layer.shape]
    bases: tuple[list[tuple[Tensor, Tensor, Tensor]], ...] = [], []
    for group, count in kept.items():
        if count == group.channels:
            continue
        ranking = rankings[group]
        for part in (*group.producers, group.consumer):
            if part is None or part.layer is not layer:
                continue
            side = int(part is group.consumer)
            masks[side][part.places.flatten(-2)[..., ranking.order[count:]]] = False
            if ranking.bases is not None:
                basis, dual = ranking.bases
                is_keys = group.kind is Kind.SCORES and part is group.producers[1]
                bases[side].append(
                    (part.places, dual, basis) if is_keys else (part.places, basis, dual)
                )
    outputs, inputs = (
        Channels(len(mask), None if mask.all() else mask.nonzero()[:, 0], changes)
        for mask, changes in zip(masks, bases, strict=True)
    )
    return PrunedLayer(layer, outputs, inputs)


def pruned_shape(layer: TargetLayer, kept: Mapping[PruningGroup, int]) -> tuple[int, int]:
    """The shape of `prune`, at no cost."""
    m, n = layer.shape
    for group, count in kept.items():
        dropped = group.channels - count
        m -= dropped * sum(part.layer is layer for part in group.producers)
        if group.consumer is not None and group.consumer.layer is layer:
            n -= dropped * len(group.consumer.places)
    return m, n
