"""Ends a forward pass early, but never between a module's hooks that belong together."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import nn
from torch.nn.modules import module as every_module


class _Complete(BaseException):
    """A model's own `except Exception` lets it through."""


def must_finish(model: nn.Module) -> list[nn.Module]:
    """The modules with a forward hook that is always called, or that may answer a pre-hook."""
    return [
        module
        for module in model.modules()
        if module._forward_hooks_always_called
        or every_module._global_forward_hooks_always_called
        or (
            (module._forward_pre_hooks or every_module._global_forward_pre_hooks)
            and (module._forward_hooks or every_module._global_forward_hooks)
        )
    ]


class Ending:
    def __init__(self) -> None:
        self._unfinished, self._is_wanted = 0, False

    @property
    def would_wait(self) -> bool:
        return self._unfinished > 0

    def end(self) -> None:
        """At once, or else as soon as every module that must finish has."""
        self._is_wanted = True
        if not self.would_wait:
            raise _Complete

    @contextlib.contextmanager
    def allowed(self, finishing: Iterable[nn.Module]) -> Iterator[None]:
        with contextlib.ExitStack() as undo, contextlib.suppress(_Complete):
            for module in finishing:
                vars(module)["_call_impl"] = functools.partial(self._call, module._call_impl)
                undo.callback(vars(module).pop, "_call_impl")
            yield

    def _call(self, with_hooks: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self._unfinished += 1
        try:
            output = with_hooks(*args, **kwargs)
        finally:
            self._unfinished -= 1
        if self._is_wanted:
            self.end()
        return output
