"""Shrink a Hugging Face model, and write it as ONNX into a new folder."""

import argparse
import json
import math
import statistics
import timeit
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchbutterfly._cli import samples
from torchbutterfly._cli.batching import Batch
from torchbutterfly._cli.carrying import Companions
from torchbutterfly._cli.made_up import MadeUp
from torchbutterfly._cli.models import Preprocessors, opened
from torchbutterfly._cli.output import check_target, new_folder, tell
from torchbutterfly._deploy.shrink import shrink
from torchbutterfly._evaluate.compare import compare
from torchbutterfly._evaluate.comparison import Comparison, agreement_lines
from torchbutterfly._evaluate.doubts import POOR_AGREEMENT
from torchbutterfly._integrations.pretrained import read_config
from torchbutterfly._models.surgery import butterfly_layers

FILE = "model.onnx"
# Samples and tokens. The export is checked at other sizes than the example's; the last is timed.
_EXAMPLE, _CHECKS = (2, 7), ((3, 5), (4, 32), (1, 32))
# Rounding alone changes a float model's output by far less.
_MOST_FLOAT_ERROR = 0.01
_TIMED_RUNS = 7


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
    add("--force", action="store_true", help="overwrite the model in OUT")


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    source, given = arguments.model, arguments.samples_from
    samples.check(given, arguments)
    check_target(arguments.out, source, arguments.force, is_folder=True)
    from torchbutterfly._deploy import runtime

    # Plain attention exports to fewer operators, and lets values be narrower than keys. Runtimes
    # have few operators for 16-bit floats on a CPU.
    model = opened(source, read_config(source), attn_implementation="eager").float()
    named, made_up = runtime.NamedTensors(model), MadeUp(model, source)
    example, checks = made_up.batch(*_EXAMPLE), [made_up.batch(*sizes) for sizes in _CHECKS]
    real = given and samples.batches(given, arguments, model, Preprocessors.of(model, source))
    companions = Companions(source, arguments.out)
    shrinkage = shrink(model, example, forward=lambda _, batch: named(batch))
    is_rounded = any(layer._bits for layer in butterfly_layers(model).values())
    with new_folder(arguments.out) as folder:
        tell("exporting, which can take a few minutes")
        runtime.write(named, example, made_up.free_axes(example), folder / FILE)
        size = sum(path.stat().st_size for path in folder.iterdir())
        session = runtime.Session(folder / FILE)
        found = _compared(session, named, checks, None)
        if not found.output_error < (math.inf if is_rounded else _MOST_FLOAT_ERROR):
            raise runtime.cannot_export(
                f"on inputs of other sizes, its export's output is off by {found.output_error:.0%}"
            )
        found = _compared(session, named, real, arguments.task) if real else found
        timed = (real or checks)[-1]
        times = [_milliseconds(each, timed) for each in (session, named)]
        del session  # it may hold the file open
        companions.copy_to(folder)
        _write_plain_config(companions.folder / "config.json", folder / "config.json")
    if real and found.agreement < POOR_AGREEMENT:
        tell("warning: the export agrees poorly with the PyTorch model. Compress without --int8")
    tell(f"wrote {arguments.out}")
    lines = [
        f"shrunk:    {len(shrinkage.narrowed)} layers",
        *(f"           {reason}" for reason in shrinkage.reasons()),
        f"size:      {size / 1e6:,.1f} MB",
        f"time:      {times[0]:.1f} ms in ONNX Runtime and {times[1]:.1f} ms in PyTorch, for an "
        f"input of shape {list(next(iter(timed.values())).shape)}",
        *agreement_lines(found, "the PyTorch model", "samples" if real else "made-up samples"),
    ]
    if is_rounded and not real:
        lines.append(
            "random inputs have no clear answer, so rounding easily changes it: pass "
            "--samples-from to see what the runtime's 8 bits cost on real ones"
        )
    figures = {k: v for k, v in found.to_dict().items() if not k.startswith(("model_", "speedup"))}
    return "\n".join(lines), figures | {
        "samples_are_made_up": not real,
        "bytes": size,
        "milliseconds": times[0],
        "pytorch_milliseconds": times[1],
        "shrink": shrinkage.to_dict(),
    }


def _compared(
    session: nn.Module, model: nn.Module, batches: list[Batch], task: str | None
) -> Comparison:
    return compare(session, model, batches, forward=lambda each, batch: each(batch), task=task)


@torch.no_grad()
def _milliseconds(model: nn.Module, batch: Batch) -> float:
    return 1e3 * statistics.median(
        timeit.repeat(lambda: model(batch), repeat=_TIMED_RUNS, number=1)
    )


def _write_plain_config(source: Path, target: Path) -> None:
    """The export has no butterfly layers, and opens without this library."""
    from torchbutterfly._integrations.transformers import without_our_entries

    config = without_our_entries(json.loads(source.read_bytes()))
    target.write_text(f"{json.dumps(config, indent=2)}\n", encoding="utf-8")
