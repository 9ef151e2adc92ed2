"""The command that writes a Hugging Face model as ONNX, and checks the file."""

import copy
import statistics
import timeit
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import nn

import torchbutterfly as tb
from torchbutterfly._cli import models, samples
from torchbutterfly._cli.model_folder import REPORTS, Source
from torchbutterfly._cli.output import Result, check_target, new_folder, tell
from torchbutterfly._compress.families import is_portable
from torchbutterfly._evaluate.caveats import POOR_AGREEMENT
from torchbutterfly._evaluate.comparison import agreement_lines
from torchbutterfly._model.surgery import butterfly_layers

FILE = "model.onnx"
FILES = (FILE, f"{FILE}_data", f"{FILE}.data", *REPORTS)
_REAL_BATCHES_PROVED, _TIMED_RUNS = 4, 7


def _has_weights(folder: Path) -> bool:
    return any(folder.glob("*.safetensors")) or any(folder.glob("pytorch_model*.bin"))


def is_export(folder: Path) -> bool:
    return (folder / FILE).is_file() and not _has_weights(folder)


def check_has_no_weights(out: Path) -> None:
    if _has_weights(out):
        raise FileExistsError(
            f"{out} holds a model's weights, whose config and other files an export would replace: "
            f"name another folder, such as {out / 'onnx'}"
        )


def export(arguments: Namespace) -> Result:
    """Shrink a Hugging Face model, and write it as ONNX into a new folder."""
    name, given, out = arguments.model, arguments.samples_from, arguments.out
    samples.check(given, arguments)
    check_target(out, name, arguments.force or _has_weights(out), is_folder=True)
    check_has_no_weights(out)
    from torchbutterfly._cli.made_up import MadeUp
    from torchbutterfly._export import runtime
    from torchbutterfly._export.proof import check_unchanging, fresh, prove

    # Plain attention exports to fewer operators, and lets values be narrower than keys. Runtimes
    # have few operators for 16-bit floats on a CPU.
    untouched = models.opened(name, arguments, attn_implementation="eager").float()
    preprocessors, source = models.Preprocessors.of(untouched, name), Source(name, out)
    made_up = MadeUp(untouched, preprocessors)
    example, free = made_up.example, made_up.free_axes()
    check_unchanging(untouched, example)
    real = samples.batches(given, arguments, fresh(untouched), preprocessors) if given else []
    real = [made_up.completed(batch) for batch in real]
    inputs = [{name: x for name, x in batch.items() if name != "labels"} for batch in real]
    if slow := _not_portable(untouched):
        tell(
            f"warning: {len(slow)} layers, such as {slow[0]}, have blocks that are slow in ONNX "
            "Runtime. For a faster export, compress with --portable"
        )
    gives_positions = runtime.takes_positions(fresh(untouched), example)
    reference = runtime.NamedTensors(untouched, gives_positions)
    named = copy.deepcopy(reference)
    shrinkage = tb.shrink(named.model, example, forward=lambda _, batch: named(batch))
    with new_folder(out, arguments.force, replaces=FILES) as folder:
        tell("exporting, which can take a few minutes")
        assumed = runtime.write(named, example, free, folder / FILE)
        session = runtime.Session(folder / FILE)
        unusual = made_up.unusual + made_up.longer_than(assumed)
        prove(session, reference, made_up.usual + unusual + inputs[:_REAL_BATCHES_PROVED])
        options = {"forward": preprocessors.forward, "task": arguments.task}
        found = tb.compare(session, fresh(untouched), real or made_up.usual, **options)
        if real and found.agreement < POOR_AGREEMENT:
            raise runtime.cannot_export(
                f"on your samples, its export agrees with it by only {found.agreement:.2f}. If it "
                "has 8 bits, export it in floats"
            )
        timed = (inputs or made_up.usual)[-1]
        times = _milliseconds(partial(session, **timed)), _milliseconds(partial(named, timed))
        size = session.bytes
        source.copy_to(folder, untouched)
    tell(f"wrote {out}")
    shapes = {
        name: [free[name].get(axis, length) for axis, length in enumerate(values.shape)]
        for name, values in example.items()
    }
    lines = [f"input:     {name} [{', '.join(map(str, axes))}]" for name, axes in shapes.items()]
    if made_up.refusal and any(0 not in axes for axes in free.values()):
        lines += [f"           one at a time, as the model fails on more ({made_up.refusal})"]
    lines += [
        *([f"not taken: {', '.join(made_up.left_out())}"] if made_up.left_out() else []),
        *(["positions: counted from the attention mask"] if gives_positions else []),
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
        if not is_portable(tb.Architecture(others) if is_rotated else layer.architecture):
            names.append(name)
    return names


@torch.no_grad()
def _milliseconds(call: Callable[[], object]) -> float:
    return 1e3 * statistics.median(timeit.repeat(call, repeat=_TIMED_RUNS, number=1))
