"""Runs a model with other code in place of its layers, without changing which modules it has."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchbutterfly._layers.read_only import name_of
from torchbutterfly._layers.weight import linear_arguments
from torchbutterfly._models.batches import map_tensors, tensors_in
from torchbutterfly._models.forward import Forward
from torchbutterfly._models.sites import Site

StandIns = Mapping[Site, nn.Module]
TRANSPOSES = ("T", "mT", "t")


@contextmanager
def forwards_replaced(forwards: Mapping[nn.Module, Callable[..., Any]]) -> Iterator[None]:
    with ExitStack() as undo:
        for module, forward in forwards.items():
            own = vars(module)  # Module.__setattr__ is slow, and this is done for every run
            if "forward" in own:
                undo.callback(own.update, forward=own["forward"])
            else:
                undo.callback(own.pop, "forward", None)
            own["forward"] = forward
        yield


@dataclass(frozen=True)
class Subject:
    """The model that is being compressed, and how to run it."""

    model: nn.Module
    forward: Forward
    may_write_to_input: bool = True

    def tried_on(self, batch: Any) -> Subject:
        """One that spares the copies of its batches, if the model leaves this one as it is."""
        given = map_tensors(torch.clone, batch)
        trusting = Subject(self.model, self.forward, may_write_to_input=False)
        trusting.run(given)
        pairs = zip(tensors_in(given), tensors_in(batch), strict=True)
        is_intact = all(x._version == 0 and x.equal(original) for x, original in pairs)
        return trusting if is_intact else self

    def run(self, batch: Any) -> Tensor:
        fresh = map_tensors(torch.clone if self.may_write_to_input else Tensor.detach, batch)
        # A model that draws numbers even in eval mode gets the same ones on every run.
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            output: Tensor = self.forward(self.model, fresh)
        return output


class Interceptor(TorchFunctionMode):
    """Sees every use of the sites: as modules, and in products with their weights."""

    def __init__(self, sites: Iterable[Site], stand_ins: StandIns | None = None) -> None:
        super().__init__()
        self._sites = {id(site.module.weight): site for site in sites}
        self._stand_ins = stand_ins or {}
        self._is_inside = False
        self._transposes: dict[int, tuple[Site, Tensor]] = {}  # kept, so that their ids hold

    @contextmanager
    def attached(self) -> Iterator[None]:
        forwards = {s.module: functools.partial(self._enter, s) for s in self._sites.values()}
        with forwards_replaced(forwards), self:
            yield

    def run(self, subject: Subject, batch: Any) -> Tensor:
        with self.attached():
            return subject.run(batch)

    def on_site(self, site: Site, input: Tensor) -> Tensor:
        """The site's output: from its stand-in if it has one, else from the dense layer."""
        if site in self._stand_ins:
            output: Tensor = self._stand_ins[site].forward(input)
        else:
            output = type(site.module).forward(site.module, input)
        return output

    def on_function(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Any other call of a torch function that the model makes."""
        return func(*args, **kwargs)

    def _enter(self, site: Site, *args: Tensor, **kwargs: Tensor) -> Tensor:
        (input,) = (*args, *kwargs.values())
        self._is_inside = True
        try:
            return self.on_site(site, input)
        finally:
            self._is_inside = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._is_inside:
            return func(*args, **kwargs)
        name = name_of(func)
        if func is functional.linear:
            given = linear_arguments(args, kwargs)
            if site := self._linear(given["weight"]):
                return self._product(site, given["input"], given.get("bias"))
        elif name in ("matmul", "__matmul__") and len(args) == 2 and not kwargs:
            if id(args[1]) in self._transposes:
                return self._product(self._transposes[id(args[1])][0], args[0], None)
            if (site := self._linear(args[0])) and args[1].ndim > 1:
                rows = self.on_function(torch.transpose, (args[1], -1, -2), {})
                output = self._product(site, rows, None)
                output = self.on_function(torch.transpose, (output, -1, -2), {})
                return self.on_function(Tensor.contiguous, (output,), {})
        result = self.on_function(func, args, kwargs)
        if name in TRANSPOSES and (site := self._linear(args[0])):
            self._transposes[id(result)] = site, result
        return result

    def _linear(self, weight: object) -> Site | None:
        site = self._sites.get(id(weight))
        return site if site is not None and isinstance(site.module, nn.Linear) else None

    def _product(self, site: Site, input: Tensor, bias: Tensor | None) -> Any:
        """With the site's weight, and a bias that may not be its own."""
        output, own = self._enter(site, input), site.module.bias
        if bias is own:
            return output
        shift = 0 if bias is None else bias
        return self.on_function(torch.add, (output, shift if own is None else shift - own), {})
