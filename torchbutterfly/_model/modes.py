"""The state that a model is put in while we run it. It is left as it was found.

PyTorch's public switches for the compiler and for random numbers act on every thread, and it has
none for activation checkpoints. So this file alone reaches into its private parts.
"""

from __future__ import annotations

import functools
import inspect
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, _guards, nn
from torch._C import DispatchKey, _autograd
from torch._ops import HigherOrderOperator
from torch.overrides import TorchFunctionMode
from torch.utils import _python_dispatch, checkpoint
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

_REENTRANT = inspect.unwrap(checkpoint.CheckpointFunction.forward).__code__


def _mapped(function: Callable[[Tensor], Any], values: Any) -> Any:
    return tree_map_only(Tensor, function, values, is_leaf=lambda x: isinstance(x, torch.Size))


def _saving_hooks() -> Any:
    return _autograd._top_saved_tensors_default_hooks(False)


def _save_as_outside() -> None:
    """A checkpoint that is not reentrant works by hooks that drop what autograd would save."""
    hooks = _saving_hooks()
    if hooks is not None and getattr(hooks[0], "__module__", None) == checkpoint.__name__:
        _autograd._pop_saved_tensors_default_hooks()
        _save_as_outside()
        outer = _saving_hooks() or (Tensor.detach, lambda saved: saved)
        _autograd._push_saved_tensors_default_hooks(*outer)


def _is_in_reentrant_checkpoint() -> bool:
    if torch.is_grad_enabled() or torch._C._is_fwd_grad_enabled():
        return False  # both are off inside any autograd.Function
    return any(frame.f_code is _REENTRANT for frame, _ in traceback.walk_stack(None))


class WithoutCheckpointing(TorchFunctionMode):
    """Takes gradients straight through checkpoints, whose second run we could not follow.

    A reentrant one overwrites the history of what it returns. So inside one, the model gets
    detached aliases, and each operation gets the tracked tensors.
    """

    def __init__(self) -> None:
        super().__init__()
        self._tracked = WeakTensorKeyDictionary()

    def tracked(self, values: Any) -> Any:
        if not self._tracked:
            return values
        return _mapped(lambda x: self._tracked.get(x, x), values)

    def _alias(self, values: Tensor) -> Tensor:
        if values.grad_fn is None:
            return values
        self._tracked[alias := values.detach()] = values
        return alias

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        _save_as_outside()
        args, kwargs = self.tracked((args, kwargs or {}))
        if func is torch._C._set_grad_enabled or not _is_in_reentrant_checkpoint():
            return func(*args, **kwargs)
        with torch.enable_grad():
            return _mapped(self._alias, func(*args, **kwargs))


@functools.cache
def _with_generator(operator: Any) -> Any:
    """The overload of a random operator that takes a generator too. None for any other operator."""

    def arguments(overload: Any) -> list[tuple[str, str]]:
        return [(x.name, str(x.type)) for x in overload._schema.arguments]

    if torch.Tag.nondeterministic_seeded not in getattr(operator, "tags", ()):
        return None
    own, packet = [x for x in arguments(operator) if x[0] != "generator"], operator.overloadpacket
    for overload in (getattr(packet, name) for name in packet.overloads()):
        others = [x for x in arguments(overload) if x[0] != "generator"]
        if others == own and others != arguments(overload):
            return overload
    return None


class _OwnGenerators(_python_dispatch.TorchDispatchMode):
    supports_higher_order_operators = True

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.generators: dict[torch.device, torch.Generator] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import the compiler

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is torch.ops.aten.native_dropout.default and args[2] is not False:  # as on CUDA
            values, dropped = args[0], args[1]
            kept = torch.empty_like(values, dtype=torch.bool)
            kept.bernoulli_(1 - dropped, generator=self._generator(values.device))
            return values * kept / ((1 - dropped) or 1), kept
        given = (*args, *kwargs.values())
        if (seeded := _with_generator(func)) and not any(type(x) is torch.Generator for x in given):
            tensors = (x.device for x in args if isinstance(x, torch.Tensor))
            device = torch.device(kwargs.get("device") or next(tensors, "cpu"))
            if device.type != "meta":
                return seeded(*args, **kwargs | {"generator": self._generator(device)})
        return func(*args, **kwargs)

    def _generator(self, device: torch.device) -> torch.Generator:
        if device not in self.generators:
            self.generators[device] = torch.Generator(device).manual_seed(0)
        return self.generators[device]


