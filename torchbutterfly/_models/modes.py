"""The state that a model is put in while we run it. It is left as it was found."""

import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn
from torch.utils import checkpoint


@contextmanager
def in_eval_mode(*models: nn.Module) -> Iterator[None]:
    """Each module then gets its own mode back."""
    with ExitStack() as undo:
        for module in itertools.chain.from_iterable(model.modules() for model in models):
            undo.callback(setattr, module, "training", module.training)
            module.training = False
        yield


@contextmanager
def evaluating(*models: nn.Module) -> Iterator[None]:
    """Eval mode, with no compiler in the way."""
    with in_eval_mode(*models), ExitStack() as undo:
        if "torch._dynamo" in sys.modules:
            undo.enter_context(torch.compiler.set_stance("force_eager"))
        yield


def clear_caches(model: nn.Module) -> None:
    """Some modules keep what they derive from their parameters, until they are set to train."""
    for module in model.modules():
        if type(module).train is not nn.Module.train and not module.training:
            module.train(True)
            module.train(False)


class _Unchecked:
    @staticmethod
    def apply(function: Callable[..., Any], _keeps_random_state: bool, *args: Any) -> Any:
        return function(*args)


def _no_steps(*_: Any, **__: Any) -> Iterator[None]:
    yield


@contextmanager
def without_checkpointing() -> Iterator[None]:
    """A checkpoint would run its part again in the backward pass, where we cannot follow it.

    PyTorch has no switch for that, and models hold `checkpoint` itself, so its parts are replaced.
    """
    own = vars(checkpoint)
    parts = {"CheckpointFunction": _Unchecked, "_checkpoint_without_reentrant_generator": _no_steps}
    originals = {name: own[name] for name in parts}
    own.update(parts)
    try:
        yield
    finally:
        own.update(originals)
