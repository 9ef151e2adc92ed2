"""Optional libraries, which are only ever imported if they are in use already."""

import importlib
import sys


def prepare_integrations() -> None:
    """Makes `save_pretrained` record butterfly layers."""
    if "transformers.modeling_utils" in sys.modules:
        importlib.import_module("torchbutterfly.huggingface")
