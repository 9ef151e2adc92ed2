"""What the steps of `compress` give, in the form that a cache holds, and back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from torch import Tensor

from torchbutterfly._compress.cache import Record
from torchbutterfly._compress.fit import Fit
from torchbutterfly._compress.statistics.fisher import Fisher
from torchbutterfly._compress.statistics.rows import RowChoice
from torchbutterfly._compress.workspace import Workspace
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._model.target_layers import TargetLayer


def of_fisher(fisher: dict[TargetLayer, Fisher]) -> Iterator[Record]:
    """Empties the dict as it goes, which leaves room for what is restored."""
    yield [layer.name for layer in fisher]
    for found in map(fisher.pop, list(fisher)):
        rows = [
            (
                batch,
                choice.count,
                [x and x.get() for x in (choice.drawn, choice.roots, choice.pooling)],
            )
            for batch, choices in found.rows.items()
            for choice in choices
        ]
        figures = found.energy, found.damping, found.fallback_variance
        yield found.gram.get(), found.typical_input, figures, rows


def fisher_from(work: Workspace, records: Iterator[Record]) -> dict[TargetLayer, Fisher]:
    by_name, fisher = {layer.name: layer for layer in work.layers}, {}
    for layer in map(by_name.__getitem__, next(records)):
        gram, typical_input, figures, rows = next(records)
        put, device = work.offload.put, layer.matrix.device
        fisher[layer] = found = Fisher(put(gram.to(device)), typical_input.to(device), *figures)
        for batch, count, (drawn, roots, pooling) in rows:
            pooling = None if pooling is None else put(pooling.to(device))
            choice = RowChoice(count, put(drawn.to(device)), put(roots.to(device)), pooling)
            found.rows.setdefault(batch, []).append(choice)
    return fisher


def of_fits(fits: Mapping[TargetLayer, Fit]) -> Iterator[Record]:
    yield [
        (layer.name, (x := fit.matrix)._blocks, (x.rows, x.cols, fit.bias), fit.weighted_error)
        for layer, fit in fits.items()
    ]


def fits_from(work: Workspace, records: Iterator[Record]) -> dict[TargetLayer, Fit]:
    by_name, fits = {layer.name: layer for layer in work.layers}, {}
    for name, factors, optional, error in next(records):
        device = by_name[name].matrix.device
        blocks: list[Tensor] = [factor.to(device) for factor in factors]
        rows, cols, bias = (None if x is None else x.to(device) for x in optional)
        fits[by_name[name]] = Fit(ButterflyMatrix._from_blocks(blocks, rows, cols), bias, error)
    return fits
