"""Pretrained models, with their calibration batches and their scores.

The variable TORCHBUTTERFLY_DATA names a folder that holds the data: see docs/contributing.md.
"""

import csv
import functools
import gzip
import json
import math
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


@dataclass
class Task:
    load: Callable[[], nn.Module]
    include: str  # the layers of its transformer blocks
    forward: Callable[[nn.Module, Any], Tensor]
    batches: Callable[[int | None], list[Any]]  # of that many training samples, or of all
    test: Callable[[], list[Any]]  # the test batches
    answer: Callable[[nn.Module, Any], Tensor]  # what the score needs of one test batch
    score: Callable[[Tensor, Tensor], Judgement]  # of a model's answers, beside the dense one's

    @functools.cached_property
    def model(self) -> nn.Module:
        return self.load().eval()

    @torch.no_grad()
    def answers(self, model: nn.Module) -> Tensor:
        return torch.cat([self.answer(model.eval(), batch) for batch in self.test()])

    @functools.cached_property
    def _dense_answers(self) -> Tensor:
        return self.answers(self.load())  # `model` may have been changed in place

    def judge(self, model: nn.Module) -> Judgement:
        return self.score(self.answers(model), self._dense_answers)


def data_folder(name: str) -> Path:
    folder = Path(os.environ.get("TORCHBUTTERFLY_DATA", "")) / name
    if not folder.is_dir():
        raise MissingData(f"set TORCHBUTTERFLY_DATA to a folder that holds {name}/")
    return folder


def _order(count: int) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))


def _margin(differences: Tensor) -> float:
    return 1.96 * differences.std().item() / len(differences) ** 0.5


def _tokenized(tokenizer: Any, texts: list[str], **options: Any) -> list[Any]:
    parts = (texts[first : first + BATCH] for first in range(0, len(texts), BATCH))
    return [tokenizer(part, padding=True, return_tensors="pt", **options) for part in parts]


def _logits(model: nn.Module, batch: Any) -> Tensor:
    return (model(batch) if isinstance(batch, Tensor) else model(**batch)).logits


def _classifier(
    load: Callable[[], nn.Module],
    batches: Callable[[int | None], list[Any]],
    test: Callable[[], list[Any]],
    labels: Tensor,
) -> Task:
    """Scored by its top-1 accuracy, and by its divergence from the dense model."""

    def score(logits: Tensor, dense_logits: Tensor) -> Judgement:
        logs, dense_logs = logits.log_softmax(1), dense_logits.log_softmax(1)
        hits, dense_hits = (100 * (x.argmax(1) == labels).double() for x in (logs, dense_logs))
        divergence = (dense_logs.exp() * (dense_logs - logs)).sum(1).mean().item()
        lost = dense_hits - hits
        return Judgement(hits.mean().item(), divergence, lost.mean().item(), _margin(lost))

    return Task(load, "*layer*", _logits, batches, test, _logits, score)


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
    """A toy, for quick tests. Scored on the 10,000 test images."""
    folder, (images, labels) = data_folder("vit-fashion"), fashion_mnist("t10k")
    return _classifier(
        lambda: AutoModelForImageClassification.from_pretrained(folder),
        lambda count: list(fashion_mnist("train")[0][:count].split(BATCH)),
        lambda: list(images.split(100)),
        labels,
    )


def pixels_of(paths: list[Path], source: str | Path) -> Tensor:
    """Photos that are cropped already, normalized as that model wants them."""
    settings = json.loads(Path(cached_file(source, "preprocessor_config.json")).read_text())
    mean, deviation = (torch.tensor(settings[key]) for key in ("image_mean", "image_std"))
    pixels = torch.from_numpy(np.stack([Image.open(path).convert("RGB") for path in paths]))
    return pixels.div(255).sub_(mean).div_(deviation).permute(0, 3, 1, 2).contiguous()


def _imagenet(split: str, count: int | None) -> list[Path]:
    return sorted((data_folder("imagenet") / split).glob("*.jpg"))[:count]


def photos(split: str, count: int | None, source: str | Path) -> tuple[Tensor, list[Path]]:
    """ImageNet photos (Russakovsky et al., 2015)."""
    paths = _imagenet(split, count)
    return pixels_of(paths, source), paths


def imagenet_classifier(source: str | Path, scored: int) -> Task:
    return _classifier(
        lambda: AutoModelForImageClassification.from_pretrained(source),
        lambda count: list(photos("calibration", count, source)[0].split(16)),
        lambda: list(photos("validation", scored, source)[0].split(8)),
        torch.tensor([int(path.stem.split("_")[1]) for path in _imagenet("validation", scored)]),
    )


def vit_base(scored: int = 1500) -> Task:
    return imagenet_classifier(VIT_BASE, scored)


def deit_tiny(scored: int = 1500) -> Task:
    return imagenet_classifier(data_folder("deit-tiny"), scored)


