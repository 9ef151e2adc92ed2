"""Butterfly beside dense models, trained from scratch for the same time on one core.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/from_scratch.py [--write]

It takes five core-hours. Finished runs are kept in build/benchmarks, so it can be interrupted.
"""

import json
import statistics
import sys

import tasks
import torch
import transformers
from timing import DOCS, KEPT, markdown, processor, publish, run_sections
from torch import Tensor, nn

import torchbutterfly as tb

sys.path.append(str(DOCS.parent / "examples"))
from train_language_model import Job, text_job, train

# For a task and its minutes, the width and the rate of the dense model, then of the butterfly one.
# Each side's are the best by its validation loss, with widths from 16 to 384 and rates that double.
SETTINGS = {
    ("text", 1): ((32, 8e-3), (64, 4e-3)),
    ("text", 5): ((64, 8e-3), (64, 4e-3)),
    ("text", 20): ((96, 4e-3), (128, 4e-3)),
    ("images", 1): ((32, 8e-3), (48, 2e-3)),
    ("images", 5): ((48, 8e-3), (96, 2e-3)),
    ("images", 20): ((128, 4e-3), (256, 1e-3)),
}


def text() -> Job:
    """WikiText-2 (Merity et al., 2016). Its validation split is what the model trains on."""
    folder = tasks.data_folder("wikitext-2")
    return text_job(folder / "valid.txt", folder / "test.txt")


def images() -> Job:
    """A ViT of three blocks and 16 patches, on Fashion-MNIST."""
    pixels, labels = tasks.fashion_mnist("train")
    held = {"validation": (pixels[-5000:], labels[-5000:]), "test": tasks.fashion_mnist("t10k")}

    def build(width: int) -> nn.Module:
        sizes = {"hidden_size": width, "intermediate_size": 4 * width, "num_labels": 10}
        shape = {"num_hidden_layers": 3, "num_attention_heads": width // 16}
        config = transformers.ViTConfig(
            image_size=28, patch_size=7, num_channels=1, **sizes, **shape
        )
        return transformers.ViTForImageClassification(config)

    def batch_loss(model: nn.Module) -> Tensor:
        drawn = torch.randint(len(labels) - 5000, (64,))
        return model(pixels[drawn], labels=labels[drawn]).loss

    def loss(model: nn.Module, split: str) -> float:
        logits = torch.cat([model(part).logits for part in held[split][0].split(100)])
        return float(nn.functional.cross_entropy(logits, held[split][1]))

    return Job("cross-entropy", build, batch_loss, loss)


def loss_after(task: str, minutes: int, layers: str, width: int, lr: float, seed: int) -> float:
    path = KEPT / "from_scratch" / f"{task}-{minutes}-{layers}-{width}-{lr}-{seed}.json"
    if not path.exists():
        torch.manual_seed(seed)
        job = text() if task == "text" else images()
        model = job.build(width)
        if layers == "butterfly":
            tb.convert(model, keep=0.25)
        train(model, job, lr, 60 * minutes)
        path.parent.mkdir(parents=True, exist_ok=True)
        with torch.no_grad():
            path.write_text(json.dumps(job.loss(model, "test")))
    return json.loads(path.read_text())


def table(write: bool) -> None:
    torch.set_num_threads(1)
    rows = []
    for (task, minutes), sides in SETTINGS.items():
        cells = []
        for layers, (width, lr) in zip(("dense", "butterfly"), sides, strict=True):
            losses = [loss_after(task, minutes, layers, width, lr, seed) for seed in (1, 2, 3)]
            spread = f"{min(losses):.3f} to {max(losses):.3f}"
            cells += [str(width), f"{statistics.mean(losses):.3f} ({spread})"]
        rows.append([task, str(minutes), *cells, processor()])
    header = ["task", "minutes", "dense: width", "loss", "butterfly: width", "loss", "CPU"]
    publish("training.md", "from scratch", markdown(header, rows), write)


if __name__ == "__main__":
    run_sections(__doc__, table)
