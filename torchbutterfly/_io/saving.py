"""A whole model in one safetensors file."""

import itertools
import json
import re
from typing import Any, TypeVar, overload

import torch
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor, nn

from torchbutterfly._io.layout import KEY, Layout, Shapes, damaged
from torchbutterfly._io.reading import PAIRS, Path, layout_in, opened, shapes_in, tensor_reader
from torchbutterfly._layers.linear import ButterflyLinear
from torchbutterfly._layers.narrowing import full_tensors
from torchbutterfly._layers.quantized import make_quantized
from torchbutterfly._matrices.atomic import replacing
from torchbutterfly._matrices.text import some_of
from torchbutterfly._model.resizing import OUTPUT_SCALE, to_full_shapes
from torchbutterfly._model.surgery import (
    Surgery,
    butterfly_layers,
    checked_model,
    operating_on,
    plain_name,
)
from torchbutterfly._model.tables import keep_ties

_Model = TypeVar("_Model", bound=nn.Module)
_TRANSIENT = f"{KEY}.not_persistent"


def _tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """Buffers that a state dict leaves out are here too: a model on the meta device lacks them."""
    named = itertools.chain(
        model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False)
    )
    return {plain_name(name): values for name, values in named}


def _transient_names(model: nn.Module) -> set[str]:
    """Of the buffers that are not persistent. They are not state, but what a module derives."""
    return {
        f"{prefix}.{name}" if prefix else name
        for prefix, module in _modules_of(model).items()
        for name in module._non_persistent_buffers_set
    }


def _modules_of(model: nn.Module) -> dict[str, nn.Module]:
    """A wrapper comes before what it holds, so each name ends with the module itself."""
    return {plain_name(name): m for name, m in model.named_modules(remove_duplicate=False)}


