"""Changes to a model that are all undone if any step fails."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn
from torch.nn.utils import parametrize

from torchbutterfly._layers.base import ButterflyLayer
from torchbutterfly._model import experts
from torchbutterfly._model.attention import UnpackedAttention, repack, unpack
from torchbutterfly._model.target_layers import dense_class, transposed_linear

# Activation checkpointing, torch.compile and FSDP each hold the module under such a name.
_WRAPPER = re.compile(r"(^|\.)(_checkpoint_wrapped_module|_orig_mod|_fsdp_wrapped_module)(?=\.|$)")


def plain_name(name: str) -> str:
    """A qualified name, without what PyTorch's wrappers put into it."""
    return _WRAPPER.sub("", name).removeprefix(".")


def is_under_an_adapter(name: str) -> bool:
    """PEFT keeps the layer that it adapts as `base_layer`."""
    return "base_layer" in name.split(".")


_HOOKS = (
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
    "_backward_pre_hooks",
    "_backward_hooks",
    "_is_full_backward_hook",
)
# These attributes only switch on fused inference paths, which bypass the submodules.
_FAST_PATHS = {
    nn.TransformerEncoder: "use_nested_tensor",
    nn.TransformerEncoderLayer: "activation_relu_or_gelu",
}
_SWITCHED_OFF = "_fast_path_when_dense"


def checked_model(model: object, name: str = "model") -> nn.Module:
    """The model itself, without the wrapper that torch.compile puts around it."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"{name} must be an nn.Module, got {type(model).__name__}")
    inner = model._modules.get("_orig_mod")
    return model if inner is None else inner


def butterfly_layers(model: nn.Module) -> dict[str, ButterflyLayer]:
    return {name: m for name, m in model.named_modules() if isinstance(m, ButterflyLayer)}


class Surgery:
    def __init__(self, model: nn.Module, undo: ExitStack) -> None:
        self._model, self._undo = model, undo

    def set(self, holder: object, name: str, value: Any) -> None:
        self._undo.callback(setattr, holder, name, getattr(holder, name))
        setattr(holder, name, value)

    def remember(self, module: nn.Module) -> None:
        """Whatever is then done to its attributes, tensors and hooks is undone with the rest."""
        own = vars(module)
        tables: list[Any] = [
            own,
            *(value for value in own.values() if isinstance(value, dict | set)),
        ]
        for table in tables:
            self._undo.callback(table.update, table.copy())
            self._undo.callback(table.clear)

    def open_up(self) -> None:
        """Makes every projection a layer that is called. `tidy` closes what stays dense."""
        self._open_attention()
        for module in filter(experts.is_fused, list(self._model.modules())):
            experts.unpack(module)

    def _open_attention(self) -> None:
        for module in list(self._model.modules()):
            if type(module) is nn.MultiheadAttention and _holds_its_parameters(module):
                unpack(module)
            for kind, switch in _FAST_PATHS.items():
                if isinstance(module, kind) and not hasattr(module, _SWITCHED_OFF):
                    setattr(module, _SWITCHED_OFF, getattr(module, switch))
                    setattr(module, switch, False)

    def swap(self, replacements: Mapping[Any, nn.Module]) -> None:
        """Under every name that a layer has. Its hooks move with it, and their handles hold."""
        for old, new in replacements.items():
            for name in _HOOKS:
                setattr(new, name, getattr(old, name))
        for parent in list(self._model.modules()):
            for name, child in list(parent._modules.items()):
                if child in replacements:
                    self.set(parent, name, replacements[child])
        _orient_adapters(self._model)

    @contextmanager
    def undone(self, replacements: Mapping[Any, nn.Module]) -> Iterator[nn.Module]:
        """The model as it was before that swap, with attention's fused paths, for a while."""
        originals = {new: old for old, new in replacements.items()}
        places = [
            (parent, name, child)
            for parent in self._model.modules()
            for name, child in parent._modules.items()
            if child is not None and (child in originals or isinstance(parent, UnpackedAttention))
        ]
        try:
            for parent, name, child in places:
                parent._modules[name] = originals.get(child, child)
            self._close_attention()
            _orient_adapters(self._model)
            yield self._model
        finally:
            self._open_attention()
            for parent, name, child in places:
                parent._modules[name] = child
            _orient_adapters(self._model)

    def tidy(self) -> None:
        _orient_adapters(self._model)
        self._close_attention()
        for module in list(self._model.modules()):
            if isinstance(module, experts.UnpackedExperts):
                is_dense = all(type(layer) is nn.Linear for layer in experts.layers_of(module))
                (experts.repack if is_dense else experts.let_go_of_fused)(module)

    def _close_attention(self) -> None:
        for module in list(self._model.modules()):
            if isinstance(module, UnpackedAttention) and _has_plain_layers(module):
                repack(module)
            for kind, switch in _FAST_PATHS.items():
                is_off = isinstance(module, kind) and hasattr(module, _SWITCHED_OFF)
                if is_off and not butterfly_layers(module):
                    setattr(module, switch, vars(module).pop(_SWITCHED_OFF))


def _orient_adapters(model: nn.Module) -> None:
    """PEFT notes once whether a layer's weight is (in, out), as that of GPT-2's Conv1D is."""
    for adapted in model.modules():
        if (base := adapted._modules.get("base_layer")) is None:
            continue
        is_transposed = dense_class(base) is transposed_linear() is not None
        if is_transposed or getattr(base, "_replaces_conv1d", False):
            for module in adapted.modules():
                for note in {"fan_in_fan_out", "is_target_conv_1d_layer"} & vars(module).keys():
                    setattr(module, note, is_transposed)


def _holds_its_parameters(attention: nn.MultiheadAttention) -> bool:
    """False once it is pruned or normalized, which leaves a computed tensor in their place."""
    return not any(name.endswith(("_weight", "_bias")) for name in vars(attention))


def _has_plain_layers(attention: UnpackedAttention) -> bool:
    return all(
        isinstance(layer, nn.Linear)
        and not isinstance(layer, ButterflyLayer)
        and (layer is attention.out_proj or not parametrize.is_parametrized(layer))
        for layer in attention.children()
    )


@contextmanager
def operating_on(model: nn.Module) -> Iterator[Surgery]:
    if isinstance(model, nn.parallel.DistributedDataParallel):
        raise TypeError(
            "DistributedDataParallel cannot follow a change of parameters: pass the model itself, "
            "and wrap it afterwards"
        )
    undo = ExitStack()
    surgery = Surgery(model, undo)
    try:
        with undo:
            surgery.open_up()
            yield surgery
            undo.pop_all()
    finally:
        surgery.tidy()
