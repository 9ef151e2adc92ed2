"""The one call that makes each block of a model one call of the kernel."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchbutterfly._compress.shrink.api import shrink
from torchbutterfly._compress.shrink.examples import noting_forms
from torchbutterfly._evaluate.transform import without_autocast
from torchbutterfly._fuse.forward import FusedForward, PoolingForward
from torchbutterfly._fuse.pooling import Pooling
from torchbutterfly._fuse.program import Kind, Uncovered
from torchbutterfly._matrices.tensors import relative_error
from torchbutterfly._matrices.text import reasons_for, table
from torchbutterfly._model.batches import map_tensors, tensors_in
from torchbutterfly._model.forward import MISFITS, Feeder, Forward
from torchbutterfly._model.modes import evaluating
from torchbutterfly._model.resizing import unfuse
from torchbutterfly._model.surgery import butterfly_layers, checked_model
from torchbutterfly._model.target_layers import transposed_linear

Call = tuple[tuple[Any, ...], dict[str, Any]]

# Sums in another order move some inputs of 8-bit layers to the next level, which spreads.
_TOLERANCE, _TOLERANCE_OF_8_BITS = 1e-3, 0.05


@dataclass(frozen=True)
class Fused:
    """One module that is now a single call of the kernel.

    Attributes:
        kind: "block", or "attention" or "MLP" for a part of one.
        steps: the number of its layers, norms, activations and sums.
        error: the relative change of its output on the example, which comes from rounding.
    """

    kind: str
    steps: int
    error: float


@dataclass(frozen=True)
class Fusion:
    """What `fuse` joined, and what it could not. It prints as a table.

    Attributes:
        fused: for each fused module's name, what it is.
        skipped: for each block or MLP that runs as its modules, the reason.
    """

    fused: dict[str, Fused]
    skipped: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        rows = [
            [name or "the model", part.kind, str(part.steps), f"{part.error:.0e}"]
            for name, part in self.fused.items()
        ]
        header = ["module", "kind", "steps", "error"]
        summary = table([header, *rows], 2) if rows else "nothing was fused"
        return "\n".join([summary, *reasons_for(self.skipped)])


def fuse(model: nn.Module, example: Any, *, forward: Forward | None = None) -> Fusion:
    """Makes each transformer block, or failing that each MLP, one call of the kernel, in place.

    It shrinks the model first. Then it traces each block, and proves on the example that the kernel
    gives the same. What it cannot prove, it leaves and names.

    A call that the kernel does not cover runs the modules as before: one with gradients, hooks,
    attention weights or a key-value cache, in another dtype than float32, or on another device.
    State dicts and files are as they were. `from_pretrained` fuses a folder's model again if it was
    saved fused. After any other way of loading, call this again.

    Args:
        model: any module. It gains most once it is compressed and quantized.
        example: one batch of typical inputs. Later ones may have other sizes and masks.
        forward: as for `compress`.
    """
    model, feeder = checked_model(model), Feeder(forward)
    if butterfly_layers(model):
        shrink(model, example, forward=forward)
    with torch.no_grad(), without_autocast(model), evaluating(model):
        search = _Search(calls := _calls(model, feeder, example))
        search.visit("", model, is_inside=False)
    unfuse(model)
    for module in search.modules:
        module.forward = FusedForward(module)
    blocks = {model.get_submodule(name) for name, x in search.fused.items() if x.kind == "block"}
    last = next(filter(blocks.__contains__, reversed(calls)), None)
    if last is not None and "forward" not in vars(model):
        with torch.no_grad(), without_autocast(model), evaluating(model):
            if _reads_first_tokens(model, last, feeder, example):
                model.forward = PoolingForward(model, last)
    return Fusion(search.fused, search.skipped)


def _reads_first_tokens(model: nn.Module, block: nn.Module, feeder: Feeder, example: Any) -> bool:
    """Whether the example needs no other token of that block's result."""

    def results() -> list[Tensor]:
        return [x.double() for x in tensors_in(feeder(model, map_tensors(torch.clone, example)))]

    model.forward = PoolingForward(model, block, trial := Pooling(block, least_skipped=1))
    try:
        found = results()
    except MISFITS:
        return False
    finally:
        del model.forward
    # TorchScript, for one, reads a tensor unseen.
    errors = map(relative_error, found, results() if trial.has_paid else ())
    return trial.has_paid and all(error <= _TOLERANCE_OF_8_BITS for error in errors)


