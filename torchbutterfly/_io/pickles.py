"""A pickle names the module that held its class when it was written, so those names still open."""

import importlib
import sys

_MOVED = {
    "_architecture": "_matrices.architecture",
    "_certificate": "_matrices.certificate",
    "_compress.estimates": "_compress.estimate",
    "_compress.report": "_evaluate.report",
    "_deploy.shrinkage": "_compress.shrink.api",
    "_factorize": "_matrices.factorize",
    "_matrix": "_matrices.matrix",
    "_models.attention": "_model.attention",
    "_models.experts": "_model.experts",
    "_models.mending": "_model.resizing",
    "_transform.report": "_evaluate.report",
}


def keep_earlier_names() -> None:
    for earlier, present in _MOVED.items():
        module = importlib.import_module(f"torchbutterfly.{present}")
        sys.modules[f"torchbutterfly.{earlier}"] = module