@contextmanager
def own_randomness() -> Iterator[dict[torch.device, torch.Generator]]:
    """The same random numbers in every run. Yields the generators that have been drawn from."""
    mode = _OwnGenerators()
    with eagerly():
        _python_dispatch._push_mode(mode)  # `with mode` would also set flags for all threads
        try:
            yield mode.generators
        finally:
            _python_dispatch._pop_mode()


_CONTROL_FLOW = ("cond", "while_loop", "scan", "associative_scan", "map_impl")
_RECURRENT = (nn.RNN.forward, nn.LSTM.forward, nn.GRU.forward)
# Their `train` clears no cache, and that of transformers would look up its kernels again.
_KEEP_NOTHING = (nn.Module.__module__, "transformers.modeling_utils")


@contextmanager
def keeping_modes(*models: nn.Module) -> Iterator[list[nn.Module]]:
    """Yields their modules, each of which gets its own mode back."""
    modules = [module for model in models for module in model.modules()]
    with ExitStack() as undo:
        for module in modules:
            undo.callback(setattr, module, "training", module.training)
        yield modules


@contextmanager
def in_eval_mode(*models: nn.Module) -> Iterator[list[nn.Module]]:
    with keeping_modes(*models) as modules:
        for module in modules:
            module.training = False
        yield modules


@contextmanager
def eagerly() -> Iterator[None]:
    """Compiled functions run as plain Python, in this thread alone.

    `torch.compiler.set_stance` would switch the compiler off in every thread. But it also stands
    aside in a thread that says it is inside a kernel. Keep this to a call of the model: in such a
    thread, `torch.load` gives tensors with no values.
    """
    in_a_kernel: Any = SimpleNamespace(in_kernel_invocation=True, shape_env=None)
    with ExitStack() as undo:
        if _guards.TracingContext.try_get() is None:
            undo.callback(setattr, _guards._TLS, "tracing_context", None)
            _guards._TLS.tracing_context = _guards.TracingContext(in_a_kernel)
        yield


def is_control_flow(func: object) -> bool:
    return isinstance(func, HigherOrderOperator) and func.name() in _CONTROL_FLOW


class PlainControlFlow(TorchFunctionMode):
    """Runs `torch.cond` and its kin as Python's own branches and loops.

    Their gradients would otherwise need the compiler, and what runs inside them would be hidden.
    """

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if not is_control_flow(func):
            return func(*args, **kwargs or {})
        with self, _disable_current_modes():
            return func.py_kernels[DispatchKey.CompositeExplicitAutograd](*args, **kwargs or {})


def _needs_plain_attention(module: nn.Module, kind: object) -> bool:
    """Flex attention needs the compiler, and FlashAttention in float32 needs autocast."""
    is_flash = "flash" in str(kind) and any(x.dtype == torch.float for x in module.parameters())
    return is_flash or kind == "flex_attention"


@contextmanager
def evaluating(*models: nn.Module) -> Iterator[None]:
    """Eval mode, in a form that has gradients and needs neither the compiler nor autocast."""
    with in_eval_mode(*models) as modules, ExitStack() as undo:
        for module in modules:
            config: Any = vars(module).get("config")
            kind = getattr(config, "_attn_implementation", None)
            if _needs_plain_attention(module, kind):
                undo.callback(setattr, config, "_attn_implementation_internal", kind)
                has_sdpa = getattr(module, "_supports_sdpa", False)
                config._attn_implementation_internal = "sdpa" if has_sdpa else "eager"
            # cuDNN refuses their gradients in eval mode. With no dropout, both modes are the same.
            if isinstance(module, nn.RNNBase) and type(module).forward in _RECURRENT:
                undo.callback(setattr, module, "dropout", module.dropout)
                module.dropout, module.training = 0.0, True
        yield


def clear_caches(model: nn.Module) -> None:
    """Some modules keep what they derive from their parameters, until they are set to train."""
    with keeping_modes(model) as modules:
        for module in modules:
            if type(module).train.__module__ not in _KEEP_NOTHING and not module.training:
                module.train(True)
                module.train(False)
