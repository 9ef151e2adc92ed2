"""The quality and cost of `compress` on real models, beside simpler ways to the same size.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/compress.py [--write] [SECTION ...]
"""

import copy
import fnmatch
import functools
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import tasks
import torch
from timing import DOCS, publish_row, run_sections
from torch import Tensor, nn

import torchbutterfly as tb
from torchbutterfly._compress.allocate import fronts

HEADER = ["model", "method", "score", "loss", "KL or cosine", "time", "passes"]
# A run of hours stands alone, so that it need not be made again on the other rows' machine.
OWN_TABLES = {("ViT-B/16", "keep 0.5, thorough"): "ViT-B/16, thorough"}
KEPT = DOCS.parent / "build" / "benchmarks"


def kept_file(name: str, keep: float, portable: bool = False) -> Path:
    """Where a compressed model waits for the other benchmarks."""
    KEPT.mkdir(parents=True, exist_ok=True)
    return KEPT / f"{name.replace('/', '-')}-{keep}{'-portable' * portable}.safetensors"


def cache_of(name: str) -> Path:
    return KEPT / f"{name.replace('/', '-')}-cache"


def calibration_of(task: tasks.Task) -> list[Any]:
    if task.model.main_input_name == "pixel_values":
        return task.batches(1000)
    return task.batches(128 if task.model.can_generate() else 1024)


def options_of(name: str, task: tasks.Task) -> dict[str, Any]:
    include = None if name == "ViT-B/16" else task.include  # that one as the command does it
    return {"calibration": calibration_of(task), "forward": task.forward, "include": include}


def kept_model(name: str, task: tasks.Task, keep: float, portable: bool) -> nn.Module:
    """From its file, which is made if it is missing."""
    model, path = copy.deepcopy(task.model), kept_file(name, keep, portable)
    if path.exists():
        return tb.load(model, path)
    tb.compress(model, keep, portable=portable, cache=cache_of(name), **options_of(name, task))
    tb.save(model, path)
    return model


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
    """Of the dense model over the batches, from as many of them as half a minute allows."""
    task.forward(task.model, batches[0])
    start, done = time.perf_counter(), 0
    while (seconds := time.perf_counter() - start) < 30:
        task.forward(task.model, batches[done % len(batches)])
        done += 1
    return seconds * len(batches) / done


def record(name: str, method: str, found: tasks.Judgement, costs: list[str], write: bool) -> None:
    table = OWN_TABLES.get((name, method), name)
    publish_row("compress.md", table, HEADER, [name, method, *found.cells(), *costs], write)


def costs_of(seconds: float, task: tasks.Task) -> list[str]:
    passes = seconds / seconds_of_a_pass(task, calibration_of(task))
    return [f"{seconds:.0f} s", f"{passes:.1f}"]


def by_compress(
    name: str, task: tasks.Task, keep: float, write: bool, effort: str = "normal"
) -> None:
    """From an empty cache, which it leaves full."""
    model, options = copy.deepcopy(task.model), options_of(name, task)
    shutil.rmtree(cache_of(name), ignore_errors=True)
    start = time.perf_counter()
    print(tb.compress(model, keep, effort=effort, cache=cache_of(name), **options), flush=True)
    costs = costs_of(time.perf_counter() - start, task)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"this process has peaked at {peak / 2**20:.1f} GiB", flush=True)
    if effort == "normal":
        tb.save(model, kept_file(name, keep))
    record(name, f"keep {keep}, {effort}", task.judge(model), costs, write)


def by_whitening(name: str, task: tasks.Task, keep: float, samples: int, write: bool) -> None:
    model = whitened_svd(task.model, input_covariances(task, task.batches(samples)), keep)
    record(name, "dense", task.judge(task.model), ["-", "-"], write)
    record(name, f"keep {keep}, whitened SVD", task.judge(model), ["-", "-"], write)


def by_dropping_channels(name: str, task: tasks.Task, keep: float, write: bool) -> None:
    """`compress`, with no chains on offer: a layer's last option is to stay one block."""
    model, offered = copy.deepcopy(task.model), fronts._layer_options
    with mock.patch.object(fronts, "_layer_options", lambda *given: offered(*given)[-1:]):
        tb.compress(model, keep, cache=cache_of(name), **options_of(name, task))
    record(name, f"keep {keep}, dropping channels alone", task.judge(model), ["-", "-"], write)


def vit_base(write: bool) -> None:
    """By the command, in a process of its own, which shows its peak memory too."""
    task, photos = tasks.vit_base(), tasks.data_folder("imagenet") / "calibration"
    by_whitening("ViT-B/16", task, 0.5, 64, write)
    with tempfile.TemporaryDirectory() as folder:
        out, start = Path(folder, "small"), time.perf_counter()
        command = ["compress", tasks.VIT_BASE, out, "--keep", 0.5, "--calibration", photos]
        subprocess.run([sys.executable, "-m", "torchbutterfly", *map(str, command)], check=True)
        costs = costs_of(time.perf_counter() - start, task)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        print(f"peak memory, with the model and the photos: {peak / 2**20:.1f} GiB", flush=True)
        tb.save(model := tb.from_pretrained(out), kept_file("ViT-B/16", 0.5))
        record("ViT-B/16", "keep 0.5, normal", task.judge(model), costs, write)


def vit_base_quick(write: bool) -> None:
    by_compress("ViT-B/16", tasks.vit_base(), 0.5, write, "quick")


def vit_base_thorough(write: bool) -> None:
    by_compress("ViT-B/16", tasks.vit_base(), 0.5, write, "thorough")


def deit_tiny(write: bool) -> None:
    name, task = "DeiT-Tiny", tasks.deit_tiny()
    by_whitening(name, task, 0.5, 128, write)
    for effort in ("quick", "thorough", "normal"):
        by_compress(name, task, 0.5, write, effort)
    by_dropping_channels(name, task, 0.5, write)
    by_compress(name, task, 0.7, write)


def minilm(write: bool) -> None:
    by_whitening("MiniLM", task := tasks.minilm(), 0.5, 1024, write)
    by_compress("MiniLM", task, 0.5, write, "thorough")
    for keep in (0.5, 0.25):
        by_compress("MiniLM", task, keep, write)


def distilgpt2(write: bool) -> None:
    by_whitening("DistilGPT2", task := tasks.distilgpt2(), 0.75, 128, write)
    by_compress("DistilGPT2", task, 0.75, write)


def smollm2(write: bool) -> None:
    task = tasks.smollm2()
    record("SmolLM2-135M", "dense", task.judge(task.model), ["-", "-"], write)
    by_compress("SmolLM2-135M", task, 0.75, write)


if __name__ == "__main__":
    vits = vit_base, vit_base_quick, vit_base_thorough, deit_tiny
    run_sections(__doc__, *vits, minilm, distilgpt2, smollm2)
