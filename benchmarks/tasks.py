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
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from safetensors.torch import load_file
from scipy.stats import spearmanr
from torch import Tensor, nn
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForImageClassification,
    AutoModelForSequenceClassification,
    AutoTokenizer,
)
from transformers.utils import cached_file

BATCH = 32
VIT_BASE = "google/vit-base-patch16-224"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
DISTILGPT2 = "distilbert/distilgpt2"
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"


class MissingData(Exception):
    pass


class Judgement(NamedTuple):
    score: float
    change: float  # from the dense model's outputs: a divergence, or a cosine
    loss: float  # how much worse the score is than the dense model's
    margin: float  # to either side of the loss, for a 95% interval from the same samples

    def cells(self) -> list[str]:
        lost = f"{round(self.loss, 1) + 0:.1f} ± {self.margin:.1f}" if self.margin else "-"
        return [f"{self.score:.1f}", lost, f"{abs(self.change):.3f}"]


@dataclass
class Task:
    model: nn.Module
    include: str  # the encoder's layers
    forward: Callable[[nn.Module, Any], Tensor]
    batches: Callable[[int | None], list[Any]]  # of that many training samples, or of all
    judge: Callable[[nn.Module], Judgement]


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


def classified(logs: Tensor, dense_logs: Tensor, labels: Tensor) -> Judgement:
    """From each sample's log probabilities: top-1 accuracy, and divergence from the dense model."""
    hits, dense_hits = (100 * (x.argmax(1) == labels).double() for x in (logs, dense_logs))
    each = torch.stack(
        [hits, (dense_logs.exp() * (dense_logs - logs)).sum(1), dense_hits - hits], 1
    )
    return Judgement(*each.mean(0).tolist(), 1.96 * each[:, 2].std().item() / len(each) ** 0.5)


def fashion_vit() -> Task:
    """A toy, for quick tests. Scored by its accuracy on the 10,000 test images."""
    model = AutoModelForImageClassification.from_pretrained(data_folder("vit-fashion")).eval()
    train, (images, labels) = fashion_mnist("train")[0], fashion_mnist("t10k")

    @torch.no_grad()
    def predictions(model: nn.Module) -> Tensor:
        return torch.cat([model.eval()(part).logits for part in images.split(100)]).log_softmax(1)

    dense = functools.cache(lambda: predictions(model))
    return Task(
        model,
        "*layer*",
        lambda model, batch: model(batch).logits,
        lambda count: list(train[:count].split(BATCH)),
        lambda other: classified(predictions(other), dense(), labels),
    )


def photos(split: str, count: int | None, source: str | Path) -> tuple[Tensor, list[Path]]:
    """ImageNet photos (Russakovsky et al., 2015), cropped already, as that model wants them."""
    paths = sorted((data_folder("imagenet") / split).glob("*.jpg"))[:count]
    return pixels_of(paths, source), paths


def pixels_of(paths: list[Path], source: str | Path) -> Tensor:
    settings = json.loads(Path(cached_file(source, "preprocessor_config.json")).read_text())
    mean, deviation = (torch.tensor(settings[key]) for key in ("image_mean", "image_std"))
    pixels = torch.from_numpy(np.stack([Image.open(path).convert("RGB") for path in paths]))
    return pixels.div(255).sub_(mean).div_(deviation).permute(0, 3, 1, 2).contiguous()


def classifier(
    model: nn.Module,
    forward: Callable[[nn.Module, Any], Tensor],
    batches: Callable[[int | None], list[Any]],
    test: Callable[[], tuple[list[Any], list[int]]],
) -> Task:
    """Scored on test batches and labels: top-1 accuracy, and divergence from the dense model."""

    @torch.no_grad()
    def predictions(model: nn.Module) -> tuple[Tensor, Tensor]:
        parts, labels = test()
        logits = torch.cat([forward(model.eval(), part) for part in parts])
        return logits.log_softmax(1), torch.tensor(labels)

    dense = functools.cache(lambda: predictions(model))

    def judge(other: nn.Module) -> Judgement:
        aim, labels = dense()
        return classified(aim if other is model else predictions(other)[0], aim, labels)

    return Task(model, "*layer*", forward, batches, judge)


def imagenet_classifier(source: str | Path, scored: int) -> Task:
    def test() -> tuple[list[Any], list[int]]:
        images, paths = photos("validation", scored, source)
        return list(images.split(8)), [int(path.stem.split("_")[1]) for path in paths]

    return classifier(
        AutoModelForImageClassification.from_pretrained(source).eval(),
        lambda model, batch: model(batch).logits,
        lambda count: list(photos("calibration", count, source)[0].split(16)),
        test,
    )


