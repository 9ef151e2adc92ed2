"""What `estimate`, `compress` and `quantize` share: a model, its samples, and the new folder."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchbutterfly._cli import models, refusal, samples
from torchbutterfly._cli.model_folder import REPORT, WEIGHTS, Source
from torchbutterfly._cli.output import check_target, new_folder, tell, telling_warnings
from torchbutterfly._compress.shrink.api import shrink, shrink_again
from torchbutterfly._evaluate.report import Report
from torchbutterfly._io.pretrained import read_config, recorded_layout
from torchbutterfly._model.forward import MISFITS


def add_arguments(parser: argparse.ArgumentParser, writes: bool) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a Hugging Face folder or hub name")
    if writes:
        add("out", metavar="OUT", type=Path, help="the folder to write")
        basis = parser.add_mutually_exclusive_group().add_argument
        basis("--calibration", metavar="PATH", type=Path, help=samples.HELP)
        basis("--no-calibration", action="store_true", help="go by the weights alone, unmeasured")
        refusal.add_arguments(parser)
        add("--force", action="store_true", help="overwrite the model in OUT")
    else:
        add("--calibration", metavar="PATH", type=Path, required=True, help=samples.HELP)
    samples.add_arguments(parser)
    models.add_arguments(parser)
    add("--include", metavar="GLOB", action="append", help="only the layers with such names")
    add("--exclude", metavar="GLOB", action="append", help="not the layers with such names")


def model_of(arguments: argparse.Namespace, must_be_dense: bool = True) -> Any:
    source = arguments.model
    config = read_config(source)
    if must_be_dense and recorded_layout(config, source) is not None:
        raise ValueError(f"{source} is compressed already: start from the dense model")
    return models.opened(source, config, arguments.model_class)


def options_for(model: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that the three functions all take."""
    options = {name: getattr(arguments, name) for name in ("include", "exclude", "task")}
    options |= {"calibration": None, "forward": None, "progress": True}
    if arguments.calibration is not None:
        options["forward"] = models.forward_of(arguments.model)
        preprocessors = models.Preprocessors.of(model, arguments.model)
        options["calibration"] = samples.batches(
            arguments.calibration, arguments, model, preprocessors
        )
    return options


def _shrink(model: Any, config: Any, options: dict[str, Any]) -> None:
    """So that `from_pretrained` opens it shrunk. The files keep their full shapes."""
    record = getattr(config, "quantization_config", None) or {}
    try:
        if options["calibration"] is not None:
            shrink(model, options["calibration"][0], forward=options["forward"])
        elif "shrunk_on" in record:
            shrink_again(model, record["shrunk_on"])
    except MISFITS as error:  # it computes the same without, so the work is not thrown away
        tell(f"warning: the model could not be shrunk ({error}), so it will run a little slower")


def rewrite(
    arguments: argparse.Namespace,
    change: Callable[[Any, dict[str, Any]], Report],
    remedy: str,
    must_be_dense: bool,
    cache: Path | None = None,
) -> tuple[str, dict[str, Any]]:
    """Writes MODEL again as OUT, after `change`. `remedy` is for a result that is ruined."""
    samples.check(arguments.calibration, arguments)
    if arguments.task is not None and arguments.calibration is None:
        raise ValueError("--task says how to judge the samples: pass --calibration too")
    check_target(arguments.out, arguments.model, arguments.force, is_folder=True, cache=cache)
    model, config = model_of(arguments, must_be_dense), read_config(arguments.model)
    original = Source(arguments.model, arguments.out, model, cache)
    with telling_warnings():
        report = change(model, options := options_for(model, arguments))
    fault = arguments.calibration and report.layers and refusal.fault_of(report)
    if fault and not arguments.write_anyway:
        for line in str(report).splitlines():
            tell(line)
        kept = f". The work is kept in {cache}" if cache else ""
        raise ValueError(f"nothing was written, as {fault}: {remedy}, or pass --write-anyway{kept}")
    _shrink(model, config, options)
    with new_folder(arguments.out, arguments.force, replaces=WEIGHTS) as folder:
        original.write(model, folder)
        record = json.dumps(report.to_dict(), indent=2)
        (folder / REPORT).write_text(f"{record}\n", encoding="utf-8")
    tell(f"wrote {arguments.out}")
    return str(report), report.to_dict()
