"""The `.weight` of a butterfly layer: a tensor that is only computed if something needs it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.fx import Proxy
from torch.nn import functional
from torch.utils._pytree import tree_map_only

from torchbutterfly._layers.read_only import guarded, is_in_place, name_of, refuse_writes
from torchbutterfly._matrices.matrix import ButterflyMatrix
from torchbutterfly._matrices.tensors import precise

if TYPE_CHECKING:
    from torchbutterfly._layers.base import ButterflyLayer as Layer

_METADATA = {
    *("shape", "dtype", "device", "ndim", "layout", "grad", "size", "dim"),
    *("numel", "nelement", "element_size", "is_floating_point", "is_complex", "is_cpu", "is_cuda"),
    *("is_meta", "is_mps", "is_nested", "is_sparse", "is_quantized", "__len__", "__hash__"),
}
# These wait for a gradient of the weight itself, which never comes.
_ON_ITS_GRADIENT = {"register_hook", "register_post_accumulate_grad_hook"}
_ON_ITS_GRADIENT |= {"retain_grad", "retains_grad"}
_NO_GRADIENT = (
    "the weight of a butterfly layer is not a parameter, and has no gradient of its own: use its "
    "factors, which are in layer.parameters()"
)
_INITIALIZERS = {"normal_", "uniform_", "kaiming_uniform_", "zero_"}  # the others call these
_CONVERSIONS = {"to", "type_as", "contiguous", "float", "double", "half", "bfloat16", "cpu"}


def linear_arguments(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    return {**dict(zip(("input", "weight", "bias"), args, strict=False)), **kwargs}


class LazyWeight(Tensor):
    """Holds no values. Products with it run the layer's factors; other uses get a dense copy."""

    _layer: Layer
    _transposed: bool
    _detached: bool
    _is_trained: bool
    _drawn: Tensor | None = None  # what an initializer has written so far

    @staticmethod
    def __new__(cls: Any, layer: Layer, transposed: bool = False, detached: bool = False) -> Any:
        factors = layer._factors()
        shape = layer._weight_shape()
        weight = Tensor._make_wrapper_subclass(
            cls,
            shape[::-1] if transposed else shape,
            dtype=factors[0].dtype,
            device=factors[0].device,
        )
        weight._layer, weight._transposed, weight._detached = layer, transposed, detached
        weight._is_trained = not detached and any(factor.requires_grad for factor in factors)
        return weight

    @property
    def _is_hf_initialized(self) -> bool:
        """Tells transformers' initializers, which write to `.weight`, to pass fitted factors by."""
        return self._layer._start_variance is None or self._layer._storage.is_rounded

    def _initialize(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        """Draws the factors anew, at the variance that this call gives a dense layer's outputs."""
        if self.is_meta:
            return self
        if self._drawn is None:
            self._drawn = torch.empty(self.shape, dtype=self.dtype, device=self.device)
        LazyWeight.__torch_dispatch__(func, (), args, kwargs)
        total = float(precise(self._drawn).norm()) ** 2
        self._layer._start_variance = total / self._layer._weight_shape()[0]
        self._layer._draw_factors()
        return self

    def _is_initialized_by(self, func: Any, kwargs: dict[str, Any]) -> bool:
        if self._is_hf_initialized:
            return False
        is_under_way = self._drawn is not None and is_in_place(func, kwargs)
        return is_under_way or name_of(func) in _INITIALIZERS

    def _dense(self) -> Tensor:
        if self._drawn is not None:
            return self._drawn
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self._detached):
            dense = self._layer.matrix.to_dense().view(self._layer._weight_shape())
        return dense.T if self._transposed else dense

    def _freeze_or_thaw(self, requires_grad: bool = True) -> None:
        if self._detached and requires_grad:  # as nn.Parameter(layer.weight.data) asks
            raise RuntimeError(
                "a butterfly layer's weight holds no values to train: take layer.weight.clone()"
            )
        if requires_grad:
            self._layer._refuse_training()
        for factor in () if self._detached else self._layer._factors():
            factor.requires_grad_(requires_grad)
        self._is_trained = requires_grad

    def _shortcut(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """What a method gives without the dense matrix, or None."""
        if name in ("data", "detach"):
            return _linked(self._layer, self._transposed, True)
        if name in ("T", "mT", "t") and self.ndim == 2:
            return _linked(self._layer, not self._transposed, self._detached)
        if name in _CONVERSIONS:
            probe = torch.empty(0, dtype=self.dtype, device=self.device)
            return self if getattr(probe, name)(*args, **kwargs) is probe else None
        return None

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = name_of(func)
        product = _product(func, name, args, kwargs)
        if product is not None:
            return product
        subject = args[0] if args else kwargs.get("tensor", kwargs.get("input"))
        is_setter = getattr(func, "__name__", "") == "__set__"
        if isinstance(subject, cls) and name.rstrip("_") == "requires_grad":
            if is_setter or name == "requires_grad_":
                subject._freeze_or_thaw(*args[1:], **kwargs)
                return None if is_setter else subject
            return subject._is_trained
        if isinstance(subject, cls) and subject._is_initialized_by(func, kwargs):
            return subject._initialize(func, args, kwargs)
        refuse_writes(cls, func, args, kwargs)
        if name in _ON_ITS_GRADIENT or _is_gradient_target(func, args, kwargs):
            raise RuntimeError(_NO_GRADIENT)
        if isinstance(subject, cls):
            if name in _METADATA:
                with torch._C.DisableTorchFunctionSubclass():
                    return func(*args, **kwargs)
            shortcut = subject._shortcut(name, args[1:], kwargs)
            if shortcut is not None:
                return shortcut
            dense = subject._dense()
            args, kwargs = tree_map_only(
                cls, lambda x: dense if x is subject else x._dense(), (args, kwargs)
            )
            return guarded(func(*args, **kwargs), dense)
        return cls.__torch_dispatch__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        args, kwargs = tree_map_only(cls, cls._dense, (args, kwargs or {}))
        return func(*args, **kwargs)

    # Copies are ordinary tensors.
    def __deepcopy__(self, memo: Any) -> Tensor:
        return self._dense().detach()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._dense().detach().__reduce_ex__(protocol)


class _Link(torch.autograd.Function):
    """Leads from a lazy weight to the factors, for code that autograd sees and we do not.

    A custom autograd.Function is such code.
    """

    @staticmethod
    def forward(context: Any, layer: Layer, transposed: bool, *factors: Tensor) -> Tensor:
        context.parts = factors, layer, transposed
        weight: Tensor = LazyWeight(layer, transposed)
        return weight

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        factors, layer, transposed = context.parts
        layer._refuse_training()
        rows, cols = layer.matrix.rows, layer.matrix.cols
        is_nested = torch.is_grad_enabled()
        with torch.enable_grad():
            # Aliases, so that hooks on the factors run once, when the result reaches them.
            blocks = [factor.view_as(factor) for factor in factors]
            dense = ButterflyMatrix._from_blocks(blocks, rows, cols).to_dense()
        gradient = (gradient.T if transposed else gradient).reshape(dense.shape)
        wanted = [x for x, factor in zip(blocks, factors, strict=True) if factor.requires_grad]
        found = iter(torch.autograd.grad(dense, wanted, gradient, create_graph=is_nested))
        return None, None, *(next(found) if x.requires_grad else None for x in factors)


def _linked(layer: Layer, transposed: bool = False, detached: bool = False) -> Tensor:
    factors = layer._factors()
    is_recorded = torch.compiler.is_compiling() or torch._C._is_tracing()
    is_tracked = torch.is_grad_enabled() and not detached and not is_recorded
    if is_tracked and not torch._C._are_functorch_transforms_active():
        weight: Tensor = _Link.apply(layer, transposed, *factors)  # type: ignore[no-untyped-call]
    else:
        weight = LazyWeight(layer, transposed, detached)
    return weight


def _is_gradient_target(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    targets = args[1] if func is torch.autograd.grad else kwargs.get("inputs")
    targets = targets if isinstance(targets, tuple | list) else [targets]
    return any(isinstance(target, LazyWeight) for target in targets)


def _product(func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor | None:
    """F.linear(x, weight, bias), x @ weight.T or weight @ x on the kernel; else None."""
    is_linear = func is functional.linear
    if not is_linear and name not in ("matmul", "__matmul__"):
        return None
    given = linear_arguments(args, kwargs)
    input, weight = given.get("input"), given.get("weight")
    is_on_the_left = not is_linear and isinstance(input, LazyWeight)
    if is_on_the_left:
        input, weight = weight, input
    if not isinstance(weight, LazyWeight) or not isinstance(input, Tensor) or "out" in given:
        return None
    if isinstance(input, LazyWeight) or weight._detached or weight.ndim != 2:
        return None
    if weight._transposed == (is_linear or is_on_the_left):
        return None
    if is_on_the_left and input.ndim > 1:
        return weight._layer._multiply(input.mT, None).mT.contiguous()
    return weight._layer._multiply(input, given.get("bias"))


class TracedWeight(Tensor):
    """For torch.compile: the dense matrix, which leaves the graph if only F.linear uses it."""

    _layer: Layer

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is functional.linear:
            given = linear_arguments(args, kwargs)
            if isinstance(given["weight"], cls):
                return given["weight"]._layer._multiply(given["input"], given.get("bias"))
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **kwargs)


def is_weight_of(layer: Layer, value: object) -> bool:
    return isinstance(value, LazyWeight) and value._layer is layer and not value._transposed


def _dense_weight(blocks: list[Tensor], rows: Any, cols: Any, shape: tuple[int, ...]) -> Tensor:
    return ButterflyMatrix._from_blocks(blocks, rows, cols).to_dense().view(shape)


def lazy_weight(layer: Layer) -> Tensor:
    if torch.compiler.is_dynamo_compiling():
        weight = layer.matrix.to_dense().view(layer._weight_shape()).as_subclass(TracedWeight)
        weight._layer = layer
        return weight
    factors: list[Any] = layer._factors()
    if not isinstance(factors[0], Proxy):
        return _linked(layer)
    if layer._storage.is_rounded:
        return layer.matrix.to_dense().view(layer._weight_shape())
    parts = factors, layer.rows, layer.cols, layer._weight_shape()
    return factors[0].tracer.create_proxy("call_function", _dense_weight, parts, {})  # type: ignore[return-value]
