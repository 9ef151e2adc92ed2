"""Skips the tokens of the last block that nothing reads, as in a classifier with a class token.

The block gives a tensor in which only each sequence's first token is filled in. The rest is
computed as soon as anything else of it is used, so no model can tell.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch._C import DisableTorchFunctionSubclass
from torch.nn import functional

from torchbutterfly._fuse.program import Program
from torchbutterfly._fuse.values import FACTS
from torchbutterfly._layers.read_only import name_of
from torchbutterfly._model.batches import tensors_in

# Fewer tokens than this do not repay the bookkeeping.
_LEAST_SKIPPED = 32


class Pooling:
    """One call of a model. No tensor is left unfinished once it ends."""

    def __init__(self, block: nn.Module, least_skipped: int = _LEAST_SKIPPED) -> None:
        self._block, self._least_skipped = block, least_skipped
        self._made: list[weakref.ref[Tensor]] = []
        self.has_finished_any = False

    @staticmethod
    def of(block: nn.Module) -> Pooling | None:
        pooling = _CURRENT.get()
        return pooling if pooling is not None and pooling._block is block else None

    @property
    def has_paid(self) -> bool:
        return bool(self._made) and not self.has_finished_any

    def __enter__(self) -> Pooling:
        self._outer = _CURRENT.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _CURRENT.reset(self._outer)
        for made in self._made:
            _finish(made())

    def run(self, program: Program, arguments: list[Tensor]) -> Tensor:
        shape = arguments[0].shape
        if len(shape) != 3 or shape[0] * (shape[1] - 1) < self._least_skipped:
            return program.run(arguments)
        firsts = program.run(arguments, first_tokens=True)
        if len(firsts) != shape[0]:  # its sequences lie along other axes
            return program.run(arguments)
        copies = [x.clone() for x in arguments]  # the model may yet write to these
        return self.unfinished(firsts, shape[1], lambda: program.run(copies))

    def unfinished(self, firsts: Tensor, length: int, whole: Callable[[], Tensor]) -> Tensor:
        # Code in C++ can read a tensor unseen. It must then find no plausible numbers.
        tensor = firsts.new_full((len(firsts), length, firsts.shape[2]), torch.nan)
        tensor[:, :1] = firsts
        vars(tensor)["_rest"] = self, whole
        tensor.__class__ = _Unfinished
        self._made.append(weakref.ref(tensor))
        return tensor


_CURRENT: ContextVar[Pooling | None] = ContextVar("pooling", default=None)


def _finish(tensor: object) -> None:
    """Makes it a plain tensor."""
    if type(tensor) is _Unfinished:
        pooling, whole = vars(tensor)["_rest"]
        with DisableTorchFunctionSubclass(), torch.inference_mode():
            tensor.data[:, 1:] = whole()[:, 1:]
        tensor.__class__, pooling.has_finished_any = Tensor, True  # type: ignore[assignment]
        del vars(tensor)["_rest"]


def _takes_first_tokens(index: object) -> bool:
    if type(index) is not tuple or len(index) < 2:
        return False
    is_plain = all(type(part) in (int, slice) for part in index)
    return is_plain and index[1] in (0, slice(1), slice(0, 1))


class _Unfinished(Tensor):
    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if args and type(x := args[0]) is cls:
            with DisableTorchFunctionSubclass():
                if func is Tensor.__getitem__ and _takes_first_tokens(args[1]):
                    return func(*args)
                if name_of(func).strip("_") in FACTS:
                    return func(*args, **kwargs)
                if func is functional.layer_norm and len(args[1]) == 1:
                    (pooling, whole), rest = vars(x)["_rest"], args[1:]
                    if not (firsts := func(x[:, :1], *rest, **kwargs)).requires_grad:
                        return pooling.unfinished(
                            firsts, x.shape[1], lambda: func(whole(), *rest, **kwargs)
                        )
        for tensor in tensors_in((args, kwargs)):
            _finish(tensor)
        return func(*args, **kwargs)
