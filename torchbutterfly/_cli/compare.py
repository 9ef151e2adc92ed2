"""Measure a Hugging Face model's agreement, speed and size beside another's."""

import argparse
from pathlib import Path
from typing import Any

from torchbutterfly._cli import samples
from torchbutterfly._cli.models import Preprocessors, opened
from torchbutterfly._evaluate.compare import compare
from torchbutterfly._integrations.pretrained import read_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a Hugging Face folder or hub name, usually compressed")
    add("reference", metavar="REFERENCE", help="likewise, usually the dense model")
    add(
        "--samples-from",
        metavar="PATH",
        type=Path,
        required=True,
        help=samples.HELP,
    )
    samples.add_arguments(parser)


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    samples.check(arguments.samples_from, arguments)
    config, reference_config = read_config(arguments.model), read_config(arguments.reference)
    model = opened(arguments.model, config)
    reference = opened(arguments.reference, reference_config)
    preprocessors = Preprocessors.of(reference, arguments.reference, arguments.model)
    batches = samples.batches(arguments.samples_from, arguments, reference, preprocessors)
    found = compare(model, reference, batches, task=arguments.task, progress=True)
    return str(found), found.to_dict()