def flowers() -> Task:
    """ViT-B/16 with a head for the five classes of TensorFlow's flower photos."""
    folder = data_folder("flowers")
    train, test = (sorted((folder / split).glob("*/*.jpg")) for split in ("train", "test"))
    names = sorted({path.parent.name for path in test})

    def load() -> nn.Module:
        labels = {
            "id2label": dict(enumerate(names)),
            "label2id": {x: names.index(x) for x in names},
        }
        model = AutoModelForImageClassification.from_pretrained(
            VIT_BASE, ignore_mismatched_sizes=True, **labels
        )
        model.classifier.load_state_dict(load_file(folder / "head.safetensors"))
        return model

    def batches(count: int | None) -> list[Any]:
        drawn = [train[index] for index in _order(len(train))[:count]]
        return list(pixels_of(drawn, VIT_BASE).split(16))

    labels = torch.tensor([names.index(path.parent.name) for path in test])
    return _classifier(load, batches, lambda: list(pixels_of(test, VIT_BASE).split(8)), labels)


def sst2_lines(split: str) -> list[str]:
    """A sentence, a tab and its label on each (Socher et al., 2013)."""
    return (data_folder("sst-2") / f"{split}.tsv").read_text(encoding="utf-8").splitlines()[1:]


def sst2(scored: slice = slice(None)) -> Task:
    """DistilBERT, tuned for the sentiment of film reviews. Scored on that part of the dev set."""
    tokenizer, dev = AutoTokenizer.from_pretrained(SST2), sst2_lines("dev")[scored]

    def tokenize(lines: list[str]) -> list[Any]:
        texts = [line.partition("\t")[0] for line in lines]
        return _tokenized(tokenizer, texts, return_token_type_ids=False)

    return _classifier(
        lambda: AutoModelForSequenceClassification.from_pretrained(SST2),
        lambda count: tokenize(sst2_lines("train")[:count]),
        lambda: tokenize(dev),
        torch.tensor([int(line.partition("\t")[2]) for line in dev]),
    )


def language_model(source: str, include: str) -> Task:
    """Scored by its perplexity on 32 windows of WikiText-2's test text (Merity et al., 2016).

    Its logits are too many to keep, so the judgement has no divergence.
    """
    folder, tokenizer = data_folder("wikitext-2"), AutoTokenizer.from_pretrained(source)

    def windows(split: str) -> Tensor:
        text = (folder / f"{split}.txt").read_text(encoding="utf-8")
        tokens = tokenizer(text, return_tensors="pt", verbose=False)["input_ids"][0]
        return tokens.unfold(0, 256, 256)

    def batches(count: int | None) -> list[Any]:
        whole = windows("valid")
        return list(whole[_order(len(whole))[:count]].split(4))

    def score(entropies: Tensor, dense_entropies: Tensor) -> Judgement:
        perplexity, dense = (x.mean().exp().item() for x in (entropies, dense_entropies))
        margin = perplexity * _margin(entropies - dense_entropies)
        return Judgement(perplexity, math.nan, perplexity - dense, margin)

    return Task(
        lambda: AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32),
        include,
        _logits,
        batches,
        lambda: list(windows("test")[:32].split(1)),
        lambda model, window: model(window, labels=window).loss[None],
        score,
    )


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


def sts_sentences(split: str) -> list[str]:
    return sorted({sentence for row in sts(split) for sentence in row[:2]})


def minilm() -> Task:
    """Scored on the STS dev split: Spearman, and the mean cosine to the dense embeddings."""
    tokenizer, dev = AutoTokenizer.from_pretrained(MINILM), sts("dev")

    def batches(count: int | None) -> list[Any]:
        sentences, generator = sts_sentences("train"), torch.Generator().manual_seed(0)
        drawn = torch.randperm(len(sentences), generator=generator)[:count]
        # Batches of like length hold little padding.
        parts = _tokenized(tokenizer, sorted((sentences[index] for index in drawn), key=len))
        return [parts[index] for index in torch.randperm(len(parts), generator=generator)]

    sentences = sorted(sts_sentences("dev"), key=len)
    place = {sentence: index for index, sentence in enumerate(sentences)}
    first, second = ([place[row[side]] for row in dev] for side in (0, 1))
    labels = np.array([float(row[2]) for row in dev])

    def spearman(similarities: Any, pairs: Any = slice(None)) -> float:
        return 100 * float(spearmanr(similarities[pairs], labels[pairs]).statistic)

    def score(found: Tensor, dense: Tensor) -> Judgement:
        """The interval is from a bootstrap over the pairs."""
        ours, theirs = ((x[first] * x[second]).sum(1).numpy() for x in (found, dense))
        draws = np.random.default_rng(0).integers(len(dev), size=(400, len(dev)))
        spread = np.std([spearman(theirs, pairs) - spearman(ours, pairs) for pairs in draws])
        cosine = (found * dense).sum(1)[first + second].mean().item()
        return Judgement(spearman(ours), cosine, spearman(theirs) - spearman(ours), 1.96 * spread)

    return Task(
        lambda: AutoModel.from_pretrained(MINILM),
        "encoder.*",
        embed,
        batches,
        lambda: _tokenized(tokenizer, sentences),
        embed,
        score,
    )
