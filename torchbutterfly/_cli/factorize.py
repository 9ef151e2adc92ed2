"""Approximate a matrix by butterfly factors, and certify the result."""

import argparse
import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbutterfly._cli.output import check_target, tell
from torchbutterfly._io import reading
from torchbutterfly._io.saving import save
from torchbutterfly._layers.base import default_architecture
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.certificate import certify
from torchbutterfly._matrices.factorize import factorize, find_permutations
from torchbutterfly._matrices.matrix_free import copied_array
from torchbutterfly._matrices.text import describe

# The options that each family takes.
_FAMILIES = {
    "low-rank": ("rank",),
    "monarch": ("blocks", "rank"),
    "shared-bases": ("blocks", "rank"),
    "square-dyadic": (),
    "kaleidoscope": (),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("matrix", metavar="MATRIX", type=Path, help="an (out, in) matrix: .npy or safetensors")
    add("out", metavar="OUT", type=Path, help="the safetensors file to write")
    chain = parser.add_mutually_exclusive_group().add_argument
    chain("--family", choices=_FAMILIES, help="by default Monarch, at a quarter of the size")
    chain("--patterns", help='a,b,c,d of each factor, leftmost first: "1,4,4,4 4,4,4,1"')
    add("--blocks", metavar="PxQ", help="the family's grid of blocks, such as 4x4")
    add("--rank", type=int, help="the family's rank")
    add(
        "--order",
        default="left_to_right",
        help="left_to_right (the default), right_to_left, balanced, or split points such as 2,1,3",
    )
    add("--refine", metavar="N", type=int, default=0, help="sweeps of refinement (%(default)s)")
    add(
        "--find-permutations",
        action="store_true",
        help="search for the orders of the rows and columns that fit best",
    )
    add("--tensor", metavar="NAME", help="which one, if MATRIX holds several")
    add("--force", action="store_true", help="overwrite OUT")


def _from_numpy(path: Path) -> torch.Tensor:
    try:
        # Mapping checks the header's size against the file's before any memory is taken.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # NumPy's header parser fails in many ways
        raise ValueError(f"{path} is cut short or holds more than numbers ({error})") from None
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {array.dtype}: save a matrix of numbers")
    return copied_array(array)


def _from_safetensors(path: Path, name: str | None) -> torch.Tensor:
    with reading.opened(path) as file:
        shapes = reading.shapes_in(file)
        matrices = [key for key, shape in shapes.items() if len(shape) == 2]
        if name is None and len(matrices) == 1:
            name = matrices[0]
        if name not in shapes:
            raise ValueError(
                f"{path} holds {len(matrices)} matrices, such as {matrices[:5]}: name one of them "
                "with --tensor"
            )
        return reading.tensor_reader(file)(name, "cpu")


def _read_matrix(path: Path, name: str | None) -> torch.Tensor:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}: check the path")
    with path.open("rb") as file:
        start = file.read(9)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        matrix = _from_numpy(path)
    elif start.endswith(b"{"):
        matrix = _from_safetensors(path, name)
    else:
        raise ValueError(f"{path} is neither .npy nor safetensors: save it with numpy.save")
    if matrix.ndim != 2 or matrix.numel() == 0:
        raise ValueError(f"{path} holds an array of shape {tuple(matrix.shape)}: give a matrix")
    return matrix if matrix.is_floating_point() or matrix.is_complex() else matrix.double()


def _numbers(text: str, option: str, example: str, multiple: int = 1) -> list[int]:
    words = re.sub(r"[\s,;x×()\[\]]", " ", text).split()
    if not words or len(words) % multiple or not all(word.isdecimal() for word in words):
        raise ValueError(f"cannot read {option} {text!r}: write it like {example}")
    return [int(word) for word in words]


def _architecture(arguments: argparse.Namespace, m: int, n: int) -> Architecture:
    family, rank = arguments.family, arguments.rank
    for option in ("blocks", "rank"):
        if getattr(arguments, option) is not None and option not in _FAMILIES.get(family, ()):
            takers = [name for name, options in _FAMILIES.items() if option in options]
            raise ValueError(f"--{option} goes with --family {' or '.join(takers)}")
    if arguments.patterns is not None:
        sizes = _numbers(arguments.patterns, "--patterns", '"1,4,4,4 4,4,4,1"', 4)
        return Architecture(sizes[first : first + 4] for first in range(0, len(sizes), 4))
    if family is None:
        return default_architecture(m, n)
    if not _FAMILIES[family]:
        build = (
            Architecture.square_dyadic if family == "square-dyadic" else Architecture.kaleidoscope
        )
        return build(max(m, n))
    if rank is None and family != "monarch":
        raise ValueError(f"--family {family} needs --rank")
    if family == "low-rank":
        return Architecture.low_rank(m, n, rank)
    if arguments.blocks is None:
        raise ValueError(f"--family {family} needs --blocks, such as 4x4")
    blocks = _numbers(arguments.blocks, "--blocks", "4x4")
    grid = Architecture.monarch if family == "monarch" else Architecture.shared_bases
    return grid(m, n, blocks * 2 if len(blocks) == 1 else blocks, 1 if rank is None else rank)


def run(arguments: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    check_target(arguments.out, arguments.matrix, arguments.force, is_folder=False)
    matrix = _read_matrix(arguments.matrix, arguments.tensor)
    m, n = matrix.shape
    architecture = _architecture(arguments, m, n)
    order = arguments.order.replace("-", "_")
    order = order if order[:1].isalpha() else _numbers(order, "--order", "2,1,3")
    rows = cols = None
    if arguments.find_permutations:
        tell("searching for the orders of the rows and columns")
        rows, cols = find_permutations(matrix, architecture)
    tell(f"factorizing a {m} x {n} matrix as {describe(architecture)}")
    result = factorize(
        matrix, architecture, order=order, refine=arguments.refine, rows=rows, cols=cols
    )
    tell("certifying")
    certificate = certify(matrix, result, order=order)
    # A file may have appeared in the meantime.
    check_target(arguments.out, arguments.matrix, arguments.force, is_folder=False)
    save(ButterflyLinear.from_matrix(result), arguments.out)
    tell(f"wrote {arguments.out}")
    size = architecture.num_params
    record = {"shape": [m, n], "architecture": architecture, "params": size}
    text = f"{describe(architecture)}: {size:,} values, {size / (m * n):.1%} of {m} x {n}"
    return f"{text}\n{certificate}", record | dataclasses.asdict(certificate)
