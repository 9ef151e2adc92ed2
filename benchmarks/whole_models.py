"""Quality, size and speed of whole models, in PyTorch and exported, beside int8.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/whole_models.py [--write] [SECTION ...]

It takes the models that compress.py has left in build/benchmarks, and makes any that are missing.
The exported sections need `pip install openvino`.
"""

import copy
import functools
import io
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import onnxruntime
import runtimes
import tasks
import torch
from compress import calibration_of, kept_model
from portable import shrunk
from timing import DOCS, interleaved, machine, markdown, publish, published_rows, run_sections
from torch import nn

import torchbutterfly as tb

QUALITY = {"ViT-B/16": "top-1, %", "DeiT-Tiny": "top-1, %", "MiniLM": "Spearman"}
# Each row's mark in the plot.
IN_PYTORCH = {
    "dense": "ks",
    "PyTorch int8": "C4v",
    "ONNX Runtime int8": "C0^",
    "quantize": "C1D",
    "keep 0.5": "C3o",
    "keep 0.5, quantize, shrink": "C3*",
}
EXPORTED = {
    "dense": "ks",
    "ONNX Runtime int8": "C0^",
    "keep 0.5": "C3o",
    "portable": "C2o",
    "portable, 8 bits": "C2*",
}


def with_bytes(model: nn.Module) -> tuple[nn.Module, int]:
    return model, sum(values.nbytes for values in model.state_dict().values())


def pytorch_int8(dense: nn.Module) -> tuple[nn.Module, int]:
    """The model and its bytes. With a scale for each output, which costs no time."""
    recipe = {nn.Linear: torch.ao.quantization.per_channel_dynamic_qconfig}
    model = torch.ao.quantization.quantize_dynamic(copy.deepcopy(dense), recipe)
    torch.save(model.state_dict(), file := io.BytesIO())
    return model, file.tell()


def onnx_runtime_int8(task: tasks.Task) -> tuple[nn.Module, int]:
    with tempfile.TemporaryDirectory() as folder:
        dense = runtimes.exported(task.model, tasks.timed_input(task), Path(folder, "dense.onnx"))
        path = runtimes.with_its_own_int8(dense, Path(folder, "int8.onnx"))
        return runtimes.InOnnxRuntime(path), path.stat().st_size


def quantized(model: nn.Module, task: tasks.Task, embeddings: bool = False) -> nn.Module:
    batches = calibration_of(task)[:8]
    model = copy.deepcopy(model)
    print(tb.quantize(model, calibration=batches, forward=task.forward, embeddings=embeddings))
    return model


def seconds_of(models: Mapping[str, nn.Module], task: tasks.Task) -> dict[str, float]:
    timed = tasks.timed_input(task)
    calls = {key: functools.partial(task.forward, model, timed) for key, model in models.items()}
    return interleaved(calls, rounds=25, seconds=0.1)


def header_of(name: str, *speeds: str) -> list[str]:
    change = "cosine" if name == "MiniLM" else "KL"
    return [name, QUALITY[name], "loss", change, "MB", "ms", *speeds]


@torch.no_grad()
def in_pytorch(name: str, task: tasks.Task, write: bool) -> None:
    half = kept_model(name, task, 0.5, portable=False)
    both = shrunk(quantized(half, task, embeddings=True), task, tasks.timed_input(task))
    ours = quantized(task.model, task, embeddings=True), half, both
    rivals = pytorch_int8(task.model), onnx_runtime_int8(task)
    sized = with_bytes(task.model), *rivals, *map(with_bytes, ours)
    models = dict(zip(IN_PYTORCH, sized, strict=True))
    times, table = seconds_of({key: model for key, (model, _) in models.items()}, task), []
    for key, (model, size) in models.items():
        ratios = (f"{times[rival] / times[key]:.2f}×" for rival in ("dense", "ONNX Runtime int8"))
        sizes = f"{size / 1e6:.0f}", f"{times[key] * 1e3:.0f}"
        table.append([key, *task.judge(model).cells(), *sizes, *ratios])
        print(table[-1], flush=True)
    header = header_of(name, "over dense", "over ONNX Runtime")
    versions = f"{machine()}, ONNX Runtime {onnxruntime.__version__}"
    publish("quantize.md", name, f"{markdown(header, table)}\n\n{versions}.", write)


def onnx_files(name: str, task: tasks.Task, folder: Path) -> dict[str, Path]:
    example = tasks.timed_input(task)
    usual, portable = (kept_model(name, task, 0.5, portable) for portable in (False, True))
    models = usual, *(shrunk(x, task, example) for x in (portable, quantized(portable, task)))
    dense, *ours = (
        runtimes.exported(model, example, folder / f"{index}.onnx")
        for index, model in enumerate((task.model, *models))
    )
    paths = dense, runtimes.with_its_own_int8(dense, folder / "int8.onnx"), *ours
    return dict(zip(EXPORTED, paths, strict=True))


