"""Writes a Hugging Face model as ONNX, and checks the file. It needs the onnx extra."""

import itertools
import statistics
import timeit
from argparse import Namespace
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchbutterfly as tb
from torchbutterfly._cli import models, samples
from torchbutterfly._cli.batching import Batch
from torchbutterfly._cli.made_up import MadeUp
from torchbutterfly._cli.model_folder import EXPORT, Source
from torchbutterfly._cli.output import Result, new_folder, tell
from torchbutterfly._compress.families import is_portable
from torchbutterfly._evaluate.caveats import POOR_AGREEMENT
from torchbutterfly._evaluate.comparison import agreement_lines
from torchbutterfly._export import runtime
from torchbutterfly._export.proof import check_unchanging, fresh, prove
from torchbutterfly._matrices.architecture import without_rotation
from torchbutterfly._model.surgery import butterfly_layers
from torchbutterfly._optimize.runtimes import Onnx

_REAL_BATCHES_PROVED, _TIMED_RUNS = 4, 7


class Exporter:
    """For that model and smaller ones that are made from it. It refuses what it can at once."""

    def __init__(self, model: Any, preprocessors: models.Preprocessors) -> None:
        self.made_up = MadeUp(model, preprocessors)
        check_unchanging(model, self.made_up.example)
        self.gives_positions = runtime.takes_positions(fresh(model), self.made_up.example)
        self._limits: set[int] = set()  # which the exporter has assumed for the lengths of texts

    def named(self, model: Any) -> runtime.NamedTensors:
        return runtime.NamedTensors(model, self.gives_positions)

    def write(self, model: Any, path: Path, joins_attentions: bool = False) -> runtime.Session:
        example, free = self.made_up.example, self.made_up.free_axes()
        self._limits |= runtime.write(self.named(model), example, free, path, joins_attentions)
        return runtime.Session(path)

    def prove(self, session: runtime.Session, model: Any, real: Sequence[Batch]) -> None:
        """Raises unless the file computes what the model does."""
        made_up = self.made_up
        inputs = made_up.usual + made_up.unusual + made_up.longer_than(self._limits)
        inputs += [{name: x[name] for name in made_up.example} for x in real[:_REAL_BATCHES_PROVED]]
        prove(session, self.named(model), inputs)


class _KeepingFiles(Onnx):
    """Runs each of `optimize`'s candidates as a file, of which the chosen one is the result."""

    def __init__(self, exporter: Exporter, scratch: Path) -> None:
        self._exporter, self._folders = exporter, (scratch / str(n) for n in itertools.count())

    def start(self, model: Any, example: Any, forward: Any) -> Any:
        (folder := next(self._folders)).mkdir()
        return self._exporter.write(fresh(model), folder / EXPORT[0], joins_attentions=True)


def optimized(model: Any, name: str, options: dict[str, Any], scratch: Path) -> tuple[Any, Path]:
    """The report of `optimize`, and the folder in `scratch` with the file that it has judged."""
    exporter = Exporter(deepcopy(model).cpu(), models.Preprocessors.of(model, name))
    for split in options.keys() & {"calibration", "validation"}:
        options[split] = list(map(exporter.made_up.completed, options[split]))
    onnx: Any = _KeepingFiles(exporter, scratch)
    report = tb.optimize(model, runtime=onnx, **options)
    path = scratch / str([each.is_chosen for each in report.candidates].index(True)) / EXPORT[0]
    exporter.prove(runtime.Session(path), model, options["calibration"])
    return replace(report, verdict=with_sizes_of(path, report.verdict)), path.parent


def with_sizes_of(path: Path, found: Any) -> Any:
    """A comparison of an export, which has no parameters to count."""
    size = sum(file.stat().st_size for file in path.parent.glob(f"{path.name}*"))
    return replace(found, model_params_after=runtime.stored_values(path), model_bytes_after=size)


def run(arguments: Namespace) -> Result:
    name, given, out = arguments.model, arguments.samples_from, arguments.out
    untouched = models.opened(name, arguments, to_export=True)
    preprocessors, source = models.Preprocessors.of(untouched, name), Source(name, out)
    exporter = Exporter(untouched, preprocessors)
    made_up, example, free = (
        exporter.made_up,
        exporter.made_up.example,
        exporter.made_up.free_axes(),
    )
    real = samples.batches(given, arguments, fresh(untouched), preprocessors) if given else []
    real = list(map(made_up.completed, real))
    layers = butterfly_layers(untouched).items()
    if slow := [
        n for n, x in layers if not is_portable(without_rotation(x.architecture, x._storage.bits))
    ]:
        tell(
            f"warning: {len(slow)} layers, such as {slow[0]}, have blocks that are slow in ONNX "
            "Runtime. For a faster export, compress with --portable"
        )
    named = exporter.named(deepcopy(untouched))
    shrinkage = tb.shrink(named.model, example, forward=lambda _, batch: named(batch))
    with new_folder(out, arguments.force, replaces=EXPORT) as folder:
        tell("exporting, which can take a few minutes")
        session = exporter.write(named.model, folder / EXPORT[0])
        exporter.prove(session, untouched, real)
        options: dict[str, Any] = {"forward": preprocessors.forward, "task": arguments.task}
        found = tb.compare(session, fresh(untouched), real or made_up.usual, **options)
        if real and found.agreement < POOR_AGREEMENT:
            raise runtime.cannot_export(
                f"on your samples, its export agrees with it by only {found.agreement:.2f}. If it "
                "has 8 bits, export it in floats"
            )
        source.copy_to(folder, untouched)
    tell(f"wrote {out}")
    timed = {name: (real or made_up.usual)[-1][name] for name in example}
    times = _milliseconds(partial(session, **timed)), _milliseconds(partial(named, timed))
    shapes = {
        name: [free[name].get(axis, length) for axis, length in enumerate(values.shape)]
        for name, values in example.items()
    }
    lines = [f"input:     {name} [{', '.join(map(str, axes))}]" for name, axes in shapes.items()]
    if made_up.refusal and any(0 not in axes for axes in free.values()):
        lines += [f"           one at a time, as the model fails on more ({made_up.refusal})"]
    lines += [
        *([f"not taken: {', '.join(made_up.left_out())}"] if made_up.left_out() else []),
        *(["positions: counted from the attention mask"] if exporter.gives_positions else []),
        f"shrunk:    {len(shrinkage.narrowed)} layers",
        *(f"           {reason}" for reason in shrinkage.reasons()),
        f"size:      {session.bytes / 1e6:,.1f} MB",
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
        "bytes": session.bytes,
        "milliseconds": times[0],
        "pytorch_milliseconds": times[1],
        "shrink": shrinkage.to_dict(),
    }


@torch.no_grad()
def _milliseconds(call: Callable[[], object]) -> float:
    return 1e3 * statistics.median(timeit.repeat(call, repeat=_TIMED_RUNS, number=1))
