"""Trains a butterfly ViT from scratch, beside a dense one with as many multiply-adds.

The butterfly model is twice as wide, and its layers have a quarter of the weights.
"""

import argparse

import classifier
import image_data
import torch

import torchbutterfly as tb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=20, help="passes (%(default)s)")
    epochs = parser.parse_args().epochs
    torch.manual_seed(0)
    train, test = image_data.digits()

    butterfly = classifier.small_vit(128)
    tb.convert(butterfly, keep=0.25)

    for name, model in (("dense", classifier.small_vit(64)), ("butterfly", butterfly)):
        classifier.train(model, train, epochs, lr=1e-3)  # through tb.param_groups
        size, accuracy = classifier.size(model), classifier.accuracy(model, test)
        print(f"{name:10}{size:9,} parameters{accuracy:9.2%}")


if __name__ == "__main__":
    main()
