"""The same random numbers in every run of a model, with the process's generators left alone."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.utils import _python_dispatch

from torchbutterfly._models.modes import eagerly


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
    """Yields the generators that have been drawn from. It slows every operation a little."""
    mode = _OwnGenerators()
    with eagerly():
        _python_dispatch._push_mode(mode)  # `with mode` would also set flags for all threads
        try:
            yield mode.generators
        finally:
            _python_dispatch._pop_mode()
