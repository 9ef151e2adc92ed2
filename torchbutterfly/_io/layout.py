"""The record of which layers are butterfly layers. docs/files.md gives the format."""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._layers.narrowing import full_shape
from torchbutterfly._layers.quantized import make_quantized
from torchbutterfly._layers.storage import DTYPES, Storage
from torchbutterfly._layers.table import QuantizedEmbedding
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.checks import integers
from torchbutterfly._model.surgery import butterfly_layers, plain_name
from torchbutterfly._model.target_layers import TargetLayer, dense_class

FORMAT = 4
KEY = "torchbutterfly"

Shapes = Mapping[str, Sequence[int]]


@dataclass(frozen=True)
class LayerRecord:
    shape: tuple[int, int]
    architecture: Architecture
    bits: tuple[int, ...] = ()  # of each factor, if the layer is quantized
    is_table: bool = False

    def to_dict(self) -> dict[str, Any]:
        record = {"shape": list(self.shape), "architecture": list(map(list, self.architecture))}
        extras = {"bits": list(self.bits), "table": self.is_table}
        return record | {name: value for name, value in extras.items() if value}

    @property
    def is_one_rounded_block(self) -> bool:
        return self.bits == (8,) and self.architecture == ((1, *self.shape, 1),)


@dataclass(frozen=True)
class Layout:
    layers: dict[str, LayerRecord]
    # A tensor with several names is stored under one; this leads there from the others.
    aliases: dict[str, str]

    @classmethod
    def of(cls, model: nn.Module, aliases: dict[str, str]) -> Layout:
        records = {
            plain_name(name): LayerRecord(
                full_shape(x), x.architecture, x._storage.bits, isinstance(x, nn.Embedding)
            )
            for name, x in butterfly_layers(model).items()
        }
        return cls(records, aliases)

    @classmethod
    def of_shapes(cls, shapes: Shapes, source: str) -> Layout:
        """Of a folder's tensors, where an empty weight marks each butterfly layer."""
        layers = {}
        for name in (key.removesuffix(".factor_0") for key in shapes if key.endswith(".factor_0")):
            if tuple(shapes.get(f"{name}.weight", ())) != (0,):
                continue
            keys = (f"{name}.factor_{index}" for index in itertools.count())
            blocks = [shapes[key] for key in itertools.takewhile(shapes.__contains__, keys)]
            try:
                chain = Architecture((a, b, c, d) for a, d, b, c in blocks)
                (height,), (width,) = (
                    shapes.get(f"{name}.{side}", (size,))
                    for side, size in zip(("rows", "cols"), chain.shape, strict=True)
                )
            except ValueError as error:
                raise damaged(source, f"in layer {name!r}, {error}") from None
            bits = tuple(8 if f"{name}.scale_{i}" in shapes else 16 for i in range(len(chain)))
            layers[name] = LayerRecord((height, width), chain, bits if 8 in bits else ())
        return cls(layers, {})

    def to_dict(self) -> dict[str, Any]:
        layers = {name: layer.to_dict() for name, layer in self.layers.items()}
        return {"format": FORMAT, "layers": layers, "aliases": self.aliases}

    @classmethod
    def from_dict(cls, record: object, source: str) -> Layout:
        version = record.get("format") if isinstance(record, dict) else None
        if not isinstance(record, dict) or type(version) is not int or version < 1:
            raise damaged(source, "it has no format version")
        if version > FORMAT:
            raise ValueError(
                f"{source} has format version {version}, which is newer than this torchbutterfly's "
                f"{FORMAT}: upgrade torchbutterfly"
            )
        layers, aliases = record.get("layers"), record.get("aliases")
        if not isinstance(layers, dict) or not isinstance(aliases, dict):
            raise damaged(source, "it does not list its layers and aliases")
        if not all(isinstance(name, str) for name in aliases.values()):
            raise damaged(source, "an alias is not a name")
        records = {plain_name(n): _layer(entry, n, source, version) for n, entry in layers.items()}
        return cls(records, {plain_name(alias): plain_name(n) for alias, n in aliases.items()})

    @classmethod
    def from_quantization_config(cls, record: object, source: str) -> Layout | None:
        """None unless that entry of a folder's config is ours."""
        return cls.from_dict(record, source) if is_our_record(record) else None

    def check_against(self, shapes: Shapes, source: str) -> None:
        """The record must describe tensors that the file really holds, which bounds its sizes."""
        for alias, name in self.aliases.items():
            if name not in shapes or alias in shapes:
                raise damaged(source, f"the alias {alias!r} does not stand for one stored tensor")
        for name, layer in self.layers.items():
            chain = layer.architecture
            slots = Storage(layer.bits).slots(chain, layer.shape[1])
            wanted = {part: slot.shape for part, slot in slots.items()}
            for side, count, size in zip(("rows", "cols"), layer.shape, chain.shape, strict=True):
                if count != size or self.stored_name(name, side) in shapes:
                    wanted[side] = (count,)
            for part, shape in wanted.items():
                key = self.stored_name(name, part)
                if tuple(shapes.get(key, ())) != shape:
                    raise damaged(source, f"it lacks a tensor {key!r} of shape {shape}")

    def stored_name(self, layer: str, part: str) -> str:
        key = f"{layer}.{part}" if layer else part
        return self.aliases.get(key, key)

    def empty_layer(self, name: str, dense: nn.Module, shapes: Shapes) -> ButterflyLayer | None:
        """The recorded layer on the meta device; None if it cannot stand in for this one."""
        record, layer = self.layers[name], TargetLayer(name, dense)
        maps = [side for side in ("rows", "cols") if self.stored_name(name, side) in shapes]
        if isinstance(dense, nn.Embedding):
            fits = layer.shape == record.shape and record.is_one_rounded_block and not maps
            return QuantizedEmbedding(dense) if fits else None
        is_plain = dense_class(dense) is not None and getattr(dense, "groups", 1) == 1
        if not is_plain or layer.shape != record.shape:
            return None
        module = layer.empty_replacement(record.architecture, maps)
        return make_quantized(module, record.bits) if record.bits else module


def is_our_record(entry: object) -> bool:
    return isinstance(entry, dict) and entry.get("quant_method") == KEY


def damaged(source: str, problem: str) -> ValueError:
    return ValueError(f"{source} is damaged: {problem}. Save it again, or restore a copy")


def parse_json(text: str | bytes, source: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise damaged(source, "its record of layers is not JSON") from None


def _layer(entry: object, name: str, source: str, version: int) -> LayerRecord:
    if not isinstance(entry, dict):
        raise damaged(source, f"layer {name!r} has no description")
    try:
        height, width = integers(entry.get("shape"), "its shape", 2)
        architecture = Architecture(entry.get("architecture", ()))
        bits = integers(entry["bits"], "its bits", len(architecture)) if "bits" in entry else []
        if bits and (version < 3 or 8 not in bits or not set(bits) <= DTYPES.keys()):
            raise ValueError(f"its bits cannot be {bits}")
    except (TypeError, ValueError) as error:
        raise damaged(source, f"in layer {name!r}, {str(error)[:300]}") from None
    # Format 1 lacks the rows and columns of zeros that make a layer larger than its factors.
    is_larger = height > architecture.shape[0] or width > architecture.shape[1]
    if min(height, width) < 1 or (is_larger and version == 1):
        raise damaged(source, f"the shape of layer {name!r} does not fit its architecture")
    record = LayerRecord((height, width), architecture, tuple(bits), entry.get("table") is True)
    if record.is_table and (version < 4 or not record.is_one_rounded_block):
        raise damaged(source, f"layer {name!r} cannot be a table")
    return record
