"""Compress a Hugging Face model into a new folder."""

import argparse
import functools
import json
from pathlib import Path
from typing import Any

from torchbutterfly._cli import samples
from torchbutterfly._cli.carrying import REPORT, Source
from torchbutterfly._cli.int8 import quantized
from torchbutterfly._cli.models import Preprocessors, opened
from torchbutterfly._cli.output import check_target, new_folder, tell, telling_warnings
from torchbutterfly._compress.api import compress
from torchbutterfly._compress.checks import checked_goal
from torchbutterfly._compress.settings import EFFORTS
from torchbutterfly._integrations.pretrained import read_config, recorded_layout

_DEFAULT_KEEP = 0.25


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
    samples.add_arguments(parser)
    add("--include", metavar="GLOB", action="append", help="only the layers with such names")
    add("--exclude", metavar="GLOB", action="append", help="not the layers with such names")


def dense_model(source: str) -> Any:
    config = read_config(source)
    if recorded_layout(config, source) is not None:
        raise ValueError(f"{source} is compressed already: start from the dense model")
    return opened(source, config)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a Hugging Face folder or hub name")
    add("out", metavar="OUT", type=Path, help="the folder to write")
    goal = parser.add_mutually_exclusive_group().add_argument
    goal("--keep", type=float, help=f"the share of weights to keep ({_DEFAULT_KEEP})")
    goal(
        "--min-agreement",
        metavar="SHARE",
        type=float,
        help="find the smallest model that agrees this well with MODEL; needs --calibration",
    )
    add(
        "--effort",
        choices=list(EFFORTS),
        default="normal",
        help="time against quality, with --calibration (%(default)s)",
    )
    add("--int8", action="store_true", help="round the factors to 8 bits too, for inference")
    add("--int8-embeddings", action="store_true", help="as --int8, and the embedding tables too")
    basis = parser.add_mutually_exclusive_group().add_argument
    basis("--calibration", metavar="PATH", type=Path, help=samples.HELP)
    basis(
        "--no-calibration",
        action="store_true",
        help="project the weights alone, for a model that will be trained afterwards",
    )
    add_shared_arguments(parser)
    add("--force", action="store_true", help="overwrite the model in OUT")


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    source, calibration, agreement = arguments.model, arguments.calibration, arguments.min_agreement
    keep = _DEFAULT_KEEP if arguments.keep is None and agreement is None else arguments.keep
    checked_goal(
        keep, agreement, arguments.portable, arguments.effort, calibration is not None, False
    )
    samples.check(calibration, arguments)
    check_target(arguments.out, source, arguments.force, is_folder=True)
    if arguments.cache is not None and calibration is None:
        raise ValueError("--cache keeps what calibration measures: pass --calibration too")
    if arguments.task is not None and calibration is None:
        raise ValueError("--task says how to judge the samples: pass --calibration too")
    if arguments.keep is None and agreement is None:
        tell(
            f"warning: with no --keep, only {_DEFAULT_KEEP:.0%} of the weights remain, which ruins "
            "most pretrained models. `torchbutterfly estimate` shows what each size would cost"
        )
    model, batches = dense_model(source), None
    if calibration is None:
        tell("compressing from the weights alone: --calibration would keep far more quality")
    else:
        batches = samples.batches(calibration, arguments, model, Preprocessors.of(model, source))
    original = Source(source, arguments.out, model)
    options: dict[str, Any] = {"include": arguments.include, "exclude": arguments.exclude}
    options |= {"calibration": batches, "task": arguments.task, "progress": True}
    with telling_warnings():
        method = {name: getattr(arguments, name) for name in ("portable", "effort", "cache")}
        report = compress(model, keep, min_agreement=agreement, **method, **options)
        if agreement is not None and not report.layers:
            raise ValueError(f"nothing was written: {report.warning}")
        if arguments.int8 or arguments.int8_embeddings:
            dense = functools.partial(opened, source, read_config(source))
            report = quantized(
                model, report, dense, agreement, embeddings=arguments.int8_embeddings, **options
            )
    with new_folder(arguments.out) as folder:
        original.write(model, folder)
        record = json.dumps(report.to_dict(), indent=2)
        (folder / REPORT).write_text(f"{record}\n", encoding="utf-8")
    tell(f"wrote {arguments.out}")
    return str(report), report.to_dict()
