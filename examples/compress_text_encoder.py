"""Compresses a sentence encoder with calibration, distils it, and measures what is left."""

import argparse
import copy
import random
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModel, AutoTokenizer

import torchbutterfly as tb


def embed(model: nn.Module, batch: Any) -> Tensor:
    """The normalized sum of the last states, without padding. This is what gets preserved."""
    states = model(**batch).last_hidden_state
    return nn.functional.normalize((states * batch["attention_mask"].unsqueeze(-1)).sum(1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a Hugging Face folder or hub name")
    parser.add_argument("sentences", type=Path, help="a UTF-8 file with one sentence a line")
    parser.add_argument("--keep", type=float, default=0.5, help="the share to keep (%(default)s)")
    arguments = parser.parse_args()

    lines = [
        line for line in arguments.sentences.read_text("utf-8-sig").splitlines() if line.strip()
    ]
    if len(lines) <= 32:
        parser.error("give more than 32 sentences; a few thousand are best")
    random.Random(0).shuffle(lines)
    tokenizer = AutoTokenizer.from_pretrained(arguments.model)
    unseen, *batches = (
        tokenizer(lines[first : first + 32], padding=True, truncation=True, return_tensors="pt")
        for first in range(0, len(lines), 32)
    )
    dense = AutoModel.from_pretrained(arguments.model, use_safetensors=True).eval()
    model = copy.deepcopy(dense)

    @torch.no_grad()
    def cosine() -> float:
        return (embed(model, unseen) * embed(dense, unseen)).sum(1).mean().item()

    print(tb.compress(model, arguments.keep, calibration=batches[:32], forward=embed))
    print(f"cosine to the dense embeddings: {cosine():.3f}")
    tb.distill(model, dense, batches, forward=embed)
    print(f"after one epoch of distillation: {cosine():.3f}")


if __name__ == "__main__":
    main()
