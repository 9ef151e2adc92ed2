"""The state that a model is put in while we run it. It is left as it was found."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

from torch import _guards, nn
from torch._C import DispatchKey
from torch._ops import HigherOrderOperator
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes

_CONTROL_FLOW = ("cond", "while_loop", "scan", "associative_scan", "map_impl")


@contextmanager
def keeping_modes(*models: nn.Module) -> Iterator[list[nn.Module]]:
    """Yields their modules, each of which gets its own mode back."""
    modules = [module for model in models for module in model.modules()]
    with ExitStack() as undo:
        for module in modules:
            undo.callback(setattr, module, "training", module.training)
        yield modules


@contextmanager
def in_eval_mode(*models: nn.Module) -> Iterator[None]:
    with keeping_modes(*models) as modules:
        for module in modules:
            module.training = False
        yield


@contextmanager
def eagerly() -> Iterator[None]:
    """Compiled functions run as plain Python, in this thread alone.

    `torch.compiler.set_stance` would switch the compiler off in every thread. But it also stands
    aside in a thread that says it is inside a kernel.
    """
    in_a_kernel: Any = SimpleNamespace(in_kernel_invocation=True, shape_env=None)
    before = _guards.TracingContext.try_get()
    _guards._TLS.tracing_context = _guards.TracingContext(in_a_kernel)
    try:
        yield
    finally:
        _guards._TLS.tracing_context = before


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


@contextmanager
def evaluating(*models: nn.Module) -> Iterator[None]:
    """Eval mode, with no compiler in the way, and so with an attention that needs none."""
    with in_eval_mode(*models), eagerly(), ExitStack() as undo:
        for module in itertools.chain.from_iterable(model.modules() for model in models):
            config: Any = vars(module).get("config")
            if getattr(config, "_attn_implementation", None) == "flex_attention":
                undo.callback(setattr, config, "_attn_implementation_internal", "flex_attention")
                has_sdpa = getattr(module, "_supports_sdpa", False)
                config._attn_implementation_internal = "sdpa" if has_sdpa else "eager"
        yield


def clear_caches(model: nn.Module) -> None:
    """Some modules keep what they derive from their parameters, until they are set to train."""
    for module in model.modules():
        if type(module).train is not nn.Module.train and not module.training:
            module.train(True)
            module.train(False)
