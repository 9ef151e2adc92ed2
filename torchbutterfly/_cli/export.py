"""Writes a Hugging Face model as ONNX, and checks the file. It needs the onnx extra."""

import statistics
import timeit
from argparse import Namespace
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchbutterfly as tb
from torchbutterfly._cli import models, samples
from torchbutterfly._cli.batching import Batch
from torchbutterfly._cli.made_up import MadeUp
from torchbutterfly._cli.model_folder import EXPORT, REPORTS, Source
from torchbutterfly._cli.output import Result, new_folder, tell
from torchbutterfly._compress.families import is_portable
from torchbutterfly._evaluate.caveats import POOR_AGREEMENT
from torchbutterfly._evaluate.comparison import agreement_lines
from torchbutterfly._export import runtime
from torchbutterfly._export.proof import check_unchanging, fresh, prove
from torchbutterfly._matrices.architecture import without_rotation
from torchbutterfly._model.surgery import butterfly_layers

_REAL_BATCHES_PROVED, _TIMED_RUNS = 4, 7


class Exporter:
    """For that model and smaller ones that are made from it. It refuses what it can at once."""

    def __init__(self, model: Any, preprocessors: models.Preprocessors) -> None:
        self.made_up = MadeUp(model, preprocessors)
        check_unchanging(model, self.made_up.example)
        self.gives_positions = runtime.takes_positions(fresh(model), self.made_up.example)

    def named(self, model: Any) -> runtime.NamedTensors:
        return runtime.NamedTensors(model, self.gives_positions)

    def write(self, model: Any, path: Path, like: Any, real: Sequence[Batch]) -> runtime.Session:
        """Raises unless the file computes what the model `like` does."""
        made_up = self.made_up
        assumed = runtime.write(self.named(model), made_up.example, made_up.free_axes(), path)
        inputs = [{name: batch[name] for name in made_up.example} for batch in real]
        inputs += made_up.usual + made_up.unusual + made_up.longer_than(assumed)
        prove(session := runtime.Session(path), self.named(like), inputs)
        return session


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
    if slow := [n for n, x in layers if not is_portable(without_rotation(x.architecture, x._bits))]:
        tell(
            f"warning: {len(slow)} layers, such as {slow[0]}, have blocks that are slow in ONNX "
            "Runtime. For a faster export, compress with --portable"
        )
    named = exporter.named(deepcopy(untouched))
    shrinkage = tb.shrink(named.model, example, forward=lambda _, batch: named(batch))
    with new_folder(out, arguments.force, replaces=(*EXPORT, *REPORTS)) as folder:
        tell("exporting, which can take a few minutes")
        proved = real[:_REAL_BATCHES_PROVED]
        session = exporter.write(named.model, folder / EXPORT[0], untouched, proved)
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
