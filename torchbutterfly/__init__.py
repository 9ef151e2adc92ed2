"""Butterfly matrices for PyTorch: certified factorization, fast layers and model compression."""

import sys as _sys

from torchbutterfly import _integrations, interop, transforms
from torchbutterfly._architecture import Architecture, Pattern
from torchbutterfly._binary import build_info
from torchbutterfly._compress.api import compress
from torchbutterfly._compress.estimate import estimate
from torchbutterfly._compress.estimates import Estimates
from torchbutterfly._deploy.shrink import shrink
from torchbutterfly._display import plotting as _plotting
from torchbutterfly._evaluate.compare import compare
from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._files.saving import load, save
from torchbutterfly._fuse.api import fuse
from torchbutterfly._integrations.pretrained import from_pretrained
from torchbutterfly._layers import flops as _flops  # noqa: F401
from torchbutterfly._layers.conv import ButterflyConv2d
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._matrices.certificate import Certificate, certify, is_butterfly
from torchbutterfly._matrices.factorize import factorize, factorize_fixed_support, find_permutations
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._models.decompress import decompress
from torchbutterfly._quantize.api import quantize
from torchbutterfly._support import hooks as _hooks
from torchbutterfly._training.convert import convert
from torchbutterfly._training.distill import distill
from torchbutterfly._training.groups import param_groups
from torchbutterfly._transform.report import Report

__version__ = "0.1.0"

_hooks.draw_architecture = _plotting.draw_supports
_hooks.layers_in_use = _integrations.register_those_in_use

# A pickle names the module that held its class when it was written.
_EARLIER_HOMES = {
    "_matrix": ButterflyMatrix,
    "_certificate": Certificate,
    "_compress.report": Report,
}
for _name, _class in _EARLIER_HOMES.items():
    _sys.modules[f"{__name__}.{_name}"] = _sys.modules[_class.__module__]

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
    "param_groups",
    "quantize",
    "save",
    "shrink",
    "transforms",
]
