"""What docs/results.md compares: the models, the ways to run each, and the timed batches."""

import functools
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest import mock

import huggingface_hub
import rivals
import tasks
import torch
from torch import nn
from torch.utils import mkldnn

import torchbutterfly as tb
from torchbutterfly._cli.main import main

ROUNDING_SAMPLES = 64  # for our 8 bits alone, and for OpenVINO's
NEW_TOKENS = 64  # that one call generates
SST2_VALIDATION, SST2_TEST = slice(0, None, 2), slice(1, None, 2)  # the halves of its dev set


@dataclass(frozen=True)
class Model:
    name: str
    title: str
    make_task: Callable[[], tasks.Task]
    samples: str | Callable[[], list[str]]  # to calibrate on: a path in the test data, or texts
    validation: Callable[[], list[str]] | None = None  # the lines of a table with labels

    @functools.cached_property
    def task(self) -> tasks.Task:
        return self.make_task()


@dataclass(frozen=True)
class Job:
    """What a row is made from and opened from."""

    model: Model
    source: Path  # the files of the row's parent
    out: Path  # its own
    samples: int | None = None  # that `optimize` and `compress` take, if not their usual number


@dataclass(frozen=True)
class Row:
    """One way to run a model. `open` gets the batch that will be timed, or None for scoring."""

    name: str
    title: str
    parent: "Row | None"
    make: Callable[[Job], None] | None  # None if it runs its parent's files
    open: Callable[[Job, Any], nn.Module]
    is_scored: bool = True


def _samples_of(job: Job) -> Path:
    if isinstance(job.model.samples, str):
        folder, _, rest = job.model.samples.partition("/")
        return tasks.data_folder(folder) / rest
    return _written(job.model.samples(), job.out.with_name("samples.txt"))


def _written(lines: list[str], path: Path) -> Path:
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def command(name: str, *options: object, samples: int | None = None) -> Callable[[Job], None]:
    """Our own command, as a user would type it. What it prints is kept beside its output."""

    def make(job: Job) -> None:
        words = [name, job.source, job.out, *options]
        if name != "export":
            count = samples if name == "quantize" else job.samples or samples
            words += ["--calibration", _samples_of(job), *(["--samples", count] if count else [])]
        if name == "optimize" and job.model.validation:
            path = _written(job.model.validation(), job.out.with_name("validation.tsv"))
            words += ["--validation", path]
        print("torchbutterfly", *words, flush=True)
        with job.out.with_name("printed.txt").open("w", encoding="utf-8") as printed:
            arguments = [sys.executable, "-m", "torchbutterfly", *map(str, words)]
            subprocess.run(arguments, stdout=printed, check=True)

    return make


def _save_dense(job: Job) -> None:
    """In float32, with the files that say how its samples are prepared."""
    model = job.model.task.load()
    source = model.name_or_path
    if not Path(source).is_dir():
        source = huggingface_hub.snapshot_download(source, allow_patterns=["*.json", "*.txt"])
    shutil.copytree(source, job.out, ignore=shutil.ignore_patterns("*.safetensors", "*.bin"))
    model.save_pretrained(job.out)


def _dense(job: Job, timed: Any) -> nn.Module:
    model = job.model.task.load().eval()
    # For scoring, oneDNN gives the same answers as PyTorch's BLAS, and sooner on AMD's processors.
    return mkldnn.to_mkldnn(model) if timed is None else model


def _bfloat16(job: Job, timed: Any) -> nn.Module:
    return job.model.task.load().eval().bfloat16()


def _as_opened(job: Job, timed: Any) -> nn.Module:
    return tb.from_pretrained(job.out)


def _fused(job: Job, timed: Any) -> nn.Module:
    model, task = tb.from_pretrained(job.out), job.model.task
    tb.fuse(model, task.batches(2)[0], forward=task.forward)
    return model


