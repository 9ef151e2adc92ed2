"""Trains a dense and a butterfly language model from scratch, each for the same time on one core.

The defaults are the best for a minute on WikiText-2: see docs/training.md.
"""

import argparse
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import transformers
from torch import Tensor, nn

import torchbutterfly as tb

_WINDOW, _WARM_UP, _WEIGHT_DECAY = 128, 0.1, 0.1


class Job(NamedTuple):
    unit: str
    build: Callable[[int], nn.Module]  # of that width
    batch_loss: Callable[[nn.Module], Tensor]  # on training samples, drawn at random
    loss: Callable[[nn.Module, str], float]  # on "validation", which makes all choices, or "test"


def text_job(training: Path, testing: Path) -> Job:
    """A Llama of three blocks, which predicts bytes."""
    own, test = (torch.tensor(list(path.read_bytes())) for path in (training, testing))
    if min(len(own) // 20, len(test)) <= _WINDOW:
        raise SystemExit("the texts are too short: give some hundreds of kilobytes")
    train, validation = own.tensor_split([len(own) * 19 // 20])

    def build(width: int) -> nn.Module:
        sizes = {"hidden_size": width, "intermediate_size": 4 * width, "vocab_size": 256}
        shape = {"num_hidden_layers": 3, "num_attention_heads": width // 16, "use_cache": False}
        return transformers.LlamaForCausalLM(transformers.LlamaConfig(**sizes, **shape))

    def bits(model: nn.Module, windows: Tensor) -> Tensor:
        logits = model(windows[:, :-1]).logits
        return nn.functional.cross_entropy(
            logits.flatten(0, 1), windows[:, 1:].flatten()
        ) / math.log(2)

    def batch_loss(model: nn.Module) -> Tensor:
        windows = train.unfold(0, _WINDOW + 1, 1)
        return bits(model, windows[torch.randint(len(windows), (8,))])

    def loss(model: nn.Module, split: str) -> float:
        windows = (test if split == "test" else validation).unfold(0, _WINDOW + 1, _WINDOW)
        return sum(float(bits(model, x)) * len(x) for x in windows.split(16)) / len(windows)

    return Job("bits a byte", build, batch_loss, loss)


def train(model: nn.Module, job: Job, lr: float, seconds: float) -> list[float]:
    """For that much processor time, over which the rate rises and falls. Gives each step's loss."""
    groups = tb.param_groups(model, lr, weight_decay=_WEIGHT_DECAY)
    optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), fused=True)
    rates, start, losses = [group["lr"] for group in groups], time.process_time(), []
    model.train()
    while (done := (time.process_time() - start) / seconds) < 1:
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP))
        optimizer.zero_grad()
        (loss := job.batch_loss(model)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1, foreach=True)
        optimizer.step()
        losses.append(loss.item())
    model.eval()
    return losses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("training", type=Path, help="a text file")
    parser.add_argument("test", type=Path, help="another")
    parser.add_argument("--seconds", type=float, default=60, help="for each model (%(default)s)")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    job = text_job(arguments.training, arguments.test)
    for name, width, lr in (("dense", 32, 8e-3), ("butterfly", 64, 4e-3)):
        torch.manual_seed(1)
        model = job.build(width)
        if name == "butterfly":
            tb.convert(model, keep=0.25)
        steps = len(train(model, job, lr, arguments.seconds))
        with torch.no_grad():
            print(f"{name:10}{steps:6} steps{job.loss(model, 'test'):7.3f} {job.unit}")


if __name__ == "__main__":
    main()
