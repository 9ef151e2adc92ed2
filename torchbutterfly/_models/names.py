"""Qualified names, without what PyTorch's wrappers put into them."""

import re

# Activation checkpointing, torch.compile and FSDP each hold the module under such a name.
_WRAPPER = re.compile(r"(^|\.)(_checkpoint_wrapped_module|_orig_mod|_fsdp_wrapped_module)(?=\.|$)")


def plain_name(name: str) -> str:
    return _WRAPPER.sub("", name).removeprefix(".")


def is_under_an_adapter(name: str) -> bool:
    """PEFT keeps the layer that it adapts as `base_layer`."""
    return "base_layer" in name.split(".")
