"""Speed away from our kernel: the count that prices a chain, plain operators, and `shrink`.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/portable.py [--write] [SECTION ...]

It takes the models that other benchmarks have left in build/benchmarks, and makes any that are
missing.
"""

import copy
import functools
import tempfile
from pathlib import Path
from typing import Any

import onnxruntime
import tasks
import torch
from compress import kept_model
from runtimes import with_its_own_int8
from timing import interleaved, machine, markdown, publish, publish_row, run_sections
from torch import Tensor, nn

import torchbutterfly as tb
from torchbutterfly._compress import families
from torchbutterfly._export.runtime import Session


def _in_onnx_runtime(layer: nn.Module, rows: Tensor, path: Path) -> Any:
    options = {"input_names": ["rows"], "external_data": False, "verbose": False}
    torch.onnx.export(layer.eval(), (rows,), path, **options)
    return functools.partial(Session(path), rows=rows)


@torch.no_grad()
def work(write: bool) -> None:
    """One layer at half its weights in ONNX Runtime: the count's speed-up, and the clock's."""
    counts, table = (1, 2, 4, 8, 16), []
    for m, n in ((3072, 768), (768, 3072), (768, 768), (1536, 384), (384, 384)):
        chains = [families.low_rank(m, n, m * n // 2)]
        chains += [families.shared_bases(m, n, m * n // 2, (p, p)) for p in counts[1:]]
        layers = [nn.Linear(n, m), *(tb.ButterflyLinear(n, m, architecture=c) for c in chains)]
        rows = torch.randn(1, 197, n)
        with tempfile.TemporaryDirectory() as folder:
            calls = {
                str(i): _in_onnx_runtime(layer, rows, Path(folder, f"{i}.onnx"))
                for i, layer in enumerate(layers)
            }
            dense, *times = interleaved(calls, rounds=21).values()
        cells = [
            f"{m * n / families.standard_work(chain):.2f} / {dense / seconds:.2f}"
            + " ✓" * families.is_portable(chain)
            for chain, seconds in zip(chains, times, strict=True)
        ]
        table.append([f"{m}×{n}", *cells])
    header = ["layer", "low rank", *(f"{p} blocks" for p in counts[1:])]
    publish("deploy.md", "work", f"{markdown(header, table)}\n\n{machine()}.", write)


class _RoundedWeights(nn.Module):
    """The file rounds only the weights, and leaves the inputs to the runtime."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.scales, self.bias = layer.weight.abs().amax(1) / 127, layer.bias
        self.values = (layer.weight.T / self.scales).round().to(torch.int8).contiguous()

    def forward(self, rows: Tensor) -> Tensor:
        weights = torch.onnx.ops.symbolic(
            "DequantizeLinear",
            [self.values, self.scales],
            dtype=torch.float,
            shape=self.values.shape,
        )
        return rows @ weights + self.bias


@torch.no_grad()
def rounding(write: bool) -> None:
    """What each way of running a layer in 8 bits costs in ONNX Runtime."""
    sizes = (197, 768, 768), (197, 3072, 768), (197, 768, 3072), (1024, 384, 384), (8, 768, 768)
    table = []
    for count, m, n in sizes:
        layer, rows = nn.Linear(n, m), torch.randn(1, count, n)
        tb.quantize(ours := nn.Sequential(copy.deepcopy(layer)), calibration=[rows] * 10)
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{index}.onnx") for index in range(4)]
            calls = {
                "float": _in_onnx_runtime(layer, rows, paths[0]),
                "one scale for the batch": functools.partial(
                    Session(with_its_own_int8(*paths[:2])), rows=rows
                ),
                "weights alone": _in_onnx_runtime(_RoundedWeights(layer), rows, paths[2]),
                "each row by itself": _in_onnx_runtime(ours, rows, paths[3]),
            }
        times = interleaved(calls, rounds=21).values()
        table.append([f"{m}×{n}", str(count), *(f"{1e3 * seconds:.3f}" for seconds in times)])
    text = f"{markdown(['layer', 'rows', *calls], table)}\n\n{machine()}"
    publish("deploy.md", "rounding", f"{text}, ONNX Runtime {onnxruntime.__version__}.", write)


def _plain_multiply(layer: Any, input: Tensor, bias: Tensor | None) -> Tensor:
    return tb._matrices.ops.multiply_portable(input, layer._factors(), bias, layer.rows, layer.cols)


def in_plain_operators(model: nn.Module) -> nn.Module:
    """A copy that runs on the CPU what another device would run."""
    for layer in (model := copy.deepcopy(model)).modules():
        if isinstance(layer, tb.ButterflyLinear):
            layer.forward = functools.partial(_plain_multiply, layer, bias=layer.bias)
        elif isinstance(layer, tb.ButterflyConv2d):
            layer._multiply = functools.partial(_plain_multiply, layer)
    return model


def shrunk(model: nn.Module, task: tasks.Task, example: Any) -> nn.Module:
    tb.shrink(model := copy.deepcopy(model), example, forward=task.forward)
    return model


@torch.no_grad()
def in_pytorch(name: str, task: tasks.Task, write: bool) -> None:
    example = tasks.timed_input(task)
    inputs = {"32×32 tokens": example}
    if name != "MiniLM":
        inputs = {"1 photo": task.batches(1)[0], "8 photos": task.batches(8)[0]}
    usual, portable = (kept_model(name, task, 0.5, portable) for portable in (False, True))
    portable = shrunk(portable, task, example)
    models = {
        "dense": task.model,
        "kernel": usual,
        "kernel, shrunk": shrunk(usual, task, example),
        "kernel, portable and shrunk": portable,
        "plain": in_plain_operators(usual),
        "plain, portable and shrunk": in_plain_operators(portable),
    }
    header = ["model", "input", *list(models)[1:]]
    for label, batch in inputs.items():
        calls = {key: functools.partial(task.forward, x, batch) for key, x in models.items()}
        dense, *times = interleaved(calls, rounds=9 if "8" in label else 21).values()
        row = [name, label, *(f"{dense / seconds:.2f}×" for seconds in times)]
        publish_row("deploy.md", "in PyTorch", header, row, write)


def vit_base(write: bool) -> None:
    in_pytorch("ViT-B/16", tasks.vit_base(), write)


def deit_tiny(write: bool) -> None:
    in_pytorch("DeiT-Tiny", tasks.deit_tiny(), write)


def minilm(write: bool) -> None:
    in_pytorch("MiniLM", tasks.minilm(), write)


if __name__ == "__main__":
    run_sections(__doc__, work, rounding, vit_base, deit_tiny, minilm)
