"""Two small models that train from scratch in minutes."""

import functools
import sys

import tasks
import torch
import transformers
from timing import DOCS
from torch import Tensor, nn

sys.path.append(str(DOCS.parent / "examples"))
from train_language_model import Job, text_job, train

__all__ = ["images", "text", "train"]


@functools.cache
def text() -> Job:
    """WikiText-2 (Merity et al., 2016). Its validation split is what the model trains on."""
    return text_job(
        *(tasks.data_folder("wikitext-2") / f"{name}.txt" for name in ("valid", "test"))
    )


@functools.cache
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
