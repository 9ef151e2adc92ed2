"""Fine-tuning a compressed ViT on a new task: what a step costs, and which order is better.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/finetuning.py [--write] [SECTION ...]

It takes the models that compress.py has left in build/benchmarks, and makes any that are missing.
"""

import copy
import multiprocessing
import re
from collections.abc import Callable
from pathlib import Path

import tasks
import torch
from compress import kept_file, kept_model
from timing import interleaved, machine, markdown, publish, run_sections
from torch import Tensor, nn

import torchbutterfly as tb

BATCH, RATE, TRAINING_IMAGES = 16, 2e-4, 2048


def _stepper(model: nn.Module) -> Callable[[], None]:
    optimizer = torch.optim.AdamW(tb.param_groups(model.train(), RATE), fused=True)
    images, labels = torch.randn(8, 3, 224, 224), torch.arange(8)

    def step() -> None:
        model(images, labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def _vit_base(compressed: Path | None, is_checkpointed: bool) -> nn.Module:
    model = tasks.vit_base().model
    if compressed is not None:
        tb.load(model, compressed)
        tb.shrink(model, torch.randn(1, 3, 224, 224))
    if is_checkpointed:
        model.gradient_checkpointing_enable()
    return model


def _peak_bytes(compressed: Path | None, is_checkpointed: bool) -> int:
    """Of a whole process, over two steps. Only Linux can forget the peak of loading."""
    step = _stepper(_vit_base(compressed, is_checkpointed))
    Path("/proc/self/clear_refs").write_text("5")
    step()
    step()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def step(write: bool) -> None:
    files: dict[str, Path | None] = {"dense": None}
    for name, portable in (("keep 0.5, shrunk", False), ("portable and shrunk", True)):
        kept_model("ViT-B/16", tasks.vit_base(), 0.5, portable)
        files[name] = kept_file("ViT-B/16", 0.5, portable)
    rows = {name: (file, False) for name, file in files.items()}
    rows |= {f"{name}, checkpointed": (file, True) for name, file in files.items()}
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = dict(zip(rows, pool.starmap(_peak_bytes, rows.values(), 1), strict=True))
    times = interleaved({name: _stepper(_vit_base(*x)) for name, x in rows.items()}, rounds=5)
    table = [
        [
            name,
            f"{times[name]:.2f}",
            f"{times['dense'] / times[name]:.2f}×",
            f"{peaks[name] / 2**30:.2f}",
            f"{peaks[name] / peaks['dense']:.2f}",
        ]
        for name in rows
    ]
    header = ["ViT-B/16", "seconds a step", "speed-up", "peak GiB", "share"]
    publish("training.md", "step", f"{markdown(header, table)}\n\n{machine()}.", write)


def _as_photos(images: Tensor) -> Tensor:
    return nn.functional.interpolate(images, 224, mode="bilinear").expand(-1, 3, -1, -1)


def _finetuned(model: nn.Module, images: Tensor, labels: Tensor) -> nn.Module:
    """For one pass, with a new head."""
    torch.manual_seed(0)
    model = copy.deepcopy(model).train()
    model.classifier = nn.Linear(model.config.hidden_size, 10)
    optimizer, steps = (
        torch.optim.AdamW(tb.param_groups(model, RATE, weight_decay=0.05)),
        len(labels) // BATCH,
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(10 * (step + 1), steps - step) / steps
    )
    for part, answers in zip(images.split(BATCH), labels.split(BATCH), strict=True):
        nn.functional.cross_entropy(model(_as_photos(part)).logits, answers).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    return model.eval()


def order(write: bool) -> None:
    task = tasks.deit_tiny()
    images, labels = (values[:TRAINING_IMAGES] for values in tasks.fashion_mnist("train"))
    dense = _finetuned(task.model, images, labels)
    before = _finetuned(kept_model("DeiT-Tiny", task, 0.5, portable=False), images, labels)
    after, batches = copy.deepcopy(dense), list(map(_as_photos, images[:256].split(BATCH)))
    tb.compress(after, 0.5, calibration=batches, include=task.include)
    models = {
        "fine-tune alone": dense,
        "compress, then fine-tune": before,
        "fine-tune, then compress": after,
    }
    test, answers = tasks.fashion_mnist("t10k")
    with torch.no_grad():
        logs = {
            name: torch.cat([model(_as_photos(x)).logits for x in test.split(8)]).log_softmax(1)
            for name, model in models.items()
        }
    table = [
        [name, *tasks.classified(x, logs["fine-tune alone"], answers).cells()[:2]]
        for name, x in logs.items()
    ]
    text = markdown(["DeiT-Tiny", "accuracy, %", "loss"], table)
    publish("training.md", "order", f"{text}\n\n{machine()}.", write)


if __name__ == "__main__":
    run_sections(__doc__, step, order)
