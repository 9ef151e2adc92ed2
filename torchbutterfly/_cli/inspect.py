"""The command that lists what is stored, from the files' headers alone."""

import argparse
import math
import re
from pathlib import Path

from torchbutterfly._cli.output import Result
from torchbutterfly._io import reading
from torchbutterfly._io.layout import Layout, parse_json
from torchbutterfly._matrices.text import describe, sizes, table


def _layout_of_folder(folder: Path) -> tuple[Layout, dict[str, str]]:
    """And for each layer that is stored under its original name, the one that its module has."""
    path = folder / "config.json"
    if not path.is_file():
        raise FileNotFoundError(f"{folder} has no config.json: name a model's folder, or a file")
    config = parse_json(path.read_bytes(), str(path))
    record = config.get("quantization_config") if isinstance(config, dict) else None
    layout = Layout.from_quantization_config(record, str(folder))
    if layout is None:
        raise ValueError(f"{folder} records no butterfly layers: compress the model first")
    names = record.get("original_names") if isinstance(record, dict) else None
    pairs = names.items() if isinstance(names, dict) else ()
    return layout, {str(old).removesuffix(".weight"): n.removesuffix(".weight") for n, old in pairs}


def _with_numbers_in_order(name: str) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(9), name)


def inspect(arguments: argparse.Namespace) -> Result:
    """List the butterfly layers of a saved file or folder."""
    path: Path = arguments.path
    files = sorted(path.glob("*model*.safetensors")) if path.is_dir() else [path]
    shapes = reading.shapes_in_all(files)
    if path.is_dir():
        layout, names = _layout_of_folder(path)
        layout.check_against(shapes, str(path))
        layout = Layout({names.get(name, name): x for name, x in layout.layers.items()}, {})
    else:
        with reading.opened(path) as file:
            layout = reading.layout_in(file, path)

    layers, rows = [], [["layer", "architecture", "shape", "dense", "stored", "kept"]]
    before = after = 0
    for name in sorted(layout.layers, key=_with_numbers_in_order):
        layer = layout.layers[name]
        dense, stored = math.prod(layer.shape), layer.architecture.num_params
        before, after = before + dense, after + stored
        layers.append({"name": name, **vars(layer), "params_before": dense, "params_after": stored})
        chain, shape = describe(layer.architecture, layer.bits), "{} x {}".format(*layer.shape)
        rows.append([name or "(matrix)", chain, shape, *sizes(dense, stored)])
    rows.append(["total", "", "", *sizes(before, after)])
    values = sum(map(math.prod, shapes.values()))
    size = sum(file.stat().st_size for file in files)
    record = {"layers": layers, "params_before": before, "params_after": after}
    text = f"{table(rows, labels=2)}\n{values:,} values in all, in {size:,} bytes"
    return text, record | {"values": values, "bytes": size}