def flowers() -> Task:
    """ViT-B/16 with a head for the five classes of TensorFlow's flower photos."""
    folder = data_folder("flowers")
    names = sorted(path.name for path in (folder / "test").iterdir())
    model = AutoModelForImageClassification.from_pretrained(
        VIT_BASE, id2label=dict(enumerate(names)), ignore_mismatched_sizes=True
    )
    model.classifier.load_state_dict(load_file(folder / "head.safetensors"))

    def batches(count: int | None) -> list[Any]:
        paths = sorted((folder / "train").glob("*/*.jpg"))
        drawn = torch.randperm(len(paths), generator=torch.Generator().manual_seed(0))[:count]
        return list(pixels_of([paths[index] for index in drawn], VIT_BASE).split(16))

    def test() -> tuple[list[Any], list[int]]:
        paths = sorted((folder / "test").glob("*/*.jpg"))
        labels = [names.index(path.parent.name) for path in paths]
        return list(pixels_of(paths, VIT_BASE).split(8)), labels

    return classifier(model.eval(), lambda model, batch: model(batch).logits, batches, test)


def sst2() -> Task:
    """DistilBERT, tuned for the sentiment of film reviews (Socher et al., 2013)."""
    tokenizer = AutoTokenizer.from_pretrained(SST2)

    def read(split: str, count: int | None = None) -> tuple[list[Any], list[int]]:
        lines = (data_folder("sst-2") / f"{split}.tsv").read_text(encoding="utf-8").splitlines()
        rows = list(csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE))[:count]
        texts = [row["sentence"] for row in rows]
        parts = (texts[first : first + BATCH] for first in range(0, len(texts), BATCH))
        options = {"padding": True, "return_tensors": "pt", "return_token_type_ids": False}
        return [tokenizer(part, **options) for part in parts], [int(row["label"]) for row in rows]

    return classifier(
        AutoModelForSequenceClassification.from_pretrained(SST2).eval(),
        lambda model, batch: model(**batch).logits,
        lambda count: read("train", count)[0],
        lambda: read("dev"),
    )


def vit_base(scored: int = 1500) -> Task:
    return imagenet_classifier(VIT_BASE, scored)


def deit_tiny(scored: int = 1500) -> Task:
    return imagenet_classifier(data_folder("deit-tiny"), scored)


def language_model(source: str, include: str) -> Task:
    """Scored by its perplexity on 32 windows of WikiText-2's test text (Merity et al., 2016)."""
    model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32).eval()
    tokenizer = AutoTokenizer.from_pretrained(source)

    def windows(split: str) -> Tensor:
        text = (data_folder("wikitext-2") / f"{split}.txt").read_text(encoding="utf-8")
        tokens = tokenizer(text, return_tensors="pt", verbose=False)["input_ids"][0]
        return tokens.unfold(0, 256, 256)

    def batches(count: int | None) -> list[Any]:
        whole = windows("valid")
        drawn = torch.randperm(len(whole), generator=torch.Generator().manual_seed(0))[:count]
        return list(whole[drawn].split(4))

    @torch.no_grad()
    def judge(other: nn.Module) -> Judgement:
        figures = []
        for window in windows("test")[:32].split(1):
            found, dense = (m.eval()(window, labels=window) for m in (other, model))
            logs, dense_logs = (x.logits[0].log_softmax(1) for x in (found, dense))
            divergence = (dense_logs.exp() * (dense_logs - logs)).sum(1).mean()
            figures.append(torch.stack([found.loss, dense.loss, divergence]))
        own, theirs, divergences = torch.stack(figures).double().T
        perplexity, error = own.mean().exp().item(), (own - theirs).std().item() / len(own) ** 0.5
        rise = perplexity - theirs.mean().exp().item()
        return Judgement(perplexity, divergences.mean().item(), rise, 1.96 * error * perplexity)

    return Task(model, include, lambda model, batch: model(batch).logits, batches, judge)


def distilgpt2() -> Task:
    return language_model(DISTILGPT2, "transformer.h.*")


def smollm2() -> Task:
    return language_model(SMOLLM2, "model.layers.*")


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

    def judge(model: nn.Module) -> Judgement:
        """The interval is from a bootstrap over the pairs."""
        found, labels = embeddings(model), np.array([float(row[2]) for row in dev])
        ours, theirs = ((x[first] * x[second]).sum(1).numpy() for x in (found, dense))

        def spearman(similarities: Any, pairs: Any = slice(None)) -> float:
            return 100 * float(spearmanr(similarities[pairs], labels[pairs]).statistic)

        draws = np.random.default_rng(0).integers(len(dev), size=(400, len(dev)))
        spread = np.std([spearman(theirs, pairs) - spearman(ours, pairs) for pairs in draws])
        cosine = (found * dense).sum(1)[first + second].mean().item()
        return Judgement(spearman(ours), cosine, spearman(theirs) - spearman(ours), 1.96 * spread)

    return Task(model, "encoder.*", embed, batches, judge)


def timed_input(task: Task) -> Any:
    """One photo, or 32 sentences of 32 tokens."""
    if task.model.main_input_name == "pixel_values":
        return task.batches(1)[0]
    ids = torch.randint(1000, 20000, (32, 32))
    return {
        "input_ids": ids,
        "token_type_ids": torch.zeros_like(ids),
        "attention_mask": torch.ones_like(ids),
    }
