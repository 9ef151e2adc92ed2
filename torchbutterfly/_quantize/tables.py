"""Rounding embedding tables, each together with whatever is tied to it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import torch
from torch import nn

from torchbutterfly._evaluate.report import LayerReport
from torchbutterfly._layers.quantized import Quantized
from torchbutterfly._layers.table import QuantizedEmbedding
from torchbutterfly._matrices.architecture import Pattern
from torchbutterfly._model.selection import check_weights
from torchbutterfly._model.tables import tied_to
from torchbutterfly._model.target_layers import Obstacles, TargetLayer
from torchbutterfly._quantize import rounding
from torchbutterfly._quantize.samples import InputRows

# Narrower tables, such as those of relative positions, save little beside their scales.
_LEAST_WIDTH = 16


class Table(NamedTuple):
    """The modules that share one weight."""

    lookups: list[TargetLayer]
    heads: list[TargetLayer]

    @property
    def members(self) -> list[TargetLayer]:
        return self.lookups + self.heads


def _reason_against(table: Table, obstacles: Obstacles, allowed: set[nn.Module]) -> str | None:
    first = table.lookups[0]
    if (reason := obstacles.reason(first.module, may_be_tied=True)) is not None:
        return reason
    for other in table.members[1:]:
        module, name = other.module, other.name or "a parameter of the model"
        is_alike = (
            isinstance(module, nn.Embedding | nn.Linear) and module.weight is first.module.weight
        )
        if not is_alike or module not in allowed or obstacles.reason(module, may_be_tied=True):
            return f"it is tied to {name}, which is excluded or cannot be rounded"
    if first.matrix.is_complex():
        return "it is complex, and 8-bit factors are real"
    is_large = first.shape[1] >= _LEAST_WIDTH and rounding.gains_from_rounding(
        Pattern(1, *first.shape, 1)
    )
    return None if is_large else "it is too small to gain"


def select_tables(
    chosen: Sequence[TargetLayer], obstacles: Obstacles, allowed: set[nn.Module]
) -> tuple[list[Table], dict[str, str]]:
    """Those among the chosen that can be rounded, and for the others' modules the reason."""
    tables, skipped, seen = [], {}, set()
    for layer in chosen:
        if not isinstance(layer.module, nn.Embedding) or layer.module in seen:
            continue
        if isinstance(layer.module, Quantized):
            skipped[layer.name] = "it is quantized already"
            continue
        table = Table([layer], [])
        for name, holder in obstacles.holders_of(layer.module.weight):
            if holder is not layer.module:
                members = table.lookups if isinstance(holder, nn.Embedding) else table.heads
                members.append(TargetLayer(name.rpartition(".")[0], holder))
        seen |= {member.module for member in table.lookups}
        if (reason := _reason_against(table, obstacles, allowed)) is None:
            check_weights(layer)
            tables.append(table)
        else:
            skipped |= {member.name: reason for member in table.lookups}
    return tables, skipped


def passed_over(model: nn.Module, chosen: Sequence[TargetLayer]) -> dict[str, str]:
    """The tables that were no candidates, each with the reason."""
    candidates = {layer.module for layer in chosen}
    return {
        name: "there is no 8-bit EmbeddingBag"
        if isinstance(module, nn.EmbeddingBag)
        else "include or exclude leaves it out"
        for name, module in model.named_modules()
        if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module not in candidates
    }


@contextmanager
def noting_lookups(tables: Sequence[Table]) -> Iterator[set[nn.Module]]:
    """Collects the tables' modules that are called meanwhile."""
    called: set[nn.Module] = set()
    with ExitStack() as hooks:
        for module in (lookup.module for table in tables for lookup in table.lookups):
            hooks.enter_context(module.register_forward_pre_hook(lambda own, _: called.add(own)))
        yield called


def unjudged(
    tables: Sequence[Table], called: set[nn.Module], skipped: Mapping[str, str]
) -> dict[str, str]:
    """The tables that calibration does not use in all the ways that it could, with the reason."""
    reasons: dict[str, str] = {}
    for table in tables:
        if idle := [head.name for head in table.heads if head.name in skipped]:
            reason = f"it is tied to {idle[0]}, which calibration never calls"
        elif called.isdisjoint(lookup.module for lookup in table.lookups):
            reason = "calibration never looks up its rows"
        else:
            continue
        reasons |= {x.name: reason for x in table.members if x.name not in skipped}
    return reasons


def rounded_table(
    table: Table, inputs: InputRows
) -> tuple[dict[nn.Module, nn.Module], LayerReport] | None:
    """The new modules, and one report. None if rounding would hurt a lookup or a head."""
    first = table.lookups[0]
    weight, chain = first.module.weight, rounding.chain_of(first)
    rows = inputs.take((table.heads or [first])[0])
    result = rounding.rounding_of(chain, {0}, rows, weight.dtype)
    lookups = rounding.error_of_rows(
        result.rounded.matrix(None, None).to_dense(), first.matrix.to("cpu", torch.float)
    )
    products = result.output_error if table.heads else 0.0
    if max(lookups, products) > rounding.MOST_ERROR:
        return None
    module = QuantizedEmbedding(first.module)
    module._hold(result.rounded.to(weight.device))
    swaps: dict[nn.Module, nn.Module] = {
        x.module: tied_to(module, x.module) for x in table.members[1:]
    }
    report = result.report(first.name, chain, bool(table.heads) and rows.are_judged_truly)
    return swaps | {first.module: module}, report