def _not_fused(job: Job, timed: Any) -> nn.Module:
    model = tb.from_pretrained(job.out, shrink=False)
    tb.shrink(model, timed, forward=job.model.task.forward)
    return model


def _in_onnx_runtime(job: Job, timed: Any) -> nn.Module:
    return rivals.InOnnxRuntime(job.out / "model.onnx")


def _export_for_rivals(job: Job) -> None:
    """With its last block and its keys as their users' exporters leave them."""
    left_out = dict.fromkeys(["skip_unread_tokens", "_transpose_keys_last"], mock.DEFAULT)
    with mock.patch.multiple("torchbutterfly._export.graph", **left_out):
        main(["export", str(job.source), str(job.out)])


def _round_in_onnx_runtime(job: Job) -> None:
    job.out.mkdir()
    rivals.write_onnx_runtimes_int8(job.source / "model.onnx", job.out / "model.onnx")


def _round_in_openvino(job: Job) -> None:
    batches = job.model.task.batches(ROUNDING_SAMPLES)
    rivals.write_openvinos_int8(job.source / "model.onnx", batches, job.out / "model.xml")


def _in_openvino(job: Job, timed: Any) -> nn.Module:
    path = job.out / "model.xml"
    return rivals.InOpenVino(path) if timed is None else rivals.openvino_at_its_fastest(path, timed)


def exported(parent: Row, title: str) -> Row:
    name, title = f"{parent.name}-onnx", f"{title}, in ONNX Runtime"
    return Row(name, title, parent, command("export"), _in_onnx_runtime)


def optimized(runtime: str = "pytorch", batch_size: int = 1) -> Row:
    make = command("optimize", "--max-loss", 1, "--runtime", runtime, "--batch-size", batch_size)
    if runtime == "pytorch":
        return Row(f"optimize-{batch_size}", "**`optimize`**", DENSE, make, _as_opened)
    title = f"**`optimize --runtime onnx --batch-size {batch_size}`**"
    return Row(f"optimize-onnx-{batch_size}", title, DENSE, make, _in_onnx_runtime)


def compressed(keep: float, *options: str, samples: int | None = None) -> Row:
    name = "-".join([f"keep{keep}", *(option.strip("-") for option in options)])
    title = f"`compress {' '.join(['--keep', str(keep), *options])}`"
    return Row(
        name, title, DENSE, command("compress", "--keep", keep, *options, samples=samples), _fused
    )


def quantized(name: str, *options: str) -> Row:
    make = command("quantize", *options, samples=ROUNDING_SAMPLES)
    return Row(name, f"`{' '.join(['quantize', *options])}`", DENSE, make, _fused)


def not_fused(parent: Row) -> Row:
    return Row(f"{parent.name}-unfused", "the same, not fused", parent, None, _not_fused, False)


DENSE = Row("dense", "dense", None, _save_dense, _dense)
BFLOAT16 = Row("bfloat16", "dense, in bfloat16", DENSE, None, _bfloat16, is_scored=False)
DENSE_ONNX = replace(exported(DENSE, "dense"), make=_export_for_rivals, is_scored=False)
RIVALS = (
    Row("onnxruntime", "ONNX Runtime's int8", DENSE_ONNX, _round_in_onnx_runtime, _in_onnx_runtime),
    Row("openvino", "OpenVINO's int8", DENSE_ONNX, _round_in_openvino, _in_openvino),
)
INT8, INT8_TABLES = quantized("int8"), quantized("int8-tables", "--embeddings")

