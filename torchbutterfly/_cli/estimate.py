"""Show what compressing a Hugging Face model would cost, at each size."""

import argparse
from pathlib import Path
from typing import Any

from torchbutterfly._cli import job, samples
from torchbutterfly._cli.compress import add_shared_arguments
from torchbutterfly._cli.output import check_target, tell, telling_warnings
from torchbutterfly._compress.checks import checked_keeps
from torchbutterfly._compress.estimate import KEEPS, estimate
from torchbutterfly._matrices.plotting import check_can_save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    job.add_arguments(parser, writes=False)
    add(
        "--keeps",
        metavar="KEEP",
        type=float,
        nargs="+",
        default=KEEPS,
        help="the shares of weights to keep (0.3 to 0.9, in tenths)",
    )
    add("--plot", metavar="FILE", type=Path, help="draw the table too, in a PNG, SVG or PDF file")
    add("--force", action="store_true", help="overwrite the file of --plot")
    add_shared_arguments(parser)


def _check_plot(arguments: argparse.Namespace) -> None:
    check_target(arguments.plot, arguments.calibration, arguments.force, is_folder=False)


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    checked_keeps(arguments.keeps)
    samples.check(arguments.calibration, arguments)
    if arguments.plot is not None:
        check_can_save(arguments.plot)
        _check_plot(arguments)
    model = job.model_of(arguments)
    method = {name: getattr(arguments, name) for name in ("keeps", "portable", "cache")}
    with telling_warnings():
        found = estimate(model, **method, **job.options_for(model, arguments))
    if arguments.plot is not None:
        _check_plot(arguments)  # a file may have appeared in the meantime
        found.plot(arguments.plot)
    if arguments.cache is not None:
        tell(f"give compress the same samples and --cache {arguments.cache} to go on from here")
    return str(found), found.to_dict()
