"""Compress a Hugging Face model into a new folder."""

import argparse
import json
from pathlib import Path
from typing import Any

from torchbutterfly._cli import samples
from torchbutterfly._cli.output import check_target, new_folder, tell
from torchbutterfly._compress.api import checked_goal, compress
from torchbutterfly._integrations.pretrained import open_model, read_config, recorded_layout

_TOKENIZER_FILES = ("tokenizer_config.json", "tokenizer.json", "vocab.txt", "vocab.json")
_IMAGE_PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a Hugging Face folder or hub name")
    add("out", metavar="OUT", type=Path, help="the folder to write")
    add("--keep", type=float, default=0.25, help="the share of weights to keep (%(default)s)")
    add(
        "--calibration",
        metavar="PATH",
        type=Path,
        help="a folder of images, or a text file with one sample a line; it keeps far more quality",
    )
    add("--samples", metavar="N", type=int, default=1024, help="the most to use (%(default)s)")
    add("--encoding", help="of the text file, if it is not UTF-8, UTF-16 or UTF-32")
    add("--include", metavar="GLOB", action="append", help="only the layers with such names")
    add("--exclude", metavar="GLOB", action="append", help="not the layers with such names")
    add("--force", action="store_true", help="overwrite the model in OUT")


def _preprocessor(source: str, kind: str, files: tuple[str, ...]) -> Any:
    """None if the model comes without one. transformers would make up an empty tokenizer."""
    import transformers
    from transformers.utils.hub import has_file

    if not any(has_file(source, name) for name in files):
        return None
    return getattr(transformers, kind).from_pretrained(source, trust_remote_code=False)


def _batches(arguments: argparse.Namespace, config: Any, tokenizer: Any, processor: Any) -> Any:
    path, count = arguments.calibration, arguments.samples
    if tokenizer is not None and processor is not None:
        raise ValueError(
            "this model takes both images and text, which --calibration cannot pair: call "
            "torchbutterfly.compress from Python with your own batches"
        )
    if path.is_dir() and processor is not None:
        return samples.image_batches(path, count, config, processor)
    if not path.is_dir() and tokenizer is not None:
        return samples.text_batches(path, count, arguments.encoding, config, tokenizer)
    lacks, other = (
        ("an image processor", "a text file")
        if path.is_dir()
        else ("a tokenizer", "a folder of images")
    )
    raise ValueError(
        f"{path} needs {lacks}, and {arguments.model} has none: add it there, or give {other}"
    )


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    source, calibration = arguments.model, arguments.calibration
    checked_goal(arguments.keep, None, True, False)
    if arguments.samples < 1:
        raise ValueError(f"--samples must be at least 1, got {arguments.samples}")
    if calibration is not None and not calibration.exists():
        raise FileNotFoundError(f"there is no {calibration} to calibrate on: check the path")
    check_target(arguments.out, source, arguments.force, is_folder=True)
    config = read_config(source)
    if recorded_layout(config, source) is not None:
        raise ValueError(f"{source} is compressed already: start from the dense model")
    tokenizer = _preprocessor(source, "AutoTokenizer", _TOKENIZER_FILES)
    processor = _preprocessor(source, "AutoImageProcessor", _IMAGE_PROCESSOR_FILES)
    batches = None if calibration is None else _batches(arguments, config, tokenizer, processor)
    if batches is None:
        tell("compressing from the weights alone: --calibration would keep far more quality")

    model, missing = open_model(source, config)
    if missing:
        tell(f"{source} lacks {len(missing)} tensors, such as {missing[0]}: they are random")
    filters = {"include": arguments.include, "exclude": arguments.exclude}
    report = compress(model, arguments.keep, calibration=batches, progress=True, **filters)
    with new_folder(arguments.out) as folder:
        for part in (model, tokenizer, processor):
            if part is not None:
                part.save_pretrained(folder)
        record = json.dumps(report.to_dict(), indent=2)
        (folder / "report.json").write_text(f"{record}\n", encoding="utf-8")
    tell(f"wrote {arguments.out}")
    return str(report), report.to_dict()