def _at_full_shapes(model: nn.Module, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """As they were before `shrink`."""
    full = {layer: full_tensors(layer) for layer in butterfly_layers(model).values()}
    for name, module in _modules_of(model).items():
        parts = full.get(module, {}).items()  # type: ignore[call-overload]
        tensors |= {f"{name}.{part}" if name else part: values for part, values in parts}
    return {name: x for name, x in tensors.items() if name.rpartition(".")[2] != OUTPUT_SCALE}


def save(model: nn.Module, path: Path) -> None:
    """Writes every parameter and buffer, and which layers are butterfly layers.

    The write is atomic: if it fails, a file that was at `path` is still there.
    """
    model = checked_model(model)
    if isinstance(model, nn.parallel.DistributedDataParallel):
        model = model.module
    tensors = _tensors_of(model)
    known = {id(tensor) for tensor in tensors.values()}
    for name, value in model.state_dict(keep_vars=True).items():
        if id(value) not in known:
            raise ValueError(
                f"the model's state {name!r} is neither a parameter nor a buffer, and would be "
                "lost: register it as a buffer, or save model.state_dict() by other means"
            )
    tensors, transient = _at_full_shapes(model, tensors), _transient_names(model)
    for name in transient & tensors.keys():
        if tensors[name].is_meta or tensors[name].layout != torch.strided:
            del tensors[name]
    first_names: dict[int, str] = {}
    stored: dict[str, Tensor] = {}
    aliases, memories = {}, set()
    for name, tensor in tensors.items():
        if (first := first_names.setdefault(id(tensor), name)) != name:
            aliases[name] = first
            continue
        values = _plain(name, tensor)
        is_shared = values.untyped_storage().data_ptr() in memories
        memories.add(values.untyped_storage().data_ptr())
        values = values.clone() if is_shared else values
        if values.dtype == torch.complex128:
            stored[name + PAIRS] = torch.view_as_real(values)
        else:
            stored[name] = values
    layout = Layout.of(model, aliases)
    metadata = {KEY: json.dumps(layout.to_dict())}
    metadata |= {_TRANSIENT: "\n".join(sorted(transient))} if transient else {}
    with replacing(path) as temporary:
        try:
            save_file(stored, temporary, metadata)
        except SafetensorError as error:
            raise OSError(f"cannot write {path}: {error}") from None


def _plain(name: str, tensor: Tensor) -> Tensor:
    if tensor.is_meta or nn.parameter.is_lazy(tensor):
        raise ValueError(f"{name} has no values yet: load or initialize the model before saving it")
    if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout != torch.strided:
        raise ValueError(f"{name} is sharded, quantized or sparse: make it a plain tensor first")
    return tensor.detach().cpu().resolve_conj().contiguous()


@overload
def load(model: _Model, path: Path) -> _Model: ...
@overload
def load(model: None, path: Path) -> ButterflyLinear: ...
def load(model: nn.Module | None, path: Path) -> nn.Module:
    """Gives a freshly built model the layers and the values that `save` wrote, and returns it.

    The model may be on the meta device, and then ends on the CPU. Values keep their saved dtype.
    Elsewhere it keeps its own buffers that are not persistent, as in `load_state_dict`.
    If the file does not fit, the model is unchanged. A file of one bare ButterflyLinear needs no
    model: pass None.
    """
    with opened(path) as file, torch.inference_mode(False):
        layout, shapes = layout_in(file, path), shapes_in(file)
        model = _bare_layer(layout, shapes, path) if model is None else model
        inner = checked_model(model)
        with operating_on(inner) as surgery:
            to_full_shapes(inner, surgery)
            devices = _swap_layers(inner, surgery, layout, shapes, path)
            surgery.tidy()  # what is still dense has its usual names again
            _fill(inner, surgery, file, layout, devices, path)
            for name, layer in butterfly_layers(inner).items():
                try:
                    if len({values.dtype for values in layer.parameters()}) > 1:
                        raise TypeError("the factors and the bias differ in dtype")
                    surgery.set(layer, "_given_maps", layer._checked_buffers())
                except (TypeError, ValueError) as error:
                    raise damaged(str(path), f"in layer {name!r}, {error}") from None
            keep_ties(inner)
    return model


def _bare_layer(layout: Layout, shapes: Shapes, path: Path) -> ButterflyLinear:
    if set(layout.layers) != {""}:
        raise ValueError(f"{path} holds a whole model: pass one, built as it was before compress")
    record = layout.layers[""]
    layer: Any = ButterflyLinear._empty(record.shape, "bias" in shapes, record.architecture)
    return make_quantized(layer, record.bits) if record.bits else layer  # type: ignore[return-value]


def _mismatch(path: Path, problem: str) -> ValueError:
    return ValueError(
        f"{path} does not fit this model: {problem}. Build the model as it was built before it "
        "was compressed"
    )


def _swap_layers(
    model: nn.Module, surgery: Surgery, layout: Layout, shapes: Shapes, path: Path
) -> dict[nn.Module, torch.device]:
    """Returns the device of the layer that each new one replaces."""
    modules = _modules_of(model)
    swaps: dict[Any, nn.Module] = {}
    for name, record in layout.layers.items():
        if name not in modules:
            raise _mismatch(path, f"the model has no layer {name!r}")
        if not name:  # a bare layer cannot be swapped, only filled
            if Layout.of(model, {}).layers.get("") != record:
                raise ValueError(
                    f"{path} holds one bare layer, which cannot be swapped in place: write "
                    "layer = load(None, path)"
                )
            device = next(model.parameters()).device
            for side, count in zip(("rows", "cols"), record.shape, strict=True):
                if side in shapes:
                    surgery.set(model, side, torch.arange(count, device=device))
        elif (layer := layout.empty_layer(name, modules[name], shapes)) is not None:
            swaps[modules[name]] = layer
        else:
            raise _mismatch(path, f"{name!r} is not a layer of shape {record.shape}")
    surgery.swap(swaps)
    return {new: old.weight.device for old, new in swaps.items()}


def _fill(
    model: nn.Module,
    surgery: Surgery,
    file: Any,
    layout: Layout,
    devices: dict[nn.Module, torch.device],
    path: Path,
) -> None:
    shapes, slots = shapes_in(file), _tensors_of(model)
    sources = {name: name for name in shapes} | layout.aliases
    for name in slots.keys() - sources.keys():
        # An attention whose out_proj was swapped by hand was saved with its usual names.
        if (packed := re.sub(r"_proj\.(weight|bias)$", r"_proj_\1", name)) in sources:
            sources[name] = sources.pop(packed)
    _leave_out_transient(model, surgery, file, slots, sources)
    if lacking := slots.keys() - sources.keys():
        raise _mismatch(path, f"the file lacks {some_of(sorted(map(repr, lacking)))}")
    if extra := sources.keys() - slots.keys():
        raise _mismatch(path, f"the model lacks {some_of(sorted(map(repr, extra)))}")
    for name, slot in slots.items():
        if not nn.parameter.is_lazy(slot) and slot.shape != shapes[sources[name]]:
            sizes = f"{shapes[sources[name]]} in the file and {tuple(slot.shape)} in the model"
            raise _mismatch(path, f"{name!r} has shape {sizes}")

    read, modules = tensor_reader(file), _modules_of(model)
    loaded: dict[str, Tensor] = {}
    for name, slot in slots.items():
        holder_name, _, attribute = name.rpartition(".")
        holder = modules[holder_name]
        if sources[name] not in loaded:
            device = devices.get(holder, slot.device)
            values = read(sources[name], "cpu" if device.type == "meta" else device)
            if _is_whole(values) != _is_whole(slot):
                raise _mismatch(path, f"{name!r} is {values.dtype} in the file, not {slot.dtype}")
            is_parameter = isinstance(slot, nn.Parameter)
            loaded[sources[name]] = (
                nn.Parameter(values, slot.requires_grad) if is_parameter else values
            )
        surgery.set(holder, attribute, loaded[sources[name]])


def _leave_out_transient(
    model: nn.Module, surgery: Surgery, file: Any, slots: dict[str, Tensor], sources: dict[str, str]
) -> None:
    """The model keeps its own, in the saved dtype. Only on the meta device does it take ours."""
    names = _transient_names(model)
    names |= set((file.metadata() or {}).get(_TRANSIENT, "").split("\n")) - slots.keys()
    stored, read, modules = dict(sources), tensor_reader(file), _modules_of(model)
    state = {source for name, source in stored.items() if name not in names}
    for name in names:
        slot, source = slots.get(name), stored.get(name)
        if slot is not None and (source in state or (source is None and slot.is_meta)):
            continue  # it is filled, or missed, as state is
        slots.pop(name, None)
        sources.pop(name, None)
        if slot is None or source is None:
            continue
        holder, _, attribute = name.rpartition(".")
        if slot.is_meta:
            # transformers stretches rotary frequencies for a long text, and keeps the first ones.
            first = name.removesuffix(attribute) + f"original_{attribute}"
            surgery.set(modules[holder], attribute, read(stored.get(first, source), "cpu"))
        elif slot.is_floating_point():
            surgery.set(modules[holder], attribute, slot.to(read(source, "cpu").dtype))


def _is_whole(tensor: Tensor) -> bool:
    return not (tensor.is_floating_point() or tensor.is_complex())
