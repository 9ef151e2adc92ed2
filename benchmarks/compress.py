"""The quality and cost of `compress` on four real models, beside whitened SVD at the same size.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/compress.py [--write] [SECTION ...]
"""

import copy
import fnmatch
import functools
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import tasks
import torch
from timing import DOCS, publish_row, run_sections
from torch import Tensor, nn

import torchbutterfly as tb

HEADER = ["model", "keep", "dense", "whitened SVD", "compress", "speed-up", "time", "passes"]
# Takes the share to keep. Returns the compressed model, and its report as a dict.
Compressor = Callable[[float], tuple[nn.Module, dict[str, Any]]]


def kept_file(name: str, keep: float) -> Path:
    """Where a compressed model waits for whole_models.py."""
    folder = DOCS.parent / "build" / "benchmarks"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{name.replace('/', '-')}-{keep}.safetensors"


def weight_of(layer: nn.Module) -> Tensor:
    """As (out, in), which GPT-2's layers are not."""
    return layer.weight if isinstance(layer, nn.Linear) else layer.weight.T


@torch.no_grad()
def input_covariances(task: tasks.Task, batches: list[Any]) -> dict[str, Tensor]:
    sums: dict[str, Tensor] = {}

    def add(name: str, _: nn.Module, inputs: tuple[Tensor]) -> None:
        rows = inputs[0].flatten(0, -2) if mask is None else inputs[0][mask]
        sums[name] = sums.get(name, 0) + rows.T @ rows

    model = copy.deepcopy(task.model)
    for name, module in model.named_modules():
        if type(module).__name__ in ("Linear", "Conv1D") and fnmatch.fnmatch(name, task.include):
            module.register_forward_pre_hook(functools.partial(add, name))
    for batch in batches:
        mask = None if isinstance(batch, Tensor) else batch["attention_mask"].bool()
        task.forward(model, batch)
    return sums


def whitened_svd(dense: nn.Module, covariances: dict[str, Tensor], keep: float) -> nn.Module:
    """Each layer at the same share of its weights, and of the best rank for its inputs."""
    model = copy.deepcopy(dense)
    for name, covariance in covariances.items():
        layer = model.get_submodule(name)
        m, n = weight_of(layer).shape
        chain = tb.Architecture.low_rank(m, n, int(keep * m * n / (m + n)))
        matrix = tb.factorize(weight_of(layer), chain, input_cov=covariance)
        model.set_submodule(name, tb.ButterflyLinear.from_matrix(matrix, layer.bias))
    return model


@torch.no_grad()
def seconds_of_a_pass(task: tasks.Task, batches: list[Any]) -> float:
    """Of the dense model over the batches, from every tenth of them."""
    task.forward(task.model, batches[0])
    some, start = batches[::10], time.perf_counter()
    for batch in some:
        task.forward(task.model, batch)
    return (time.perf_counter() - start) * len(batches) / len(some)


def measure(
    name: str,
    task: tasks.Task,
    samples: int,
    keeps: Sequence[float],
    write: bool,
    *,
    whitening_samples: int | None = None,
    compressor: Compressor | None = None,
) -> None:
    batches = task.batches(samples)

    def in_python(keep: float) -> tuple[nn.Module, dict[str, Any]]:
        model = copy.deepcopy(task.model)
        options = {"calibration": batches, "forward": task.forward, "include": task.include}
        print(report := tb.compress(model, keep, **options), flush=True)
        return model, report.to_dict()

    def scored(model: nn.Module) -> str:
        first, *others = task.score(model)
        print(cell := " / ".join([f"{first:.2f}", *(f"{x:.3f}" for x in others)]), flush=True)
        return cell

    results, one_pass = [], seconds_of_a_pass(task, batches)
    for keep in keeps:
        start = time.perf_counter()
        model, report = (compressor or in_python)(keep)
        seconds = time.perf_counter() - start
        costs = [f"{report['speedup']:.2f}×", f"{seconds:.0f} s", f"{seconds / one_pass:.1f}"]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(*costs, f"(this process has peaked at {peak / 2**20:.1f} GiB)", flush=True)
        results.append([scored(model), *costs])
        tb.save(model, kept_file(name, keep))
    covariances = input_covariances(task, task.batches(whitening_samples or samples))
    for keep, cells in zip(keeps, results, strict=True):
        baselines = map(scored, (task.model, whitened_svd(task.model, covariances, keep)))
        publish_row("compress.md", "quality", HEADER, [name, str(keep), *baselines, *cells], write)


def vit_base(write: bool) -> None:
    """By the command, in a process of its own, which shows its peak memory too."""

    def by_command(keep: float) -> tuple[nn.Module, dict[str, Any]]:
        photos = tasks.data_folder("imagenet") / "calibration"
        command = ["compress", tasks.VIT_BASE, out, "--keep", keep, "--calibration", photos]
        subprocess.run([sys.executable, "-m", "torchbutterfly", *map(str, command)], check=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        print(f"peak memory, with the model and the photos: {peak / 2**20:.1f} GiB", flush=True)
        return tb.from_pretrained(out), json.loads((out / "report.json").read_text())

    with tempfile.TemporaryDirectory() as folder:
        out, task = Path(folder, "small"), tasks.vit_base()
        measure("ViT-B/16", task, 1000, [0.5], write, whitening_samples=64, compressor=by_command)


def deit_tiny(write: bool) -> None:
    measure("DeiT-Tiny", tasks.deit_tiny(), 1000, [0.5, 0.7], write, whitening_samples=128)


def minilm(write: bool) -> None:
    measure("MiniLM", tasks.minilm(), 1024, [0.5, 0.25], write)


def distilgpt2(write: bool) -> None:
    measure("DistilGPT2", tasks.distilgpt2(), 128, [0.75], write)


if __name__ == "__main__":
    run_sections(__doc__, vit_base, deit_tiny, minilm, distilgpt2)
