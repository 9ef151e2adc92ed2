"""A model's head: the last layer, which gives its answers."""

import re

from torch import nn

from torchbutterfly._models.target_layers import is_layer

# As the common libraries name it.
HEAD = re.compile(r"(^|\.)(head|lm_head|fc|classifier(\.\d+)?)$")


def head_of(model: nn.Module) -> nn.Module | None:
    """None if its last layer has no such name."""
    layers = [(name, module) for name, module in model.named_modules() if is_layer(module)]
    return layers[-1][1] if layers and HEAD.search(layers[-1][0]) else None
