"""Shrink a Hugging Face model, and write it as ONNX into a new folder."""

import argparse
import copy
import json
import statistics
import timeit
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._cli import models, samples
from torchbutterfly._cli.model_folder import Companions
from torchbutterfly._cli.output import check_target, new_folder, tell
from torchbutterfly._compress.families import is_portable
from torchbutterfly._compress.shrink.api import shrink
from torchbutterfly._evaluate.caveats import POOR_AGREEMENT
from torchbutterfly._evaluate.compare import compare
from torchbutterfly._evaluate.comparison import agreement_lines
from torchbutterfly._io.pretrained import read_config
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._model.surgery import butterfly_layers

FILE = "model.onnx"
_FILES = (FILE, f"{FILE}_data", f"{FILE}.data")
_WEIGHTS = ("*.safetensors", "pytorch_model*.bin")
_REAL_BATCHES_PROVED, _TIMED_RUNS = 4, 7


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="FOLDER", help="a Hugging Face folder or hub name, usually compressed")
    add("out", metavar="OUT", type=Path, help="the folder to write")
    add(
        "--samples-from",
        metavar="PATH",
        type=Path,
        help=f"{samples.HELP}, to judge the export on",
    )
    samples.add_arguments(parser)
    models.add_arguments(parser)
    add("--force", action="store_true", help="overwrite the export in OUT")


def has_weights(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for pattern in _WEIGHTS)


def by_name(model: nn.Module, batch: Mapping[str, Tensor]) -> Any:
    """It calls a model and an export alike."""
    return model(**batch)


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    source, given, out = arguments.model, arguments.samples_from, arguments.out
    samples.check(given, arguments)
    check_target(out, source, arguments.force or has_weights(out), is_folder=True)
    if has_weights(out):
        raise FileExistsError(
            f"{out} holds a model's weights, whose config and other files an export would replace: "
            f"name another folder, such as {out / 'onnx'}"
        )
    from torchbutterfly._cli.made_up import MadeUp
    from torchbutterfly._export import runtime
    from torchbutterfly._export.proof import check_unchanging, fresh, prove

    # Plain attention exports to fewer operators, and lets values be narrower than keys. Runtimes
    # have few operators for 16-bit floats on a CPU.
    options = {"attn_implementation": "eager"}
    untouched = models.opened(source, read_config(source), arguments.model_class, **options).float()
    preprocessors, companions = models.Preprocessors.of(untouched, source), Companions(source, out)
    made_up = MadeUp(untouched, preprocessors)
    example, free = made_up.example, made_up.free_axes()
    check_unchanging(untouched, example)
    real = samples.batches(given, arguments, fresh(untouched), preprocessors) if given else []
    real = [made_up.completed(batch) for batch in real]
    if slow := _not_portable(untouched):
        tell(
            f"warning: {len(slow)} layers, such as {slow[0]}, have blocks that are slow in ONNX "
            "Runtime. For a faster export, compress with --portable"
        )
    gives_positions = runtime.takes_positions(fresh(untouched), example)
    reference = runtime.NamedTensors(untouched, gives_positions)
    named = copy.deepcopy(reference)
    shrinkage = shrink(named.model, example, forward=lambda _, batch: named(batch))
    with new_folder(out, arguments.force, replaces=_FILES) as folder:
        tell("exporting, which can take a few minutes")
        assumed = runtime.write(named, example, free, folder / FILE)
        session = runtime.Session(folder / FILE)
        unusual = made_up.unusual + made_up.longer_than(assumed)
        prove(session, reference, made_up.usual + unusual + real[:_REAL_BATCHES_PROVED])
        judged, forward = real or made_up.usual, models.forward_of(source) or by_name
        found = compare(session, fresh(untouched), judged, forward=forward, task=arguments.task)
        if real and found.agreement < POOR_AGREEMENT:
            raise runtime.cannot_export(
                f"on your samples, its export agrees with it by only {found.agreement:.2f}. If it "
                "has 8 bits, export it in floats"
            )
        timed = judged[-1]
        times = _milliseconds(partial(session, **timed)), _milliseconds(partial(named, timed))
        size = session.bytes
        del session  # it may hold the file open
        companions.copy_to(folder)
        _write_plain_config(untouched, companions.folder / "config.json", folder / "config.json")
    tell(f"wrote {out}")
    shapes = {
        name: [free[name].get(axis, length) for axis, length in enumerate(values.shape)]
        for name, values in example.items()
    }
    lines = [
        *_input_lines(shapes, made_up.left_out(), made_up.refusal),
        *(["           positions are counted from the attention mask"] if gives_positions else []),
        f"shrunk:    {len(shrinkage.narrowed)} layers",
        *(f"           {reason}" for reason in shrinkage.reasons()),
        f"size:      {size / 1e6:,.1f} MB",
        f"time:      {times[0]:.1f} ms in ONNX Runtime and {times[1]:.1f} ms in PyTorch, for an "
        f"input of shape {list(next(iter(timed.values())).shape)}",
        *agreement_lines(found, "the PyTorch model", "samples" if real else "made-up samples"),
    ]
    figures = {k: v for k, v in found.to_dict().items() if not k.startswith(("model_", "speedup"))}
    return "\n".join(lines), figures | {
        "inputs": shapes,
        "inputs_left_out": made_up.left_out(),
        "layers_not_portable": slow,
        "samples_are_made_up": not real,
        "bytes": size,
        "milliseconds": times[0],
        "pytorch_milliseconds": times[1],
        "shrink": shrinkage.to_dict(),
    }


def _not_portable(model: nn.Module) -> list[str]:
    """A rotation that `quantize` has put first does not count."""
    names = []
    for name, layer in butterfly_layers(model).items():
        *others, first = layer.architecture
        is_rotated = bool(others) and layer._bits[-1:] == (16,) and first.b == first.c
        if not is_portable(Architecture(others) if is_rotated else layer.architecture):
            names.append(name)
    return names


def _input_lines(shapes: Mapping[str, list[Any]], left_out: list[str], refusal: str) -> list[str]:
    lines = [f"input:     {name} [{', '.join(map(str, axes))}]" for name, axes in shapes.items()]
    if refusal and any(isinstance(axes[0], int) for axes in shapes.values()):
        lines.append(f"           one sample at a time, as the model fails on more ({refusal})")
    return [*lines, f"not taken: {', '.join(left_out)}"] if left_out else lines


@torch.no_grad()
def _milliseconds(call: Callable[[], object]) -> float:
    return 1e3 * statistics.median(timeit.repeat(call, repeat=_TIMED_RUNS, number=1))


def _write_plain_config(model: nn.Module, source: Path, target: Path) -> None:
    """The export has no butterfly layers, and opens without this library."""
    from torchbutterfly._io.transformers import without_our_entries

    config = without_our_entries(json.loads(source.read_bytes()))
    config["architectures"] = [type(model).__name__]
    target.write_text(f"{json.dumps(config, indent=2)}\n", encoding="utf-8")