@torch.no_grad()
def exported(name: str, task: tasks.Task, write: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = onnx_files(name, task, Path(folder))
        sizes = {key: path.stat().st_size for key, path in files.items()}
        others = seconds_of({k: runtimes.InOpenVino(path) for k, path in files.items()}, task)
        models: dict[str, Any] = {key: runtimes.InOnnxRuntime(path) for key, path in files.items()}
    times, table = seconds_of(models, task), []
    print(times, others, flush=True)
    for key, model in (models | {"dense": task.model}).items():
        rival = "ONNX Runtime int8" if "8" in key else "dense"
        speeds = f"{times[key] * 1e3:.1f}", f"{times[rival] / times[key]:.2f}×"
        # That export computes what the model in the quality table does.
        quality = ["-"] * 3 if key == "keep 0.5" else task.judge(model).cells()
        table.append(
            [key, *quality, f"{sizes[key] / 1e6:.0f}", *speeds, f"{others[key] * 1e3:.1f}"]
        )
        print(table[-1], flush=True)
    header = header_of(name, "speed-up", "ms in OpenVINO")
    versions = f"ONNX Runtime {onnxruntime.__version__}, OpenVINO {runtimes.openvino_version()}"
    publish("deploy.md", name, f"{markdown(header, table)}\n\n{machine()}, {versions}.", write)


def vit_base(write: bool) -> None:
    in_pytorch("ViT-B/16", tasks.vit_base(), write)


def deit_tiny(write: bool) -> None:
    in_pytorch("DeiT-Tiny", tasks.deit_tiny(), write)


def minilm(write: bool) -> None:
    in_pytorch("MiniLM", tasks.minilm(), write)


def vit_base_exported(write: bool) -> None:
    exported("ViT-B/16", tasks.vit_base(), write)


def deit_tiny_exported(write: bool) -> None:
    exported("DeiT-Tiny", tasks.deit_tiny(), write)


def minilm_exported(write: bool) -> None:
    exported("MiniLM", tasks.minilm(), write)


@torch.no_grad()
def sizes(write: bool) -> None:
    """ViT-B/16's speed alone at other sizes, from its weights with no calibration."""
    task = tasks.vit_base()
    image, models = task.batches(1)[0], {"dense": task.model}
    for keep in (0.75, 0.7, 0.5, 0.25):
        tb.compress(model := copy.deepcopy(task.model), keep, calibration=None)
        tb.quantize(rounded := copy.deepcopy(model))
        models |= {f"{keep}": model, f"{keep} rounded": rounded}
    times = interleaved({key: functools.partial(model, image) for key, model in models.items()})
    table = [
        [keep, *(f"{times['dense'] / times[key]:.2f}×" for key in (keep, f"{keep} rounded"))]
        for keep in list(models)[1::2]
    ]
    text = markdown(["keep", "float32", "after quantize"], table)
    publish("quantize.md", "sizes", f"{text}\n\n{machine()}.", write)


def plot(write: bool) -> None:
    """From the tables in the manual."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.4), layout="constrained")
    parts = (
        ("Exported, in ONNX Runtime", "deploy.md", EXPORTED),
        ("In PyTorch, on our kernel", "quantize.md", IN_PYTORCH),
    )
    for part, (title, page, styles) in zip(figure.subfigures(2), parts, strict=True):
        for axes, (name, quality) in zip(part.subplots(1, 3), QUALITY.items(), strict=True):
            scores = {method: score for _, method, score, *_ in published_rows("compress.md", name)}
            for key, own, *cells in published_rows(page, name):
                score = scores.get(f"{key}, normal", own) if own == "-" else own
                if score != "-":  # it has been timed, but not scored
                    axes.plot(float(cells[3]), float(score), styles[key], markersize=9, label=key)
            work = "32 sentences" if name == "MiniLM" else "one photo"
            axes.set(title=name, xlabel=f"milliseconds for {work}", ylabel=quality, xlim=(0, None))
            axes.grid(alpha=0.3)
        part.suptitle(title, fontweight="bold")
        part.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    if write:
        figure.savefig(DOCS / "figures" / "whole_models.png", dpi=100)


if __name__ == "__main__":
    exports = vit_base_exported, deit_tiny_exported, minilm_exported
    run_sections(__doc__, vit_base, deit_tiny, minilm, *exports, sizes, plot)
