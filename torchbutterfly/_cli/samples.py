"""Batches for a Hugging Face model, from a folder of images or a text file."""

import argparse
import copy
import random
from pathlib import Path
from typing import Any

import torch

from torchbutterfly._cli.models import Preprocessors
from torchbutterfly._cli.output import tell
from torchbutterfly._cli.sentences import read_lines
from torchbutterfly._progress import tracked

_BATCH = 16
_MAX_TOKENS = 256
# Tokenizing all of a huge line would be slow, and its end is cut anyway.
_MAX_CHARACTERS = 64 * _MAX_TOKENS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--samples", metavar="N", type=int, default=1024, help="the most to use (%(default)s)")
    add("--encoding", help="of the text file, if it is not UTF-8, UTF-16 or UTF-32")


def check(path: Path | None, arguments: argparse.Namespace) -> None:
    if arguments.samples < 1:
        raise ValueError(f"--samples must be at least 1, got {arguments.samples}")
    if path is not None and not path.exists():
        raise FileNotFoundError(f"there is no {path} to take samples from: check the path")


def batches(
    path: Path, arguments: argparse.Namespace, config: Any, preprocessors: Preprocessors
) -> list[Any]:
    source, tokenizer, processor = preprocessors
    if tokenizer is not None and processor is not None:
        raise ValueError(
            "this model takes both images and text, which the command cannot pair: call "
            "torchbutterfly from Python with your own batches"
        )
    if path.is_dir() and processor is not None:
        return image_batches(path, arguments.samples, config, processor)
    if not path.is_dir() and tokenizer is not None:
        return text_batches(path, arguments.samples, arguments.encoding, config, tokenizer)
    lacks, other = (
        ("an image processor", "a text file")
        if path.is_dir()
        else ("a tokenizer", "a folder of images")
    )
    raise ValueError(f"{path} needs {lacks}, and {source} has none: add it there, or give {other}")


def _shuffled(items: list[Any]) -> list[Any]:
    return random.Random(0).sample(items, len(items))


def _parts(samples: list[Any]) -> list[list[Any]]:
    """Small enough that some can be set aside."""
    size = max(1, min(_BATCH, len(samples) // 10))
    return [samples[first : first + size] for first in range(0, len(samples), size)]


def image_batches(folder: Path, count: int, config: Any, processor: Any) -> list[Any]:
    from torchbutterfly._cli.pictures import files_under, read_picture

    mode = "L" if getattr(config, "num_channels", 3) == 1 else "RGB"
    samples, others = [], []
    for path in tracked(_shuffled(files_under(folder)), "reading images", None):
        if (picture := read_picture(path, mode)) is None:
            others.append(path)
            continue
        samples.append(processor(images=picture, return_tensors="pt")["pixel_values"])
        if len(samples) == count:
            break
    if not samples:
        raise ValueError(f"{folder} holds no images: give a folder with JPEG or PNG files, say")
    tell(f"using {len(samples)} images")
    if others:
        tell(f"passed over {len(others)} files that are not whole images, such as {min(others)}")
    if any(sample.shape != samples[0].shape for sample in samples):
        return [{"pixel_values": sample} for sample in samples]
    return [{"pixel_values": torch.cat(part)} for part in _parts(samples)]


def text_batches(
    path: Path, count: int, encoding: str | None, config: Any, tokenizer: Any
) -> list[Any]:
    lines = [line[:_MAX_CHARACTERS] for line in _shuffled(read_lines(path, encoding))[:count]]
    tokenizer = copy.deepcopy(tokenizer)  # the one that is saved must keep its settings
    tokenizer.padding_side = "right"
    if tokenizer.pad_token is None:  # it is masked out, so any token will do
        tokenizer.pad_token = tokenizer.convert_ids_to_tokens(0)
    positions = getattr(config, "max_position_embeddings", None) or _MAX_TOKENS
    longest = min(
        _MAX_TOKENS, tokenizer.model_max_length, positions if positions > 0 else _MAX_TOKENS
    )
    tell(f"using {len(lines)} lines, of at most {longest} tokens each")
    batches = []
    for part in _parts(sorted(lines, key=len)):  # like lengths need little padding
        batch = dict(
            tokenizer(part, padding=True, truncation=True, max_length=longest, return_tensors="pt")
        )
        if config.is_encoder_decoder:
            batch["decoder_input_ids"] = batch["input_ids"]
            batch["decoder_attention_mask"] = batch["attention_mask"]
        batches.append(batch)
    return _shuffled(batches)
