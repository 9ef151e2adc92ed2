"""Compress a Hugging Face model into a new folder."""

import argparse
import functools
from pathlib import Path
from typing import Any

from torchbutterfly._cli import job
from torchbutterfly._cli.int8 import quantized
from torchbutterfly._compress.api import compress
from torchbutterfly._compress.checks import checked_goal
from torchbutterfly._compress.settings import EFFORTS
from torchbutterfly._evaluate.report import Report
from torchbutterfly._evaluate.verdict import GoalMissed, check_goal

_INT8_ALONE = "`torchbutterfly quantize` gives 8 bits alone, which changes a model least"


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    """Those that `estimate` takes too."""
    add = parser.add_argument
    add(
        "--portable",
        action="store_true",
        help="only chains that are fast in ONNX runtimes and on other devices",
    )
    add(
        "--cache",
        metavar="FOLDER",
        type=Path,
        help="keeps the measurements for other sizes, and lets an interrupted run go on",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    goal = parser.add_mutually_exclusive_group().add_argument
    goal("--keep", metavar="SHARE", type=float, help="the share of weights to keep")
    goal(
        "--min-agreement",
        metavar="SHARE",
        type=float,
        help="find the smallest model that agrees this well with MODEL; needs --calibration",
    )
    job.add_arguments(parser, writes=True)
    add(
        "--effort",
        choices=list(EFFORTS),
        default="normal",
        help="time against quality, with --calibration (%(default)s)",
    )
    add("--int8", action="store_true", help="round the factors to 8 bits too, for inference")
    add("--int8-embeddings", action="store_true", help="as --int8, and the embedding tables too")
    add_shared_arguments(parser)


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    keep, agreement = arguments.keep, arguments.min_agreement
    is_calibrated = arguments.calibration is not None
    if keep is None and agreement is None:
        raise ValueError(
            "give a size: --keep, such as 0.5, or --min-agreement, such as 0.95. `torchbutterfly "
            f"estimate` shows what each size would cost, and {_INT8_ALONE}"
        )
    if not is_calibrated and not arguments.no_calibration:
        raise ValueError(
            "pass --calibration PATH, with some hundreds of typical inputs. Or pass "
            "--no-calibration to go by the weights alone, which ruins a pretrained model until "
            "it is trained again"
        )
    checked_goal(keep, agreement, arguments.portable, arguments.effort, is_calibrated, False)
    if arguments.cache is not None and not is_calibrated:
        raise ValueError("--cache keeps what calibration measures: pass --calibration too")
    change = functools.partial(_compressed, arguments)
    remedy = "keep more, give more samples"
    try:
        return job.rewrite(arguments, change, remedy, must_be_dense=True, cache=arguments.cache)
    except GoalMissed as error:
        raise ValueError(f"nothing was written: {error}. {_INT8_ALONE}") from None


def _compressed(arguments: argparse.Namespace, model: Any, options: dict[str, Any]) -> Report:
    agreement, embeddings = arguments.min_agreement, arguments.int8_embeddings
    method = {name: getattr(arguments, name) for name in ("keep", "portable", "effort", "cache")}
    report = compress(model, min_agreement=agreement, **method, **options)
    if arguments.int8 or embeddings:  # where no smaller model will do, 8 bits alone still may
        dense = functools.partial(job.model_of, arguments)
        report = quantized(model, report, dense, agreement, embeddings=embeddings, **options)
        check_goal(report, agreement)
    if agreement is not None and not report.layers:
        raise GoalMissed(f"no smaller model reached --min-agreement {agreement}")
    return report
