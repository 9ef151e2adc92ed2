"""Butterfly matrices for PyTorch: certified factorization, fast layers and model compression."""

from torchbutterfly import transforms
from torchbutterfly._architecture import Architecture, Pattern
from torchbutterfly._binary import build_info
from torchbutterfly._certificate import Certificate, certify, is_butterfly
from torchbutterfly._compress.report import Report
from torchbutterfly._factorize import factorize, factorize_fixed_support
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._matrix import ButterflyMatrix

__version__ = "0.1.0"

__all__ = [
    "Architecture",
    "ButterflyLinear",
    "ButterflyMatrix",
    "Certificate",
    "Pattern",
    "Report",
    "build_info",
    "certify",
    "factorize",
    "factorize_fixed_support",
    "is_butterfly",
    "transforms",
]
