"""Round a Hugging Face model's weights to 8 bits, into a new folder."""

import argparse
from typing import Any

from torchbutterfly._cli import job
from torchbutterfly._quantize.api import quantize


def add_arguments(parser: argparse.ArgumentParser) -> None:
    job.add_arguments(parser, writes=True)
    parser.add_argument("--embeddings", action="store_true", help="round the embedding tables too")


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    if arguments.calibration is None and not arguments.no_calibration:
        raise ValueError(
            "pass --calibration PATH, with a hundred or more typical inputs. Or pass "
            "--no-calibration, which rounds less well and does not measure the result"
        )
    return job.rewrite(
        arguments,
        lambda model, options: quantize(model, embeddings=arguments.embeddings, **options),
        "give more samples, --exclude the layers whose weighted error is largest",
        must_be_dense=False,
    )