FLOWERS = Model("flowers", "Flowers", tasks.flowers, "flowers/train")
STOCK = Model("imagenet", "ImageNet ViT-B/16", tasks.vit_base, "imagenet/calibration")
DEIT = Model("deit", "DeiT-Tiny", tasks.deit_tiny, "imagenet/calibration")
MINILM = Model("minilm", "MiniLM", tasks.minilm, lambda: tasks.sts_sentences("train"))
SST2 = Model(
    "sst2",
    "SST-2",
    lambda: tasks.sst2(SST2_TEST),
    "sst-2/train.tsv",
    validation=lambda: ["sentence\tlabel", *tasks.sst2_lines("dev")[SST2_VALIDATION]],
)
DISTILGPT2 = Model("distilgpt2", "DistilGPT2", tasks.distilgpt2, "wikitext-2/valid.txt")
SMOLLM2 = Model("smollm2", "SmolLM2-135M", tasks.smollm2, "wikitext-2/valid.txt")


@dataclass(frozen=True)
class Case:
    """Rows that are timed together, on one batch: a photo, or (texts, tokens in each)."""

    section: str
    model: Model
    rows: tuple[Row, ...]
    texts: tuple[int, int] | None = None
    is_on_one_thread: bool = False

    @property
    def name(self) -> str:
        shape = "-{}x{}".format(*self.texts) if self.texts else ""
        return f"{self.section}/{self.model.name}{shape}{'-alone' * self.is_on_one_thread}"

    @property
    def title(self) -> str:
        if self.texts is None:
            return f"{self.model.title}, 1 photo"
        count, tokens = self.texts
        batch = f"{count} text{'s' * (count > 1)} of {tokens} tokens"
        return f"{self.model.title}, {batch}{', 1 thread' * self.is_on_one_thread}"

    def batch(self) -> Any:
        real = self.model.task.batches(1)[0]
        if self.texts is None:
            return real
        ids = torch.randint(1000, 20000, self.texts)
        if self.section == "generating":
            return ids
        inputs = {"attention_mask": torch.ones_like(ids), "token_type_ids": torch.zeros_like(ids)}
        return {name: inputs.get(name, ids) for name in real}

    def call(self, model: Any, batch: Any) -> object:
        if self.section != "generating":
            return self.model.task.forward(model, batch)
        lengths = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS}
        mask = torch.ones_like(batch)
        return model.generate(
            batch, attention_mask=mask, do_sample=False, pad_token_id=0, **lengths
        )


def _optimizing_texts(count: int) -> Case:
    ours = INT8, exported(INT8, "`quantize`"), optimized(), optimized("onnx", count)
    return Case("optimize", SST2, (DENSE, *RIVALS, *ours), (count, 24))


def _rounding(*ours: Row) -> tuple[Row, ...]:
    both = [row for fused in (INT8, *ours) for row in (fused, not_fused(fused))]
    return (DENSE, BFLOAT16, *RIVALS, *both)


def _halving() -> tuple[Row, ...]:
    half, portable = compressed(0.5), compressed(0.5, "--portable")
    rounded = Row("keep0.5-int8", "the same, then `quantize`", half, INT8.make, _fused)
    return (DENSE, DENSE_ONNX, *RIVALS, half, rounded, exported(portable, portable.title))


CASES = (
    Case("optimize", FLOWERS, (DENSE, *RIVALS, INT8, optimized())),
    _optimizing_texts(1),
    _optimizing_texts(32),
    Case("optimize", STOCK, (DENSE, *RIVALS, INT8, optimized())),
    Case("int8", FLOWERS, _rounding(compressed(0.15, "--int8", samples=400))),
    Case("int8", STOCK, _rounding(compressed(0.5, "--int8"))),
    Case("int8", DEIT, _rounding()),
    Case("int8", MINILM, _rounding(), (32, 32)),
    Case("int8", SST2, _rounding(), (1, 9)),
    Case("int8", SST2, _rounding(), (1, 9), is_on_one_thread=True),
    Case("compress", DEIT, _halving()),
    Case("compress", MINILM, _halving(), (32, 32)),
    Case("generating", DISTILGPT2, (DENSE, BFLOAT16, INT8_TABLES), (1, 16)),
    Case("generating", SMOLLM2, (DENSE, BFLOAT16, INT8_TABLES), (1, 16)),
)
