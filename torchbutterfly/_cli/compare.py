"""Measure a Hugging Face model's agreement, speed and size beside another's."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from torchbutterfly._cli import export, models, samples
from torchbutterfly._evaluate.compare import compare
from torchbutterfly._io.pretrained import read_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a Hugging Face folder or hub name, or an export")
    add("reference", metavar="REFERENCE", help="a folder or hub name, usually of the dense model")
    add(
        "--samples-from",
        metavar="PATH",
        type=Path,
        required=True,
        help=samples.HELP,
    )
    samples.add_arguments(parser)
    models.add_arguments(parser)


def _is_export(source: str) -> bool:
    return Path(source, export.FILE).is_file() and not export.has_weights(Path(source))


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    samples.check(arguments.samples_from, arguments)
    sources = arguments.reference, arguments.model
    if _is_export(arguments.reference):
        raise ValueError(f"{arguments.reference} is an export: name it first, and a model second")
    reference_config, config = map(read_config, sources)
    reference = models.opened(arguments.reference, reference_config, arguments.model_class)
    forward = models.forward_of(sources[0]) or models.forward_of(sources[1])
    sizes: dict[str, Any] = {}
    if _is_export(arguments.model):
        from torchbutterfly._export import runtime

        path = Path(arguments.model, export.FILE)
        model, forward = runtime.Session(path), forward or export.by_name
        sizes["model_params_after"] = runtime.stored_values(path)
        sizes["model_bytes_after"] = model.bytes
    else:
        model = models.opened(arguments.model, config, arguments.model_class)
    preprocessors = models.Preprocessors.of(reference, *sources)
    batches = samples.batches(arguments.samples_from, arguments, reference, preprocessors)
    found = compare(model, reference, batches, forward=forward, task=arguments.task, progress=True)
    found = dataclasses.replace(found, **sizes)
    return str(found), found.to_dict()
