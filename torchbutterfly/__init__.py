"""Butterfly matrices for PyTorch: certified factorization, fast layers and model compression."""

from torchbutterfly import _flops, _hooks, _integrations, _plotting, interop, transforms  # noqa: F401
from torchbutterfly._architecture import Architecture, Pattern
from torchbutterfly._binary import build_info
from torchbutterfly._certificate import Certificate, certify, is_butterfly
from torchbutterfly._compress.api import compress
from torchbutterfly._compress.report import Report
from torchbutterfly._evaluate.compare import compare
from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._factorize import factorize, factorize_fixed_support, find_permutations
from torchbutterfly._files.saving import load, save
from torchbutterfly._integrations.pretrained import from_pretrained
from torchbutterfly._layers.conv import ButterflyConv2d
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._matrix import ButterflyMatrix
from torchbutterfly._models.decompress import decompress
from torchbutterfly._quantize.api import quantize
from torchbutterfly._training.distill import distill
from torchbutterfly._training.groups import param_groups

__version__ = "0.1.0"

_hooks.draw_architecture = _plotting.draw_supports
_hooks.layers_in_use = _integrations.register_those_in_use

__all__ = [
    "Architecture",
    "ButterflyConv2d",
    "ButterflyLinear",
    "ButterflyMatrix",
    "Certificate",
    "Comparison",
    "Pattern",
    "Report",
    "build_info",
    "certify",
    "compare",
    "compress",
    "decompress",
    "distill",
    "factorize",
    "factorize_fixed_support",
    "find_permutations",
    "from_pretrained",
    "interop",
    "is_butterfly",
    "load",
    "param_groups",
    "quantize",
    "save",
    "transforms",
]
