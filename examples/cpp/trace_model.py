"""Traces a compressed image classifier, so that run_model.cpp can run it with no Python.

python examples/cpp/trace_model.py FOLDER model.pt

FOLDER is what `torchbutterfly compress` or `quantize` wrote, or `save_pretrained`.
"""

import sys

import torch
from torch import Tensor, nn

import torchbutterfly as tb


class Logits(nn.Module):
    """A traced model takes and returns tensors."""

    def __init__(self, classifier: nn.Module) -> None:
        super().__init__()
        self.classifier = classifier

    def forward(self, pixels: Tensor) -> Tensor:
        return self.classifier(pixels).logits


def main(folder: str, path: str) -> None:
    model = tb.from_pretrained(folder).eval()
    side = model.config.image_size
    example = torch.zeros(1, model.config.num_channels, side, side)
    with torch.no_grad():
        torch.jit.trace(Logits(model), example).save(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
