"""Training, scoring and timing of a Hugging Face image classifier, dense or butterfly."""

import math
import time

import torch
from image_data import Split
from torch import Tensor, nn
from tqdm.auto import tqdm
from transformers import ViTConfig, ViTForImageClassification

import torchbutterfly as tb

BATCH = 64


def small_vit(width: int) -> nn.Module:
    """For the digits."""
    sizes = {"hidden_size": width, "intermediate_size": 4 * width, "num_attention_heads": 4}
    image = {"image_size": 8, "patch_size": 4, "num_channels": 1, "num_labels": 10}
    return ViTForImageClassification(ViTConfig(num_hidden_layers=3, **sizes, **image))


def train(model: nn.Module, data: Split, epochs: int, lr: float) -> None:
    groups = tb.param_groups(model, lr)
    optimizer = torch.optim.AdamW(groups, fused=True)
    steps = epochs * math.ceil(len(data.labels) / BATCH)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(10 * (step + 1), steps - step) / steps
    )
    orders = [part for _ in range(epochs) for part in torch.randperm(len(data.labels)).split(BATCH)]
    model.train()
    for chosen in tqdm(orders, "training", leave=False, disable=None):
        loss = nn.functional.cross_entropy(model(data.images[chosen]).logits, data.labels[chosen])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    model.eval()


@torch.no_grad()
def predictions(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model(part).logits.argmax(1) for part in images.split(BATCH)])


def accuracy(model: nn.Module, data: Split) -> float:
    return (predictions(model, data.images) == data.labels).double().mean().item()


def size(model: nn.Module) -> int:
    return sum(values.numel() for values in model.parameters())


@torch.no_grad()
def milliseconds(models: list[nn.Module], images: Tensor) -> list[float]:
    """The median time of each. They take turns, so that noise meets them alike."""
    times = torch.empty(7, len(models))
    for turn in times:
        for index, model in enumerate(models):
            start = time.perf_counter()
            model(images)
            turn[index] = time.perf_counter() - start
    return (1e3 * times.median(0).values).tolist()
