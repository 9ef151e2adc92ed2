"""Quality, size and speed of whole models, beside dynamic int8 and low rank.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/whole_models.py [--write] [SECTION ...]

It takes the models that compress.py has left in build/benchmarks, and makes any that are missing.
"""

import copy
import functools
import tempfile
from pathlib import Path
from typing import Any

import tasks
import torch
from compress import input_covariances, kept_file, whitened_svd
from int8_peers import onnx_runtime_int8, pytorch_int8
from timing import DOCS, interleaved, machine, markdown, publish, published_rows, run_sections
from torch import nn

import torchbutterfly as tb

QUALITY = {"ViT-B/16": "top-1, %", "DeiT-Tiny": "top-1, %", "MiniLM": "Spearman"}


def with_bytes(model: nn.Module) -> tuple[nn.Module, int]:
    return model, sum(values.nbytes for values in model.state_dict().values())


def compressed(name: str, task: tasks.Task, batches: list[Any], keep: float) -> nn.Module:
    model, path = copy.deepcopy(task.model), kept_file(name, keep)
    if path.exists():
        return tb.load(model, path)
    tb.compress(model, keep, calibration=batches, forward=task.forward, include=task.include)
    tb.save(model, path)
    return model


@torch.no_grad()
def measure(
    name: str, task: tasks.Task, samples: int, whitening: int, timed: Any, write: bool
) -> None:
    batches = task.batches(samples)

    def quantized(model: nn.Module) -> nn.Module:
        tb.quantize(model := copy.deepcopy(model), calibration=batches[:8], forward=task.forward)
        return model

    half = compressed(name, task, batches, 0.5)
    low_rank = whitened_svd(task.model, input_covariances(task, task.batches(whitening)), 0.5)
    with tempfile.TemporaryDirectory() as folder:
        models = {
            "dense": with_bytes(task.model),
            "PyTorch int8": pytorch_int8(task.model),
            "ONNX Runtime int8": onnx_runtime_int8(task.model, timed, Path(folder)),
            "low rank, keep 0.5": with_bytes(low_rank),
            "quantize": with_bytes(quantized(task.model)),
            "keep 0.5": with_bytes(half),
            "keep 0.5, quantize": with_bytes(quantized(half)),
        }
    calls = {
        key: functools.partial(task.forward, model, timed) for key, (model, _) in models.items()
    }
    times, table = interleaved(calls, rounds=15, seconds=0.1), []
    for key, (model, size) in models.items():
        scores = task.score(model)
        cells = [
            f"{scores[0]:.1f}",
            f"{scores[1]:.3f}",
            f"{size / 1e6:.0f}",
            f"{times[key] * 1e3:.0f}",
        ]
        table.append([key, *cells, f"{times['dense'] / times[key]:.2f}×"])
        print(table[-1], flush=True)
    change = "cosine" if name == "MiniLM" else "KL"
    header = [name, QUALITY[name], change, "MB", "ms", "speed-up"]
    publish("quantize.md", name, f"{markdown(header, table)}\n\n{machine()}.", write)


def vit_base(write: bool) -> None:
    task = tasks.vit_base()
    measure("ViT-B/16", task, 1000, 64, task.batches(1)[0], write)


def deit_tiny(write: bool) -> None:
    task = tasks.deit_tiny()
    measure("DeiT-Tiny", task, 1000, 128, task.batches(1)[0], write)


def minilm(write: bool) -> None:
    ids = torch.randint(1000, 20000, (32, 32))
    tokens = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    measure("MiniLM", tasks.minilm(), 1024, 1024, tokens, write)


@torch.no_grad()
def sizes(write: bool) -> None:
    """ViT-B/16's speed alone at other sizes, from its weights with no calibration."""
    task = tasks.vit_base()
    image, models = task.batches(1)[0], {"dense": task.model}
    for keep in (0.75, 0.7, 0.5, 0.25):
        tb.compress(model := copy.deepcopy(task.model), keep)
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

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    styles = ["ks", "C0^", "C0v", "C7x", "C1D", "C3o", "C3*"]
    for axes, (name, quality) in zip(figure.subplots(1, 3), QUALITY.items(), strict=True):
        for (key, score, _, _, ms, _), style in zip(
            published_rows("quantize.md", name), styles, strict=True
        ):
            axes.plot(float(ms), float(score), style, markersize=9, label=key)
        work = "32 sentences" if name == "MiniLM" else "one photo"
        axes.set(title=name, xlabel=f"milliseconds for {work}", ylabel=quality, xlim=(0, None))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    if write:
        figure.savefig(DOCS / "figures" / "whole_models.png", dpi=100)


if __name__ == "__main__":
    run_sections(__doc__, vit_base, deit_tiny, minilm, sizes, plot)
