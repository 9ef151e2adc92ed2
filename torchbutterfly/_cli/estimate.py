"""Show what compressing a Hugging Face model would cost, at each size."""

import argparse
from pathlib import Path
from typing import Any

from torchbutterfly._cli import samples
from torchbutterfly._cli.compress import add_shared_arguments, dense_model
from torchbutterfly._cli.models import Preprocessors
from torchbutterfly._cli.output import tell, telling_warnings
from torchbutterfly._compress.checks import checked_keeps
from torchbutterfly._compress.estimate import KEEPS, estimate
from torchbutterfly._display.plotting import check_can_save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a Hugging Face folder or hub name")
    add(
        "--calibration",
        metavar="PATH",
        type=Path,
        required=True,
        help=samples.HELP,
    )
    add(
        "--keeps",
        metavar="KEEP",
        type=float,
        nargs="+",
        default=KEEPS,
        help="the shares of weights to keep (0.3 to 0.9, in tenths)",
    )
    add("--plot", metavar="FILE", type=Path, help="draw the table too, in a PNG, SVG or PDF file")
    add_shared_arguments(parser)


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    source, path = arguments.model, arguments.calibration
    checked_keeps(arguments.keeps)
    samples.check(path, arguments)
    if arguments.plot is not None:
        check_can_save(arguments.plot)
    model = dense_model(source)
    batches = samples.batches(path, arguments, model, Preprocessors.of(model, source))
    names = ("keeps", "include", "exclude", "portable", "cache", "task")
    with telling_warnings():
        options = {name: getattr(arguments, name) for name in names}
        found = estimate(model, calibration=batches, progress=True, **options)
    if arguments.plot is not None:
        found.plot(arguments.plot)
    if arguments.cache is not None:
        tell(f"give compress the same samples and --cache {arguments.cache} to go on from here")
    return str(found), found.to_dict()