def _layer_count(module: nn.Module) -> int:
    kinds = nn.Linear, nn.MultiheadAttention, transposed_linear() or nn.Linear
    return sum(isinstance(part, kinds) for part in module.modules())


def _is_candidate(module: nn.Module) -> bool:
    """Not a stack of blocks. Those are fused one by one, so that their weights stay cached."""
    inner = [part for part in module.modules() if part is not module and _layer_count(part) > 1]
    inner = [part for part in inner if "base_layer" not in part._modules]  # a layer and its adapter
    repeats = len({(type(part), *part._modules) for part in inner}) < len(inner)
    is_stack = repeats or any(isinstance(part, nn.ModuleList) for part in (module, *inner))
    return bool(module._modules) and _layer_count(module) > 0 and not is_stack


def _calls(model: nn.Module, feeder: Feeder, example: Any) -> dict[nn.Module, Call]:
    """The first of each candidate."""
    calls: dict[nn.Module, Call] = {}

    def note(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if module not in calls:
            calls[module] = _copied((args, kwargs))

    with noting_forms(model), ExitStack() as hooks:
        for module in filter(_is_candidate, model.modules()):
            hooks.enter_context(module.register_forward_pre_hook(note, with_kwargs=True))
        feeder(model, map_tensors(torch.clone, example))
    return calls


def _copied(call: Call) -> Call:
    """nn.TransformerEncoder nests a padded batch, but its layers get plain ones too."""
    copies: dict[int, Tensor] = {}

    def copy(x: Tensor) -> Tensor:
        return copies.setdefault(id(x), x.to_padded_tensor(0) if x.is_nested else x.clone())

    return map_tensors(copy, call)  # type: ignore[no-any-return]


class _Search:
    def __init__(self, calls: dict[nn.Module, Call]) -> None:
        self._calls = calls
        self.modules: list[nn.Module] = []
        self.fused: dict[str, Fused] = {}
        self.skipped: dict[str, str] = {}

    def visit(self, name: str, module: nn.Module, is_inside: bool) -> None:
        """The MLP inside a fused block is fused too, for the calls that the block's plan misses."""
        reason, before = None, len(self.fused)
        if _is_candidate(module) and not isinstance(module, nn.ModuleDict):
            try:
                proved = self._proved(module)
            except Uncovered as refusal:
                reason = str(refusal)
            else:
                if not is_inside:
                    self.fused[name] = proved
                if not is_inside or proved.kind == "MLP":
                    self.modules.append(module)
                if proved.kind == "MLP":
                    return
                is_inside = True
        for key, child in module.named_children():
            self.visit(f"{name}.{key}" if name else key, child, is_inside)
        holds_blocks = any(part.kind == "block" for part in list(self.fused.values())[before:])
        if reason and not is_inside and not holds_blocks and _layer_count(module) > 1:
            inner = f"{name}." if name else ""
            self.skipped = {k: x for k, x in self.skipped.items() if not k.startswith(inner)}
            self.skipped[name] = reason

    def _proved(self, module: nn.Module) -> Fused:
        found = FusedForward(module)
        if not isinstance(vars(module).get("forward", found), FusedForward):
            raise Uncovered("its forward has been replaced")
        if module not in self._calls:
            raise Uncovered("the example does not reach it")
        plan, tensors = found.plan(*self._calls[module])
        kinds = plan.program.kinds
        if Kind.LINEAR not in kinds or len(kinds) < 3:
            raise Uncovered("it is no more than one layer")
        try:
            ours = tensors_in(plan.run(tensors))[0]
        except (ValueError, RuntimeError) as refusal:
            raise Uncovered(f"the kernel refuses it ({refusal})") from None
        args, kwargs = _copied(self._calls[module])
        with torch.overrides.BaseTorchFunctionMode():  # keeps modules that are fused already plain
            theirs = tensors_in(type(module).forward(module, *args, **kwargs))[0]
        is_rounded = any(layer._storage.is_rounded for layer in butterfly_layers(module).values())
        error = relative_error(ours, theirs)
        if error > (_TOLERANCE_OF_8_BITS if is_rounded else _TOLERANCE):
            raise Uncovered("the kernel's result differs from its own on the example")
        has_mlp = not {Kind.GELU, Kind.RELU, Kind.LOGISTIC}.isdisjoint(kinds)
        kind = "MLP" if Kind.ATTENTION not in kinds else "block" if has_mlp else "attention"
        return Fused(kind, len(kinds) - kinds.count(Kind.INPUT), error)
