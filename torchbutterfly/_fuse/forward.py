"""The forward of a fused module: the kernel where it covers the call, and else the module's own."""

from __future__ import annotations

import random
from collections.abc import Hashable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.compiler import is_compiling
from torch.overrides import _get_current_function_mode_stack
from torch.utils._device import DeviceContext
from torch.utils._python_dispatch import _disable_current_modes

from torchbutterfly._fuse.pooling import Pooling
from torchbutterfly._fuse.program import Uncovered
from torchbutterfly._fuse.snapshot import Snapshot, twin_of
from torchbutterfly._fuse.tracing import Plan, trace
from torchbutterfly._model.resizing import OwnForward

Known = tuple[Snapshot, dict[Hashable, Plan | str]]

_MOST_CHANGES = 4
_PLAIN = (type(None), bool, int, float, str)
_OF_A_METHOD = ("__wrapped__", "__code__", "__name__", "__qualname__")
_MOST_PLANS = 1024  # one for each shape of a batch, of a few kilobytes


def _signature(values: Iterable[Any], tensors: list[Tensor]) -> tuple[Hashable, ...]:
    """All that a trace can learn of these arguments. Their tensors join the list."""
    parts: list[Any] = []
    for value in values:
        kind = type(value)
        if kind in _PLAIN:
            parts.append((kind, value))
        elif kind is Tensor or kind is nn.Parameter:
            if not value.is_cpu or value.is_nested:
                raise Uncovered("it is given a tensor that is nested, or not on the CPU")
            twin = next((index for index, other in enumerate(tensors) if other is value), None)
            parts.append((value.shape, value.dtype, twin))
            tensors.append(value)
        elif kind is tuple:
            parts.append(_signature(value, tensors))
        else:
            hint = ": pass use_cache=False if you do not generate" * ("Cache" in kind.__name__)
            raise Uncovered(f"it is given a {kind.__name__}{hint}")
    return tuple(parts)


def _is_observed() -> bool:
    """Whether something expects to see, or to change, each of PyTorch's operations."""
    if torch._C._is_tracing() or torch.is_autocast_enabled("cpu") or forward_ad._current_level >= 0:
        return True
    return torch._C._is_torch_function_mode_enabled() and not all(
        isinstance(mode, DeviceContext) for mode in _get_current_function_mode_stack()
    )


class _LikeTheMethod(OwnForward):
    """A pickle of a fused model names the subclasses. It holds nothing but their modules."""

    module: nn.Module

    def __getattr__(self, name: str) -> Any:
        """Exporters and compilers read a forward's signature or source."""
        if name not in _OF_A_METHOD:
            raise AttributeError(name)
        method = type(self.module).forward.__get__(self.module)
        return method if name == "__wrapped__" else getattr(method, name)


class PoolingForward(_LikeTheMethod):
    """Of a model that reads only each sequence's first token from its last `block`."""

    def __init__(self, module: nn.Module, block: nn.Module, trial: Pooling | None = None) -> None:
        self.module, self.block, self._trial = module, block, trial

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if is_compiling():
            return type(self.module).forward(self.module, *args, **kwargs)
        with self._trial or Pooling(self.block):
            return type(self.module).forward(self.module, *args, **kwargs)


class FusedForward(_LikeTheMethod):
    # One attribute, so that another thread never sees the plans of another snapshot.
    _known: Known | None = None
    _changes = 0  # calls in a row that found the module changed

    def __init__(self, module: nn.Module) -> None:
        self.module = module

    def __getstate__(self) -> dict[str, Any]:
        return {"module": self.module}

    def _start_again(self) -> Known:
        for part in self.module.modules():  # their snapshots would keep replaced weights alive
            if isinstance(inner := vars(part).get("forward"), FusedForward):
                inner._known = None
        known = self._known = Snapshot(self.module), {}
        self._changes += 1
        if self._changes > _MOST_CHANGES:
            raise Uncovered("it changes between all its calls, and tracing each would be slow")
        return known

    def plan(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Plan, list[Tensor]]:
        """With the tensors to run it on."""
        known = self._known
        if known is None or not known[0].is_current() or len(known[1]) >= _MOST_PLANS:
            known = self._start_again()
        else:
            self._changes = 0
        snapshot, plans = known
        tensors: list[Tensor] = []
        key = tuple(kwargs), _signature((*args, *kwargs.values()), tensors)
        snapshot.check_unwatched()
        if torch.is_grad_enabled() and any(x.requires_grad for x in tensors + snapshot.tensors):
            raise Uncovered("it needs gradients")
        if (plan := plans.get(key)) is None:
            plan = plans[key] = self._traced(args, kwargs, tensors, snapshot)
        if isinstance(plan, str):
            raise Uncovered(plan)
        return plan, tensors

    def _traced(
        self, args: Any, kwargs: dict[str, Any], tensors: list[Tensor], snapshot: Snapshot
    ) -> Plan | str:
        """Or the reason why there is no plan."""
        x = tensors[0] if tensors else None
        if x is None or x.dtype != torch.float32 or x.ndim == 0 or x.numel() == 0:
            return "its first input is not a tensor of float32 with numbers in it"
        before, draws = Snapshot(twin := twin_of(self.module)), random.getstate()
        try:
            with _disable_current_modes():
                plan = trace(twin, args, kwargs, tensors, snapshot.tensors)
        except Uncovered as refusal:
            return str(refusal)
        if self.module.training and random.getstate() != draws:
            return "it draws random numbers"
        is_unchanged = before.is_current() and snapshot.is_current()
        return plan if is_unchanged else "it changes its own attributes as it runs"

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not is_compiling() and not _is_observed():
            try:
                plan, tensors = self.plan(args, kwargs)
                return plan.run(tensors, Pooling.of(self.module))
            except (Uncovered, ValueError, RuntimeError):
                pass  # the modules take what the kernel refuses, or say what is wrong with it
        return type(self.module).forward(self.module, *args, **kwargs)
