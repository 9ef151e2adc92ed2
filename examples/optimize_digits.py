"""Gives a pretrained ViT a head for handwritten digits, and makes it as fast as a point allows.

The digits come with scikit-learn. DINOv2 (Oquab et al., 2023) takes pictures of any size, and
small ones keep this to a few minutes. Photos take longer, and need more of the weights.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from transformers import Dinov2ForImageClassification
from transformers.utils import logging

import torchbutterfly as tb

MODEL = "facebook/dinov2-small"
PIXELS, BATCH, TRAINING = 56, 32, 640

Batch = dict[str, Tensor]


def digit_batches() -> list[Batch]:
    """1,797 handwritten digits (Alpaydin and Kaynak, 1998), shuffled, and enlarged from 8×8."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float().view(-1, 1, 8, 8) / 4 - 2
    images = nn.functional.interpolate(images, PIXELS, mode="bilinear").expand(-1, 3, -1, -1)
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return [{"pixel_values": images[part], "labels": labels[part]} for part in order.split(BATCH)]


@torch.no_grad()
def classifier_for(batches: list[Batch]) -> nn.Module:
    """The pretrained model as it is, with a new last layer that is fitted to these batches."""
    model = Dinov2ForImageClassification.from_pretrained(MODEL, num_labels=10).eval()
    head, model.classifier = model.classifier, nn.Identity()
    features = torch.cat([model(batch["pixel_values"]).logits for batch in batches])
    labels = torch.cat([batch["labels"] for batch in batches])
    fit = LogisticRegression(max_iter=1000).fit(features.numpy(), labels.numpy())
    head.weight.copy_(torch.tensor(fit.coef_))
    head.bias.copy_(torch.tensor(fit.intercept_))
    model.classifier = head
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-loss", type=float, default=1, help="in points (%(default)s)")
    arguments = parser.parse_args()
    logging.set_verbosity_error()  # that the head is new is no surprise
    logging.disable_progress_bar()

    batches = digit_batches()
    training, validation = batches[: TRAINING // BATCH], batches[TRAINING // BATCH :]
    print(f"Fitting a head for {MODEL} to {TRAINING} handwritten digits.")
    model = classifier_for(training)

    # The head has seen the training digits, so the others choose the size and give the verdict.
    print(tb.optimize(model, training, validation=validation, max_loss=arguments.max_loss))
    print(
        "\nThe score is the accuracy on digits that had no part in the fit or in its choice. "
        "Tiny digits are\nan easy task, so yours may need a larger model. To try it:\n"
        "    torchbutterfly optimize MODEL OUT --calibration FOLDER"
    )


if __name__ == "__main__":
    main()
