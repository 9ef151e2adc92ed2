"""Butterfly matrices for PyTorch: certified factorization, fast layers and model compression."""

from torchbutterfly import interop, transforms
from torchbutterfly._compress.api import compress
from torchbutterfly._compress.estimate import Estimates, estimate
from torchbutterfly._compress.shrink.api import shrink
from torchbutterfly._evaluate.compare import compare
from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.report import Report
from torchbutterfly._fuse.api import fuse
from torchbutterfly._io import libraries as _libraries
from torchbutterfly._io import pickles as _pickles
from torchbutterfly._io.pretrained import from_pretrained
from torchbutterfly._io.saving import load, save
from torchbutterfly._layers import base as _base
from torchbutterfly._layers import flops as _flops  # noqa: F401
from torchbutterfly._layers.conv import ButterflyConv2d
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._matrices.architecture import Architecture, Pattern
from torchbutterfly._matrices.binary import build_info
from torchbutterfly._matrices.certificate import Certificate, certify, is_butterfly
from torchbutterfly._matrices.factorize import factorize, factorize_fixed_support, find_permutations
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._model.decompress import decompress
from torchbutterfly._optimize.api import optimize
from torchbutterfly._quantize.api import quantize
from torchbutterfly._training.convert import convert
from torchbutterfly._training.distill import distill
from torchbutterfly._training.groups import param_groups

__version__ = "0.1.0"

_base.on_use.append(_libraries.register_those_in_use)
_pickles.keep_earlier_names()

__all__ = [
    "Architecture",
    "ButterflyConv2d",
    "ButterflyLinear",
    "ButterflyMatrix",
    "Certificate",
    "Comparison",
    "Estimates",
    "Pattern",
    "Report",
    "build_info",
    "certify",
    "compare",
    "compress",
    "convert",
    "decompress",
    "distill",
    "estimate",
    "factorize",
    "factorize_fixed_support",
    "find_permutations",
    "from_pretrained",
    "fuse",
    "interop",
    "is_butterfly",
    "load",
    "optimize",
    "param_groups",
    "quantize",
    "save",
    "shrink",
    "transforms",
]
