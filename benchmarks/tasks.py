"""Pretrained models, with their training batches and their scores.

The variable TORCHBUTTERFLY_DATA names a folder that holds the data: see docs/contributing.md.
"""

import csv
import functools
import gzip
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from scipy.stats import spearmanr
from torch import Tensor, nn
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForImageClassification,
    AutoTokenizer,
)
from transformers.utils import cached_file

BATCH = 32
VIT_BASE = "google/vit-base-patch16-224"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
DISTILGPT2 = "distilbert/distilgpt2"


class MissingData(Exception):
    pass


@dataclass
class Task:
    model: nn.Module
    include: str  # the encoder's layers
    forward: Callable[[nn.Module, Any], Tensor]
    batches: Callable[[int | None], list[Any]]  # of that many training samples, or of all
    score: Callable[[nn.Module], tuple[float, ...]]


def data_folder(name: str) -> Path:
    folder = Path(os.environ.get("TORCHBUTTERFLY_DATA", "")) / name
    if not folder.is_dir():
        raise MissingData(f"set TORCHBUTTERFLY_DATA to a folder that holds {name}/")
    return folder


def fashion_mnist(split: str) -> tuple[Tensor, Tensor]:
    """Images in [-1, 1] and labels of "train" or "t10k" (Xiao, Rasul and Vollgraf, 2017)."""
    folder = Path("/usr/share/datasets/fashion-mnist")
    if not folder.is_dir():
        raise MissingData("install Debian's dataset-fashion-mnist")

    def read(name: str, header: int) -> Tensor:
        content = gzip.decompress((folder / f"{split}-{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content), dtype=torch.uint8, offset=header)

    images = read("images-idx3", 16).view(-1, 1, 28, 28) / 127.5 - 1
    return images, read("labels-idx1", 8).long()


def fashion_vit() -> Task:
    """A toy, for quick tests. Scored by its accuracy on the 10,000 test images."""
    model = AutoModelForImageClassification.from_pretrained(data_folder("vit-fashion")).eval()
    train, (images, labels) = fashion_mnist("train")[0], fashion_mnist("t10k")

    @torch.no_grad()
    def score(model: nn.Module) -> tuple[float, ...]:
        guesses = torch.cat([model.eval()(part).logits.argmax(1) for part in images.split(100)])
        return (100 * (guesses == labels).double().mean().item(),)

    return Task(
        model,
        "*layer*",
        lambda model, batch: model(batch).logits,
        lambda count: list(train[:count].split(BATCH)),
        score,
    )


def photos(split: str, count: int | None, source: str | Path) -> tuple[Tensor, list[Path]]:
    """ImageNet photos (Russakovsky et al., 2015), cropped already, as that model wants them."""
    paths = sorted((data_folder("imagenet") / split).glob("*.jpg"))[:count]
    settings = json.loads(Path(cached_file(source, "preprocessor_config.json")).read_text())
    mean, deviation = (torch.tensor(settings[key]) for key in ("image_mean", "image_std"))
    pixels = torch.from_numpy(np.stack([Image.open(path).convert("RGB") for path in paths]))
    return pixels.div(255).sub_(mean).div_(deviation).permute(0, 3, 1, 2).contiguous(), paths


def imagenet_classifier(source: str | Path, scored: int) -> Task:
    """Scored on so many validation photos: top-1 accuracy, and divergence from the dense model."""
    model = AutoModelForImageClassification.from_pretrained(source).eval()

    @torch.no_grad()
    def predictions(model: nn.Module) -> tuple[Tensor, Tensor]:
        images, paths = photos("validation", scored, source)
        logits = torch.cat([model.eval()(part).logits for part in images.split(8)])
        return logits.log_softmax(1), torch.tensor([int(p.stem.split("_")[1]) for p in paths])

    dense = functools.cache(lambda: predictions(model))

    def score(other: nn.Module) -> tuple[float, ...]:
        aim, labels = dense()
        found = aim if other is model else predictions(other)[0]
        hits = 100 * (found.argmax(1) == labels).double()
        both = torch.stack([hits, (aim.exp() * (aim - found)).sum(1)], 1)
        print("by 500 photos:", [part.mean(0).tolist() for part in both.split(500)], flush=True)
        return tuple(both.mean(0).tolist())

    return Task(
        model,
        "*layer*",
        lambda model, batch: model(batch).logits,
        lambda count: list(photos("calibration", count, source)[0].split(16)),
        score,
    )


def vit_base(scored: int = 500) -> Task:
    return imagenet_classifier(VIT_BASE, scored)


def deit_tiny(scored: int = 1500) -> Task:
    return imagenet_classifier(data_folder("deit-tiny"), scored)


def distilgpt2() -> Task:
    """Scored by its perplexity on 32 windows of WikiText-2's test text (Merity et al., 2016)."""
    model = AutoModelForCausalLM.from_pretrained(DISTILGPT2).eval()
    tokenizer = AutoTokenizer.from_pretrained(DISTILGPT2)

    def windows(split: str) -> Tensor:
        text = (data_folder("wikitext-2") / f"{split}.txt").read_text(encoding="utf-8")
        tokens = tokenizer(text, return_tensors="pt", verbose=False)["input_ids"][0]
        return tokens.unfold(0, 256, 256)

    def batches(count: int | None) -> list[Any]:
        whole = windows("valid")
        drawn = torch.randperm(len(whole), generator=torch.Generator().manual_seed(0))[:count]
        return list(whole[drawn].split(4))

    @torch.no_grad()
    def score(model: nn.Module) -> tuple[float, ...]:
        losses = [model.eval()(part, labels=part).loss for part in windows("test")[:32].split(1)]
        return (torch.stack(losses).mean().exp().item(),)

    return Task(model, "transformer.h.*", lambda model, batch: model(batch).logits, batches, score)


def embed(model: nn.Module, batch: Any) -> Tensor:
    states = model(**batch).last_hidden_state * batch["attention_mask"][..., None]
    return nn.functional.normalize(states.sum(1))


def sts(split: str) -> list[list[str]]:
    """Rows of sentence, sentence and similarity (Cer et al., 2017)."""
    with (data_folder("stsb") / f"stsb-en-{split}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def minilm() -> Task:
    """Scored on the STS dev split: Spearman, and the mean cosine to the dense embeddings."""
    model = AutoModel.from_pretrained(MINILM).eval()
    tokenizer = AutoTokenizer.from_pretrained(MINILM)

    def tokenize(sentences: list[str]) -> list[Any]:
        parts = (sentences[first : first + BATCH] for first in range(0, len(sentences), BATCH))
        return [tokenizer(part, padding=True, return_tensors="pt") for part in parts]

    def batches(count: int | None) -> list[Any]:
        sentences = sorted({sentence for row in sts("train") for sentence in row[:2]})
        generator = torch.Generator().manual_seed(0)
        drawn = torch.randperm(len(sentences), generator=generator)[:count]
        # Batches of like length hold little padding.
        parts = tokenize(sorted((sentences[index] for index in drawn), key=len))
        return [parts[index] for index in torch.randperm(len(parts), generator=generator)]

    dev = sts("dev")
    sentences = sorted({sentence for row in dev for sentence in row[:2]}, key=lambda s: (len(s), s))
    place = {sentence: index for index, sentence in enumerate(sentences)}
    first, second = ([place[row[side]] for row in dev] for side in (0, 1))
    dev_batches = tokenize(sentences)

    @torch.no_grad()
    def embeddings(model: nn.Module) -> Tensor:
        return torch.cat([embed(model.eval(), batch) for batch in dev_batches])

    dense = embeddings(model)

    def score(model: nn.Module) -> tuple[float, ...]:
        found = embeddings(model)
        similarities = (found[first] * found[second]).sum(1)
        spearman = spearmanr(similarities, [float(row[2]) for row in dev]).statistic
        return 100 * spearman, (found * dense).sum(1)[first + second].mean().item()

    return Task(model, "encoder.*", embed, batches, score)
