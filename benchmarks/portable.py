"""Single layers in ONNX Runtime: the count that prices a portable chain, and 8 bits.

python benchmarks/portable.py [--write] [SECTION ...]
"""

import copy
import functools
import tempfile
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from rivals import InOnnxRuntime, write_onnx_runtimes_int8
from timing import interleaved, machine, markdown, publish, run_sections
from torch import Tensor, nn

import torchbutterfly as tb
from torchbutterfly._compress import families


def _in_onnx_runtime(layer: nn.Module, rows: Tensor, path: Path) -> Any:
    options = {"input_names": ["rows"], "external_data": False, "verbose": False}
    torch.onnx.export(layer.eval(), (rows,), path, **options)
    return functools.partial(InOnnxRuntime(path), rows=rows)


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
    publish("performance.md", "work", f"{markdown(header, table)}\n\n{machine()}.", write)


@torch.no_grad()
def rounding(write: bool) -> None:
    """What it costs in ONNX Runtime to round each row by itself."""
    sizes = (197, 768, 768), (197, 3072, 768), (197, 768, 3072), (1024, 384, 384), (8, 768, 768)
    table = []
    for count, m, n in sizes:
        layer, rows = nn.Linear(n, m), torch.randn(1, count, n)
        tb.quantize(ours := nn.Sequential(copy.deepcopy(layer)), calibration=[rows] * 10)
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{index}.onnx") for index in range(3)]
            calls = {"float": _in_onnx_runtime(layer, rows, paths[0])}
            write_onnx_runtimes_int8(*paths[:2])
            calls["one scale for the batch"] = functools.partial(InOnnxRuntime(paths[1]), rows=rows)
            calls["each row by itself"] = _in_onnx_runtime(ours, rows, paths[2])
        times = interleaved(calls, rounds=21).values()
        table.append([f"{m}×{n}", str(count), *(f"{1e3 * seconds:.3f}" for seconds in times)])
    text = f"{markdown(['layer', 'rows', *calls], table)}\n\n{machine()}"
    publish("performance.md", "rounding", f"{text}, ONNX Runtime {onnxruntime.__version__}.", write)


if __name__ == "__main__":
    run_sections(__doc__, work, rounding)
