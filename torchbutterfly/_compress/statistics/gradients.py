"""One backward pass, which shows the gradients at each layer's output.

Autograd is kept on in a model that switches it off, as its output depends on those layers too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._calibration.data import check_finite
from torchbutterfly._calibration.hooks import Interceptor
from torchbutterfly._calibration.offload import OffloadCache, Offloaded
from torchbutterfly._calibration.setup import Calibration
from torchbutterfly._compress.statistics.rows import RowChoice
from torchbutterfly._layers.read_only import is_in_place, name_of
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.modes import WithoutCheckpointing
from torchbutterfly._model.padding import padding_mask
from torchbutterfly._model.target_layers import TargetLayer

_TYPICAL_ROWS = 128


def _is_switched_off() -> bool:
    """Inside a custom autograd.Function it is off too, and rightly, but so is forward mode."""
    is_by_choice = torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled()
    return is_by_choice and not torch.is_grad_enabled()


@contextmanager
def _tracking() -> Iterator[None]:
    if not _is_switched_off():
        yield
        return
    with torch.inference_mode(False), torch.enable_grad():
        yield


@contextmanager
def _sparing_memory(model: nn.Module, offload: OffloadCache) -> Iterator[None]:
    """Autograd keeps nothing for the parameters' sake, and offloads what it does keep."""
    if any(values.is_inference() for values in model.parameters()):  # which it refuses to save
        yield
        return
    weights = {
        values.untyped_storage().data_ptr()
        for values in model.parameters()
        if type(values) is nn.Parameter
    }

    def pack(tensor: Tensor) -> Tensor | Offloaded:
        is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
        if not is_plain or tensor.untyped_storage().data_ptr() in weights:
            return tensor.detach()
        return offload.put(tensor)

    def unpack(packed: Tensor | Offloaded) -> Tensor:
        return packed.get() if isinstance(packed, Offloaded) else packed

    with ExitStack() as undo:
        for values in model.parameters():
            if values.requires_grad:
                undo.callback(values.requires_grad_, True)
                values.requires_grad_(False)
        undo.enter_context(torch.autograd.graph.saved_tensors_hooks(pack, unpack))
        undo.enter_context(torch.enable_grad())
        yield


@dataclass
class LayerCall:
    layer: TargetLayer
    is_real: Tensor  # for each sample and token, on the CPU: False for padding
    some_inputs: Tensor  # a few of the real rows
    output_size: Tensor  # the mean square
    choice: RowChoice | None = None


class Backpropagation(Interceptor):
    """Of one batch. `choose` gets each call and its (samples, tokens, outputs) gradients."""

    def __init__(
        self,
        calibration: Calibration,
        layers: Iterable[TargetLayer],
        batch: Any,
        choose: Callable[[LayerCall, Tensor], RowChoice],
    ) -> None:
        super().__init__(layers)
        self._calibration, self._batch, self._choose = calibration, batch, choose
        model = calibration.runner.model
        self._state = {id(values) for values in (*model.parameters(), *model.buffers())}
        mask = padding_mask(model, batch)
        self._mask = mask if mask is None else mask.cpu()
        self._calls: list[LayerCall] = []
        # Gradients are asked for this alone, so that no parameter's .grad changes.
        self._anchor = torch.zeros((), device="cpu", requires_grad=True)

    def calls(self, generator: torch.Generator) -> list[LayerCall]:
        """Runs it. Each call then has its choice of rows."""
        runner, task = self._calibration.runner, self._calibration.task
        try:
            with _sparing_memory(runner.model, self._calibration.offload):
                with WithoutCheckpointing() as checkpoints, self.attached():
                    output = runner.marked(self._batch)
                output = task.rows(checkpoints.tracked(output))
            check_finite(output)
            if output.requires_grad:
                probe = task.probe(output, generator).to(output, non_blocking=True)
                torch.autograd.grad(output, self._anchor, probe, allow_unused=True)
        except NotImplementedError as error:
            raise NotImplementedError(
                "calibration takes gradients through the model, and one of its operations has none "
                "here: use another, such as a plain attn_implementation, or pass calibration=None"
            ) from error
        for call in self._calls:
            if call.choice is None:
                # With no gradient at all, every layer's relative error counts alike.
                width = call.layer.shape[0]
                noise = torch.randn(*call.is_real.shape, width, generator=generator, device="cpu")
                scale = (call.output_size.nan_to_num().clamp_min(1e-12) * width).rsqrt()
                gradients = noise.sign().to(scale) * scale * (not output.requires_grad)
                call.choice = self._choose(call, gradients)
        return self._calls

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name, first = name_of(func), args[0] if args else None
        is_tracked = isinstance(first, Tensor) and first.requires_grad
        if name in ("detach", "data") and is_tracked and not is_in_place(func, kwargs):
            with _tracking():
                return args[0].view_as(first)
        if name in ("numpy", "__array__") and is_tracked:
            return func(args[0].detach(), *args[1:], **kwargs)
        is_state = is_in_place(func, kwargs) and id(first) in self._state
        if not _is_switched_off() or is_state or name == "_set_grad_enabled":
            return func(*args, **kwargs)
        try:
            with _tracking():
                return func(*args, **kwargs)
        except RuntimeError:  # what has no gradient, such as a call with out=
            return func(*args, **kwargs)

    @_tracking()
    def on_layer(self, layer: TargetLayer, input: Tensor) -> Tensor:
        output = super().on_layer(layer, input)
        if (count := output.numel() // layer.shape[0]) == 0:
            return output
        has_tokens = input.ndim > (3 if isinstance(layer.module, nn.Conv2d) else 2)
        layout = (len(input), count // len(input)) if has_tokens else (count, 1)
        if (is_real := self._calibration.runner.forward.real_tokens(self._mask, layout)) is None:
            is_real = torch.ones(layout, dtype=torch.bool, device="cpu")
        step = max(1, count // _TYPICAL_ROWS) | 1  # odd, so that it meets every position
        places = is_real.flatten()[::step].nonzero()[:, 0] * step
        some = upcast(layer.input_rows(input.detach())[places.to(input.device, non_blocking=True)])
        call = LayerCall(layer, is_real, some, upcast(output[:1]).square().mean())
        self._calls.append(call)
        if not output.requires_grad:
            output = output + self._anchor.to(output.device)
        if output.requires_grad:
            # A write to a view would drop its hook. A linear layer's is a view of its rows.
            watched = output if output._base is None else output._base
            if watched.shape not in (output.shape, (count, layer.shape[0])):
                watched = output = output.clone()
            watched.register_hook(functools.partial(self._on_gradient, call))
        return output

    def _on_gradient(self, call: LayerCall, gradient: Tensor | None) -> None:
        if gradient is not None:
            rows = upcast(call.layer.output_rows(gradient))
            call.choice = self._choose(call, rows.reshape(*call.is_real.shape, -1))
