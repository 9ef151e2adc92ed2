"""The command that factorizes one matrix from a file."""

import argparse
import dataclasses
import re
from pathlib import Path

import numpy as np
import torch

import torchbutterfly as tb
from torchbutterfly._cli.output import Result, check_target, tell
from torchbutterfly._io import reading
from torchbutterfly._layers.base import default_architecture
from torchbutterfly._matrices.architecture import Architecture
from torchbutterfly._matrices.matrix_free import copied_array
from torchbutterfly._matrices.text import describe

# The options that each family takes.
FAMILIES = {
    "low-rank": ("rank",),
    "monarch": ("blocks", "rank"),
    "shared-bases": ("blocks", "rank"),
    "square-dyadic": (),
    "kaleidoscope": (),
}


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
        if getattr(arguments, option) is not None and option not in FAMILIES.get(family, ()):
            takers = [name for name, options in FAMILIES.items() if option in options]
            raise ValueError(f"--{option} goes with --family {' or '.join(takers)}")
    if arguments.patterns is not None:
        sizes = _numbers(arguments.patterns, "--patterns", '"1,4,4,4 4,4,4,1"', 4)
        return Architecture(sizes[first : first + 4] for first in range(0, len(sizes), 4))
    if family is None:
        return default_architecture(m, n)
    if not FAMILIES[family]:
        is_dyadic = family == "square-dyadic"
        return (Architecture.square_dyadic if is_dyadic else Architecture.kaleidoscope)(max(m, n))
    if rank is None and family != "monarch":
        raise ValueError(f"--family {family} needs --rank")
    if family == "low-rank":
        return Architecture.low_rank(m, n, rank)
    if arguments.blocks is None:
        raise ValueError(f"--family {family} needs --blocks, such as 4x4")
    blocks = _numbers(arguments.blocks, "--blocks", "4x4")
    grid = Architecture.monarch if family == "monarch" else Architecture.shared_bases
    return grid(m, n, blocks * 2 if len(blocks) == 1 else blocks, 1 if rank is None else rank)


def factorize(arguments: argparse.Namespace) -> Result:
    """Approximate a matrix by butterfly factors, and certify the result."""
    check_target(arguments.out, arguments.matrix, arguments.force)
    matrix = _read_matrix(arguments.matrix, arguments.tensor)
    m, n = matrix.shape
    architecture = _architecture(arguments, m, n)
    order = arguments.order.replace("-", "_")
    order = order if order[:1].isalpha() else _numbers(order, "--order", "2,1,3")
    rows = cols = None
    if arguments.find_permutations:
        tell("searching for the orders of the rows and columns")
        rows, cols = tb.find_permutations(matrix, architecture)
    tell(f"factorizing a {m} x {n} matrix as {describe(architecture)}")
    result = tb.factorize(
        matrix, architecture, order=order, refine=arguments.refine, rows=rows, cols=cols
    )
    tell("certifying")
    certificate = tb.certify(matrix, result, order=order)
    # A file may have appeared in the meantime.
    check_target(arguments.out, arguments.matrix, arguments.force)
    tb.save(tb.ButterflyLinear.from_matrix(result), arguments.out)
    tell(f"wrote {arguments.out}")
    size = architecture.num_params
    record = {"shape": [m, n], "architecture": architecture, "params": size}
    text = f"{describe(architecture)}: {size:,} values, {size / (m * n):.1%} of {m} x {n}"
    return f"{text}\n{certificate}", record | dataclasses.asdict(certificate)
