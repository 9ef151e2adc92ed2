"""Fused models beside the int8 of ONNX Runtime and of OpenVINO, and beside dense bfloat16.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/fused.py [--write] [SECTION ...]

It needs `pip install openvino nncf`. It takes compressed models from build/benchmarks, and makes
any that are missing.
"""

import copy
import functools
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import onnxruntime
import runtimes
import tasks
import torch
from compress import kept_file
from portable import shrunk
from timing import interleaved, machine, markdown, publish, publish_row, run_sections
from torch import Tensor, nn

import torchbutterfly as tb

PAGE = "fuse.md"
PHOTOS = 400  # that compress is calibrated on
Calls = dict[str, Callable[[], object]]


def compressed(name: str, task: tasks.Task, keep: float) -> nn.Module:
    model, path = copy.deepcopy(task.model), kept_file(f"{name}-{PHOTOS}", keep)
    if not path.exists():
        tb.compress(model, keep, calibration=task.batches(PHOTOS), forward=task.forward)
        tb.save(model, path)
        return model
    return tb.load(model, path)


def quantized(model: nn.Module, task: tasks.Task) -> nn.Module:
    tb.quantize(model := copy.deepcopy(model), calibration=task.batches(64), forward=task.forward)
    return model


def plain_and_fused(model: nn.Module, task: tasks.Task, timed: Any) -> dict[str, nn.Module]:
    tb.fuse(fused := copy.deepcopy(model), timed, forward=task.forward)
    return {"unfused": shrunk(model, task, timed), "fused": fused}


def rivals(task: tasks.Task, timed: Any) -> dict[str, nn.Module]:
    """OpenVINO gets the timed shape, and either precision for what it leaves in floats."""
    with tempfile.TemporaryDirectory() as folder:
        dense = runtimes.exported(task.model, timed, Path(folder, "dense.onnx"))
        dynamic = runtimes.with_its_own_int8(dense, Path(folder, "int8.onnx"))
        static = runtimes.with_openvinos_int8(dense, timed)
        return {"ONNX Runtime": runtimes.InOnnxRuntime(dynamic)} | {
            f"OpenVINO {floats}": runtimes.InOpenVino(static, floats) for floats in ("f32", "bf16")
        }


def calls_of(models: Mapping[str, nn.Module], task: tasks.Task, timed: Any) -> Calls:
    return {key: functools.partial(task.forward, model, timed) for key, model in models.items()}


def in_bfloat16(task: tasks.Task, timed: Any) -> Calls:
    if not torch.cpu.get_capabilities().get("avx512_bf16"):
        return {}
    given = timed.bfloat16() if isinstance(timed, Tensor) else timed
    return calls_of({"bfloat16": copy.deepcopy(task.model).bfloat16()}, task, given)


@torch.no_grad()
def speed(
    name: str, task: tasks.Task, ours: Mapping[str, nn.Module], timed: Any, write: bool
) -> None:
    """One row for each of our models."""
    calls = calls_of({"dense": task.model} | rivals(task, timed), task, timed)
    calls |= in_bfloat16(task, timed)
    for method, model in ours.items():
        both = calls_of(plain_and_fused(model, task, timed), task, timed)
        calls |= {f"{method} {key}": call for key, call in both.items()}
    times = interleaved(calls, rounds=11, seconds=0.25)
    times["OpenVINO"] = min(times["OpenVINO f32"], times["OpenVINO bf16"])
    others = ["dense", "bfloat16", "ONNX Runtime", "OpenVINO"]
    for method in ours:
        keys = [*others, f"{method} unfused", f"{method} fused"]
        cells = [f"{times[key] * 1e3:.1f}" if key in times else "-" for key in keys]
        gain = min(times["ONNX Runtime"], times["OpenVINO"]) / times[keys[-1]]
        header = ["model", "steps", *others, "unfused", "fused", "over the faster int8"]
        section = f"speed on {torch.get_num_threads()}"
        publish_row(PAGE, section, header, [name, method, *cells, f"**{gain:.2f}×**"], write)
    versions = f"ONNX Runtime {onnxruntime.__version__} and OpenVINO {runtimes.openvino_version()}"
    publish(PAGE, "rivals", f"They are {versions}.", write)


def flowers(write: bool) -> None:
    task = tasks.flowers()
    ours = {"keep 0.15, quantize": quantized(compressed("Flowers", task, 0.15), task)}
    speed("Flowers ViT-B/16, one photo", task, ours, tasks.timed_input(task), write)


def vit_base(write: bool) -> None:
    task = tasks.vit_base()
    models = {"quantize": task.model, "keep 0.5, quantize": compressed("ViT-B/16", task, 0.5)}
    ours = {method: quantized(model, task) for method, model in models.items()}
    speed("ViT-B/16, one photo", task, ours, tasks.timed_input(task), write)


def quantize_alone(name: str, task: tasks.Task, timed: Any, write: bool) -> None:
    speed(name, task, {"quantize": quantized(task.model, task)}, timed, write)


def deit_tiny(write: bool) -> None:
    task = tasks.deit_tiny()
    quantize_alone("DeiT-Tiny, one photo", task, tasks.timed_input(task), write)


def minilm(write: bool) -> None:
    task = tasks.minilm()
    quantize_alone("MiniLM, 32 × 32 tokens", task, tasks.timed_input(task), write)


def one_text(write: bool) -> None:
    task, threads = tasks.sst2(), torch.get_num_threads()
    ids = torch.randint(1000, 20000, (1, 9))
    timed = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    model = quantized(task.model, task)
    for count in dict.fromkeys((1, threads)):
        torch.set_num_threads(count)
        speed("SST-2 DistilBERT, 9 tokens", task, {"quantize": model}, timed, write)


@torch.no_grad()
def in_floats(write: bool) -> None:
    """What fusing alone gains, with no rounding."""
    photo, text, rows = tasks.flowers(), tasks.sst2(), []
    cases = [
        ("Flowers ViT-B/16, one photo", photo, photo.model, tasks.timed_input(photo)),
        (
            "the same at keep 0.15",
            photo,
            compressed("Flowers", photo, 0.15),
            tasks.timed_input(photo),
        ),
    ]
    for count, length in ((1, 9), (32, 32), (1, 512)):
        timed = {"input_ids": torch.randint(1000, 20000, (count, length))}
        cases.append((f"DistilBERT, {count} × {length} tokens", text, text.model, timed))
    for name, task, model, timed in cases:
        times = interleaved(calls_of(plain_and_fused(model, task, timed), task, timed))
        gain = times["unfused"] / times["fused"]
        rows.append([name, *(f"{x * 1e3:.1f}" for x in times.values()), f"{gain:.2f}×"])
    table = markdown(["model, in float32", "unfused", "fused", "gain"], rows)
    publish(PAGE, "floats", f"{table}\n\n{machine()}.", write)


def scores(write: bool) -> None:
    photos, texts, rows = tasks.flowers(), tasks.sst2(), []
    for name, task, model in (
        ("Flowers, keep 0.15, quantize", photos, compressed("Flowers", photos, 0.15)),
        ("SST-2, quantize", texts, texts.model),
    ):
        models = plain_and_fused(quantized(model, task), task, task.batches(2)[0])
        rows += [[name, key, *task.judge(each).cells()] for key, each in models.items()]
    publish(PAGE, "scores", markdown(["model", "run", "top-1, %", "loss", "KL"], rows), write)


if __name__ == "__main__":
    run_sections(__doc__, flowers, vit_base, deit_tiny, minilm, one_text, in_floats, scores)
