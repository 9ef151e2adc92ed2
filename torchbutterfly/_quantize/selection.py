"""Which weights get 8 bits. An embedding table goes together with whatever is tied to it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torch import nn

from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.quantized import Quantized
from torchbutterfly._matrices.architecture import Pattern
from torchbutterfly._model.selection import OVERLAPPING, Filter, check_weights, chosen_layers
from torchbutterfly._model.target_layers import Obstacles, TargetLayer
from torchbutterfly._quantize.rounding import gains_from_rounding, is_table

# Narrower tables, such as those of relative positions, save little beside their scales.
_LEAST_WIDTH = 16


class Selection:
    def __init__(self, model: nn.Module, include: Filter, exclude: Filter, tables: bool) -> None:
        self.model, self._obstacles = model, Obstacles(model)
        self.skipped = _passed_over(model) if tables else {}
        self._weights: list[list[TargetLayer]] = []
        allowed = {x.module for x in chosen_layers(model, None, exclude, True)} if tables else set()
        chosen = chosen_layers(model, include, exclude, tables)
        taken: set[nn.Module] = set()
        for layer in sorted(chosen, key=lambda layer: not is_table(layer)):
            if layer.module in taken:
                continue
            self.skipped.pop(layer.name, None)
            members, reason = [layer], self._reason_against(layer)
            if reason is None and is_table(layer):
                members += self._tied_to(layer)
                reason = self._reason_against_ties(members, allowed)
            if reason is not None:
                self.skipped[layer.name] = reason
                continue
            check_weights(layer)
            self._weights.append(members)
            taken.update(member.module for member in members)
            for member in members:
                self.skipped.pop(member.name, None)

    def _reason_against(self, layer: TargetLayer) -> str | None:
        module, obstacles = layer.module, self._obstacles
        if isinstance(module, Quantized):
            return "it is quantized already"
        if is_chain := isinstance(module, ButterflyLayer):
            reason = obstacles.reason_against_chain(module)
        else:
            reason = obstacles.reason(module, may_be_tied=is_table(layer))
        if reason is not None:
            return reason
        if module.weight.is_complex():
            return "it is complex, and 8-bit factors are real"
        if not is_chain and layer.has_overlapping_patches:
            return OVERLAPPING
        patterns = module.architecture if is_chain else [Pattern(1, *layer.shape, 1)]
        is_narrow = is_table(layer) and layer.shape[1] < _LEAST_WIDTH
        if is_narrow or not any(map(gains_from_rounding, patterns)):
            return "its blocks are too small to gain"
        return None

    def _tied_to(self, table: TargetLayer) -> list[TargetLayer]:
        holders = self._obstacles.holders_of(table.module.weight)
        return [
            TargetLayer(name.rpartition(".")[0], x) for name, x in holders if x is not table.module
        ]

    def _reason_against_ties(
        self, members: list[TargetLayer], allowed: set[nn.Module]
    ) -> str | None:
        for other in members[1:]:
            module, name = other.module, other.name or "a parameter of the model"
            is_alike = isinstance(module, nn.Embedding | nn.Linear) and module in allowed
            is_alike = is_alike and module.weight is members[0].module.weight
            if not is_alike or self._obstacles.reason(module, may_be_tied=True):
                return f"it is tied to {name}, which is excluded or cannot be rounded"
        return None

    def weights(self) -> list[list[TargetLayer]]:
        """For each that is still to be rounded, the modules that share it. A table comes first."""
        return [members for members in self._weights if members[0].name not in self.skipped]

    def products(self) -> list[TargetLayer]:
        """The modules that multiply by those weights."""
        return [x for members in self.weights() for x in members if not is_table(x)]

    def leave(self, members: list[TargetLayer], reason: str) -> None:
        self.skipped |= {x.name: reason for x in members if x.name not in self.skipped}

    @contextmanager
    def leaving_unused_tables(self) -> Iterator[None]:
        """Those that are not used meanwhile in all the ways that they could be."""
        tables = [members for members in self.weights() if is_table(members[0])]
        called: set[nn.Module] = set()
        with ExitStack() as hooks:
            for module in (x.module for members in tables for x in members if is_table(x)):
                hooks.enter_context(module.register_forward_pre_hook(lambda x, _: called.add(x)))
            yield
        for members in tables:
            if idle := [x.name for x in members if x.name in self.skipped]:
                self.leave(members, f"it is tied to {idle[0]}, which calibration never calls")
            elif called.isdisjoint(x.module for x in members):
                self.leave(members, "calibration never looks up its rows")


def _passed_over(model: nn.Module) -> dict[str, str]:
    """Every table, with the reason that holds unless it is chosen."""
    reasons = {
        nn.EmbeddingBag: "there is no 8-bit EmbeddingBag",
        nn.Embedding: "include or exclude leaves it out",
    }
    modules = model.named_modules()
    return {name: reasons[kind] for name, x in modules for kind in reasons if isinstance(x, kind)}
