"""Quality against size and latency for two real models, beside three baselines.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/compress.py [--write] [SECTION ...]
"""

import copy
import fnmatch
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import tasks
import torch
from timing import DOCS, interleaved, machine, markdown, publish, run_sections
from torch import Tensor, nn

import torchbutterfly as tb

SAMPLES = 1024


class Result(NamedTuple):
    method: str
    keep: float
    scores: tuple[float, ...]
    seconds: float
    model: nn.Module


def sized(blocks: int, keep: float) -> Callable[[str, nn.Linear], tb.Architecture]:
    """Monarch at that share of the weights; with one block it is low rank."""

    def architecture(_: str, layer: nn.Linear) -> tb.Architecture:
        m, n = layer.weight.shape
        rank = int(keep * m * n / (blocks * (m + n)))
        return tb.Architecture.monarch(m, n, (blocks, blocks), rank)

    return architecture


@torch.no_grad()
def input_covariances(task: tasks.Task, batches: list[Any]) -> dict[str, Tensor]:
    sums: dict[str, Tensor] = {}

    def add(name: str, _: nn.Module, inputs: tuple[Tensor]) -> None:
        rows = inputs[0].flatten(0, -2) if mask is None else inputs[0][mask]
        sums[name] = sums.get(name, 0) + rows.T @ rows

    model = copy.deepcopy(task.model)
    for name, module in model.named_modules():
        if isinstance(module, nn.Linear) and fnmatch.fnmatch(name, task.include):
            module.register_forward_pre_hook(functools.partial(add, name))
    for batch in batches:
        mask = None if isinstance(batch, Tensor) else batch["attention_mask"].bool()
        task.forward(model, batch)
    return sums


def results_for(task: tasks.Task, keeps: tuple[float, ...]) -> Iterator[Result]:
    batches = task.batches(SAMPLES)
    covariances = input_covariances(task, batches)

    def plain(blocks: int, model: nn.Module, keep: float) -> None:
        tb.compress(model, keep, include=task.include, architecture=sized(blocks, keep))

    def whitened(model: nn.Module, keep: float) -> None:
        for name, covariance in covariances.items():
            dense = model.get_submodule(name)
            chain = sized(1, keep)(name, dense)
            layer = tb.ButterflyLinear.from_linear(dense, chain, input_cov=covariance)
            model.set_submodule(name, layer)

    def calibrated(model: nn.Module, keep: float) -> None:
        tb.compress(model, keep, calibration=batches, forward=task.forward, include=task.include)

    def distilled(model: nn.Module, _keep: float) -> None:
        tb.distill(model, task.model, task.batches(None), forward=task.forward)

    methods = {
        "plain Monarch 4×4": functools.partial(plain, 4),
        "plain SVD": functools.partial(plain, 1),
        "SVD whitened by the inputs": whitened,
        "compress": calibrated,
        "compress, then one epoch of distill": distilled,
    }
    yield Result("dense", 1, task.score(task.model), 0, task.model)
    for keep in keeps:
        model = task.model
        for name, method in methods.items():
            model = copy.deepcopy(model if method is distilled else task.model)
            start = time.perf_counter()
            method(model, keep)
            seconds = time.perf_counter() - start
            result = Result(name, keep, task.score(model), seconds, model)
            print(name, keep, cell(result), flush=True)
            yield result


def cell(result: Result) -> str:
    scores = " / ".join(
        f"{score:.3f}" if score < 1.01 else f"{score:.2f}" for score in result.scores
    )
    return f"{scores} ({result.seconds:.0f} s)" if "compress" in result.method else scores


def plot(task: tasks.Task, results: list[Result], panels: Any, label: str) -> list[float]:
    """Returns each result's speed-up over the dense model."""
    batch = task.batches(tasks.BATCH)[0]
    with torch.no_grad():
        calls = {
            str(i): functools.partial(task.forward, r.model, batch) for i, r in enumerate(results)
        }
        times = list(interleaved(calls, rounds=15).values())
    for method in dict.fromkeys(result.method for result in results):
        own = [index for index, result in enumerate(results) if result.method == method]
        quality = [results[index].scores[-1] for index in own]
        panels[0].plot([results[index].keep for index in own], quality, "o-", label=method)
        panels[1].plot([times[index] * 1e3 for index in own], quality, "o-")
    panels[0].set(xlabel="share of the encoder's weights kept", ylabel=label, xscale="log")
    panels[1].set(xlabel=f"ms for a batch of {tasks.BATCH}", xlim=(0, None))
    keeps = sorted({result.keep for result in results})
    panels[0].set_xticks(keeps, list(map(str, keeps)))
    panels[0].minorticks_off()
    return [times[0] / seconds for seconds in times]


def quality(write: bool) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    cases = [
        ("MiniLM", tasks.minilm(), (0.5, 0.25), "MiniLM: cosine to the dense embedding"),
        ("ViT", tasks.fashion_vit(), (0.1, 0.05), "ViT: test accuracy, %"),
    ]
    columns: dict[str, dict[str, str]] = {}
    for (name, task, keeps, label), panels in zip(
        cases, figure.subplots(2, 2, sharey="row"), strict=True
    ):
        results = list(results_for(task, keeps))
        for result, speedup in zip(results, plot(task, results, panels, label), strict=True):
            for keep in keeps if result.keep == 1 else (result.keep,):
                column = columns.setdefault(f"{name}, keep {keep}", {})
                column[result.method] = cell(result)
                if result.method.endswith("distill"):
                    column["speed-up of the whole model"] = f"{speedup:.1f}×"
    rows = [
        [row, *(column[row] for column in columns.values())] for row in next(iter(columns.values()))
    ]
    publish(
        "compress.md", "quality", f"{markdown(['method', *columns], rows)}\n\n{machine()}.", write
    )
    if write:
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3
        )
        figure.savefig(DOCS / "figures" / "compress.png", dpi=100)


def cost(write: bool) -> None:
    """With random weights and images, since only the time is of interest."""
    from transformers import ViTConfig, ViTForImageClassification

    dense, rows = ViTForImageClassification(ViTConfig(num_labels=1000)).eval(), []
    for label, images in (("none", None), ("256 images", torch.randn(256, 3, 224, 224).split(8))):
        model, start = copy.deepcopy(dense), time.perf_counter()
        tb.compress(model, 0.25, calibration=images)
        seconds = time.perf_counter() - start
        with torch.no_grad():
            x = torch.randn(1, 3, 224, 224)
            times = interleaved(
                {"dense": functools.partial(dense, x), "small": functools.partial(model, x)}
            )
        rows.append([label, f"{seconds:.0f} s", f"{times['dense'] / times['small']:.1f}×"])
    header = ["calibration of a ViT-B/16, keep 0.25", "time to compress", "speed-up at batch 1"]
    publish("compress.md", "cost", markdown(header, rows), write)


if __name__ == "__main__":
    run_sections(__doc__, quality, cost)
