"""Compresses a ViT, evaluates it, fine-tunes it, and prints it beside the dense model.

With no argument it needs no network: it first trains a toy ViT on scikit-learn's digits.
"""

import argparse
import copy
import sys
from pathlib import Path

import classifier
import image_data
import torch
from image_data import Split
from torch import nn
from transformers import AutoModelForImageClassification
from transformers.utils import logging

import torchbutterfly as tb

UNLABELLED_IMAGES = 160


def dense_model(arguments: argparse.Namespace) -> tuple[nn.Module, Split, Split]:
    if arguments.model is None:
        print("Training a toy ViT of three blocks, on digits of 8×8 pixels.")
        model, (train, test) = classifier.small_vit(192), image_data.digits()
        classifier.train(model, train, epochs=12, lr=5e-4)
        return model, train, test
    model = AutoModelForImageClassification.from_pretrained(arguments.model, use_safetensors=True)
    model = model.float().eval()
    if arguments.data is not None:
        splits = image_data.from_folder(
            arguments.data, arguments.model, model.config, arguments.limit
        )
        return model, *splits
    print("With no --data, the images are digits and accuracy is agreement with the dense model.")
    images = image_data.fitted(image_data.digits()[0].images[:UNLABELLED_IMAGES], model.config)
    return model, *image_data.parted(images, classifier.predictions(model, images))


def monarch(keep: float, layer: nn.Module) -> tb.Architecture:
    m, n = layer.weight.shape
    rank = int(keep * m * n / tb.Architecture.monarch(m, n, (4, 4)).num_params)
    return tb.Architecture.monarch(m, n, blocks=(4, 4), rank=max(rank, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("model", nargs="?", help="a Hugging Face ViT folder or hub name")
    add("--data", type=Path, help="a folder with a subfolder for each class, or in MNIST format")
    add("--limit", type=int, default=60_000, help="the most images to read (%(default)s)")
    add("--keep", type=float, default=0.25, help="the share of weights to keep (%(default)s)")
    add("--epochs", type=int, default=1, help="of fine-tuning (%(default)s)")
    arguments = parser.parse_args()
    if arguments.data is not None and arguments.model is None:
        parser.error("--data goes with a model")
    if not sys.stderr.isatty():
        logging.disable_progress_bar()
    torch.manual_seed(0)
    dense, train, test = dense_model(arguments)

    choices = {
        "automatic": {"calibration": None},
        "automatic, calibrated": {"calibration": train.images[:512].split(16)},
        "Monarch 4x4": {
            "calibration": None,
            "architecture": lambda _, layer: monarch(arguments.keep, layer),
        },
    }
    models, scores = {"dense": dense}, {"dense": [classifier.accuracy(dense, test)] * 2}
    for name, options in choices.items():
        print(f"Compressing and fine-tuning: {name}.")
        model = models[name] = copy.deepcopy(dense)
        tb.compress(model, arguments.keep, include="*.layer*", **options)
        scores[name] = [classifier.accuracy(model, test)]
        classifier.train(model, train, arguments.epochs, lr=1e-4)
        scores[name].append(classifier.accuracy(model, test))

    times = classifier.milliseconds(list(models.values()), test.images[:32])
    print(f"\n{'parameters':>34}{'accuracy':>10}{'fine-tuned':>12}{'ms a batch':>12}{'speed':>8}")
    for (name, model), time in zip(models.items(), times, strict=True):
        before, after = scores[name]
        size, speed = classifier.size(model), times[0] / time
        print(f"{name:22}{size:12,}{before:10.2%}{after:12.2%}{time:12.1f}{speed:7.1f}x")
    print(tb.build_info())
    if arguments.model is None:
        print(
            "\nThe speed-up is real, but this model is a toy: a pretrained ViT would be ruined at "
            "this size.\nTo compress ViT-B/16 on your own photos: make demo PHOTOS=folder"
        )


if __name__ == "__main__":
    main()
