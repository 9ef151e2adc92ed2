"""Finds a module's steps by running its Python on tensors that hold no numbers."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchbutterfly._fuse.pooling import Pooling
from torchbutterfly._fuse.program import Preparer, Program, Uncovered
from torchbutterfly._fuse.steps import OTHER_ATTENTION, OtherOrder, Steps
from torchbutterfly._fuse.values import (
    CURVE_OPERATIONS,
    FACTS,
    MIXES_TOKENS,
    Features,
    Value,
    unwritten,
)
from torchbutterfly._layers.read_only import is_in_place, name_of
from torchbutterfly._matrices import ops
from torchbutterfly._model.modes import eagerly

_VIEWS = frozenset(
    {"reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "transpose", "permute", "mT"}
    | {"movedim", "swapaxes", "unbind", "chunk", "split", "narrow", "select", "getitem"}
)
_CASTS = frozenset({"to", "type_as", "float"})
_OTHER_NAMES = {"radd": "add", "rmul": "mul", "truediv": "div", "multiply": "mul"}
_OTHER_NAMES |= {"iadd": "add", "isub": "sub", "imul": "mul", "itruediv": "div", "ipow": "pow"}
_LAYERS = {ops.multiply: "butterfly", ops.multiply_rounded: "rounded_butterfly"}


@dataclass(frozen=True)
class Plan:
    """What to do in place of one call, and of any other with such arguments."""

    program: Program
    view: tuple[torch.Size, tuple[int, ...], int] | None  # of the result, unless it is that itself
    form: tuple[bool, ...] | None  # if it returns a tuple: the place that is not None

    def run(self, arguments: list[Tensor], pooling: Pooling | None = None) -> Any:
        """`pooling` is given if the model is likely to read only the first token of the result."""
        if self.view is not None:
            result = self.program.run(arguments).as_strided(*self.view).contiguous()
        else:
            result = (
                pooling.run(self.program, arguments) if pooling else self.program.run(arguments)
            )
        return result if self.form is None else tuple(result if x else None for x in self.form)


@dataclass(eq=False)
class _Memory:
    """What a tensor and its views would share, if the module ran on numbers."""

    writes: int = 0
    is_argument: bool = False


@dataclass
class _Held:
    tensor: Tensor
    value: Value
    memory: _Memory
    writes: int


class _Tracer(TorchFunctionMode):
    def __init__(self, arguments: Sequence[Tensor], own: Sequence[Tensor]) -> None:
        super().__init__()
        self.program = Program()
        self._preparer = Preparer(self.program, arguments, own)
        self.steps = Steps(self.program, self._preparer, arguments[0].shape[:-1].numel())
        self.held: dict[int, _Held] = {}
        self.refusal: Uncovered | None = None  # kept, since the module may catch it

    def stand_in(self, value: Value, memory: _Memory | None = None) -> Tensor:
        tensor, memory = value.view.detach(), memory or _Memory()
        self.held[id(tensor)] = _Held(tensor, value, memory, memory.writes)
        return tensor

    def value_of(self, given: Any) -> Any:
        if type(given) in (tuple, list) and any(id(x) in self.held for x in given):
            raise Uncovered("it joins tensors, for which the kernel has no step")
        if (held := self.held.get(id(given))) is None:
            return given
        if held.writes != held.memory.writes:
            raise Uncovered("it reads a tensor that it has changed through another view")
        return held.value

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        try:
            return self._follow(func, args, kwargs or {})
        except Uncovered as refusal:
            self.refusal = self.refusal or refusal
            raise

    def _follow(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        # One name for a function, its operator and its form that works in place.
        name, writes = name_of(func).strip("_"), is_in_place(func, kwargs)
        name = _OTHER_NAMES.get(name, name)
        if name in FACTS and not writes:
            return func(*args, **kwargs)
        if kwargs.get("out") is not None:
            raise Uncovered(f"it calls {name} with out=")
        if name in _CASTS and len(args) > 1 and id(args[1]) in self.held:
            func, args = Tensor.to, (args[0], torch.float32)
        values = tuple(map(self.value_of, args))
        named = {key: self.value_of(value) for key, value in kwargs.items()}
        if not any(isinstance(x, Value) for x in (*values, *named.values())):
            if writes:
                self._preparer.check_writable(args[0])
            return self._preparer.run(func, *args, **kwargs)
        first = self.held.get(id(args[0])) if args else None
        if first is not None and name == "mean" and not isinstance(first.value, Features):
            return unwritten()  # of an attention's weights. The trace ends if this is used
        if first is not None and self._is_unchanged(name, func, args, kwargs):
            return self.stand_in(first.value) if name == "clone" else args[0]
        if first is not None and name in (*_VIEWS, "view") and not writes:
            return self._view(Tensor.reshape if name == "view" else func, first, args[1:], kwargs)
        result = self._step(_LAYERS.get(func, name), func, values, named)
        return self._write(first, result) if writes else self.stand_in(result)

    def _is_unchanged(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> bool:
        if name in _CASTS:
            result = func(unwritten(0), *args[1:], **kwargs)
            return bool(result.dtype == torch.float32 and result.is_cpu and not kwargs.get("copy"))
        if name == "dropout":
            options = dict(zip(("p", "training"), args[1:], strict=False)) | kwargs
            return not (options.get("p", True) and options.get("training", options.get("train")))
        return name in ("contiguous", "detach", "clone")

    def _view(self, func: Any, source: _Held, args: Any, kwargs: dict[str, Any]) -> Any:
        value = source.value
        if not isinstance(value, Features):
            raise Uncovered(OTHER_ATTENTION)
        indices = (y for x in (*args, *kwargs.values()) for y in (x if type(x) is tuple else [x]))
        if any(isinstance(index, Tensor) for index in indices):
            raise Uncovered(MIXES_TOKENS)

        def follow(view: Tensor) -> Tensor:
            if view.untyped_storage().data_ptr() != value.view.untyped_storage().data_ptr():
                raise OtherOrder(MIXES_TOKENS)
            return self.stand_in(dataclasses.replace(value, view=view), source.memory)

        result = func(value.view, *args, **kwargs)
        return follow(result) if isinstance(result, Tensor) else tuple(map(follow, result))

    def _step(self, name: str, func: Any, values: Any, named: dict[str, Any]) -> Value:
        if name in CURVE_OPERATIONS:
            return self.steps.arithmetic(name, func, *values, **named)
        if (handler := getattr(self.steps, f"on_{name}", None)) is None:
            raise Uncovered(f"the kernel has no step for {name}")
        return handler(*values, **named)  # type: ignore[no-any-return]

    def _write(self, target: _Held | None, value: Value) -> Tensor:
        if target is None or target.memory.is_argument:
            raise Uncovered("it writes to an argument or to a tensor of its own")
        target.memory.writes += 1
        target.value, target.writes = value, target.memory.writes
        return target.tensor


def _plan(tracer: _Tracer, output: Any) -> Plan:
    parts = output if type(output) is tuple else (output,)
    given = [tracer.value_of(part) for part in parts if part is not None]
    if len(given) != 1 or not isinstance(given[0], Value):
        raise Uncovered("it returns something else than one tensor, such as attention weights")
    view = tracer.steps.finish(given[0]).view
    is_whole = view.is_contiguous() and view.shape == tracer.steps.shape_of_result()
    return Plan(
        tracer.program,
        None if is_whole else (view.shape, view.stride(), int(view.storage_offset())),
        tuple(part is not None for part in parts) if type(output) is tuple else None,
    )


def trace(
    module: nn.Module,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    arguments: Sequence[Tensor],
    own: Sequence[Tensor],
    is_swapped: bool = False,
) -> Plan:
    """`arguments` are the call's tensors, with the input first. `own` are the module's."""
    x, tracer = arguments[0], _Tracer(arguments, own)
    axes = (0, int(is_swapped))
    value = Features(0, x.shape[-1], unwritten(*x.transpose(*axes).shape).transpose(*axes))
    tracer.steps.input(x, value)
    given = {id(x): tracer.stand_in(value, _Memory(is_argument=True))}
    try:
        with eagerly(), tracer:
            output = type(module).forward(
                module,
                *(given.get(id(entry), entry) for entry in args),
                **{name: given.get(id(entry), entry) for name, entry in kwargs.items()},
            )
    except Exception as error:  # the plain call then raises it, if it is the module's own
        tracer.refusal = tracer.refusal or Uncovered(f"it cannot be traced ({error})")
    if isinstance(tracer.refusal, OtherOrder) and x.ndim == 3 and not is_swapped:
        return trace(module, args, kwargs, arguments, own, True)
    if tracer.refusal is not None:
        raise tracer.refusal
    plan = _plan(tracer, output)
    stand_ins = [weakref.ref(held.tensor) for held in tracer.held.values()]
    del given, output
    tracer.held.clear()
    if any(stand_in() is not None for stand_in in stand_ins):
        raise Uncovered("it keeps some of its activations")
    return plan
