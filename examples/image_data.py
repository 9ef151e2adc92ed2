"""Labelled images for the examples, as tensors that a model can take."""

import gzip
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Split(NamedTuple):
    images: Tensor
    labels: Tensor


def parted(images: Tensor, labels: Tensor) -> tuple[Split, Split]:
    """Four fifths to train on, and one to test on."""
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    train, test = order.tensor_split([len(order) * 4 // 5])
    return Split(images[train], labels[train]), Split(images[test], labels[test])


def digits() -> tuple[Split, Split]:
    """scikit-learn's 1,797 handwritten digits of 8×8 pixels (Alpaydin and Kaynak, 1998)."""
    from sklearn.datasets import load_digits

    data = load_digits()
    images = torch.tensor(data.images, dtype=torch.float32)[:, None] / 8 - 1
    return parted(images, torch.tensor(data.target))


def fitted(images: Tensor, config: Any) -> Tensor:
    """Grey images at the model's size, in all its channels."""
    resized = torch.nn.functional.interpolate(images, config.image_size, mode="bilinear")
    return resized.expand(-1, config.num_channels, -1, -1)


def _idx_split(folder: Path, name: str, config: Any, limit: int) -> Split:
    def read(part: str, header: int) -> Tensor:
        content = gzip.decompress((folder / f"{name}-{part}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content), dtype=torch.uint8, offset=header)

    images = read("images-idx3", 16).view(-1, 1, 28, 28)[:limit] / 127.5 - 1
    return Split(fitted(images, config), read("labels-idx1", 8)[:limit].long())


def from_folder(folder: Path, source: str, config: Any, limit: int) -> tuple[Split, Split]:
    """From the four .gz files of the MNIST format, or from one subfolder for each class."""
    if (folder / "train-images-idx3-ubyte.gz").exists():
        return _idx_split(folder, "train", config, limit), _idx_split(folder, "t10k", config, limit)
    from PIL import Image, ImageOps
    from transformers import AutoImageProcessor

    classes = {name: int(index) for index, name in config.id2label.items()}
    classes |= {str(index): index for index in classes.values()}
    kinds = Image.registered_extensions().keys() & {".jpg", ".jpeg", ".png", ".webp", ".bmp"}
    files = sorted(path for path in folder.glob("*/[!.]*") if path.suffix.lower() in kinds)
    if len(files) < 5 or not all(path.parent.name in classes for path in files):
        raise SystemExit(
            f"{folder} must hold images in subfolders named after the model's classes or their "
            f"numbers, such as {next(iter(classes))!r}"
        )
    files = [files[index] for index in torch.randperm(len(files))[:limit]]
    processor = AutoImageProcessor.from_pretrained(source)
    mode = "L" if config.num_channels == 1 else "RGB"
    pictures = (ImageOps.exif_transpose(Image.open(path)).convert(mode) for path in files)
    images = torch.cat([processor(p, return_tensors="pt")["pixel_values"] for p in pictures])
    return parted(images, torch.tensor([classes[path.parent.name] for path in files]))
