"""What the butterfly layers share: their parameters, their multiply and initialization."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn
from torch._C import _is_tracing
from torch.compiler import is_compiling, is_dynamo_compiling

from torchbutterfly._layers import narrowing, start
from torchbutterfly._layers.maps import MappedModule
from torchbutterfly._layers.onnx import export
from torchbutterfly._layers.optimizers import guard_state_of
from torchbutterfly._layers.read_only import READ_ONLY
from torchbutterfly._layers.storage import Storage
from torchbutterfly._layers.unusual_inputs import on_nested
from torchbutterfly._layers.weight import is_weight_of, lazy_weight
from torchbutterfly._matrices import checks, ops
from torchbutterfly._matrices.architecture import Architecture, ArchitectureLike
from torchbutterfly._matrices.matrix import ButterflyMatrix

Device = torch.device | str | None
_Dense = TypeVar("_Dense", bound=nn.Module)


def default_architecture(m: int, n: int) -> Architecture:
    """Monarch at about a quarter of the weights, with fewer blocks where the rank would be tiny."""
    for blocks in (4, 2, 1):
        rank = m * n / 4 / Architecture.monarch(m, n, (blocks, blocks)).num_params
        if rank >= 4:
            break
    return Architecture.monarch(m, n, (blocks, blocks), max(1, round(rank)))


# Called wherever butterfly layers turn up, so that other libraries can be taught to save them. An
# import hook would do it sooner, but would change every program that imports this package.
on_use: list[Callable[[], None]] = []


def _announce_use() -> None:
    for listener in on_use:
        listener()


class ButterflyLayer(MappedModule):
    """Holds an (out, in) butterfly matrix and a bias.

    The parameters `factor_0`, `factor_1`, ... are contiguous (a, d, b, c) tensors, leftmost first.
    The buffers `rows` and `cols` exist only where the matrix is padded, permuted or has zeros.
    """

    __jit_unused_properties__ = ["architecture", "matrix", "weight", "_storage"]  # noqa: RUF012

    if TYPE_CHECKING:  # TorchScript would read the annotation
        bias: Any
        _start_variance: float | None
        _bits: tuple[int, ...]
        _scale_names: tuple[str, ...]
        _tied: Sequence[Any]
        _narrowed: dict[str, narrowing.Narrowing]
    # Whether it came from a Hugging Face folder, which an adapter can then name as its base.
    _is_from_folder = False
    # So that decompress gives GPT-2 its own transposed layer back.
    _replaces_conv1d = False
    # Of its outputs at the start, if it came from `convert` or the meta device. Initializers then
    # draw its factors.
    _start_variance = None
    # Of a quantized layer, whose `_storage` they make up, and the layers that it is tied to.
    _bits = _scale_names = _tied = ()
    # For each side that `shrink` has narrowed. It is replaced, never written to.
    _narrowed = {}  # noqa: RUF012

    def _set_up(
        self,
        shape: tuple[int, int],
        bias: bool,
        architecture: ArchitectureLike | None,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        if min(shape) < 1:
            raise ValueError(f"a layer needs at least one input and one output, got {shape[::-1]}")
        chain = default_architecture(*shape) if architecture is None else Architecture(architecture)
        if chain.shape[0] < shape[0] or chain.shape[1] < shape[1]:
            raise ValueError(
                f"the layer's weight has shape {shape} but the architecture has shape "
                f"{chain.shape}: it must be at least as large, and both are (out, in)"
            )
        self._shape = shape
        # Plain tuples, so that torch.compile and pickle need to know nothing of our classes.
        self._patterns = tuple(tuple(pattern) for pattern in chain)
        self._factor_names = tuple(f"factor_{index}" for index in range(len(chain)))
        for name, slot in Storage().slots(chain, shape[1]).items():
            values = torch.empty(slot.shape, device=device, dtype=dtype)
            self.register_parameter(name, nn.Parameter(values))
        values = torch.empty(shape[0], device=device, dtype=dtype)
        self.register_parameter("bias", nn.Parameter(values) if bias else None)
        self._given_maps = {}
        self.register_buffer("rows", None)
        self.register_buffer("cols", None)
        if values.is_meta:  # where drawing does nothing, slowly
            self._start_variance = start.DENSE_VARIANCE
            self._reset_maps()
        else:
            self.reset_parameters()
        guard_state_of(self)
        _announce_use()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        guard_state_of(self)
        _announce_use()

    def _adopt(self, matrix: ButterflyMatrix, bias: Tensor | None) -> None:
        """Takes copies of these values, in a layer of the same architecture."""
        for name, blocks in zip(self._factor_names, matrix._blocks, strict=True):
            copy = blocks.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
            self.register_parameter(name, nn.Parameter(copy))
        if bias is not None:
            if checks.tensor(bias, "bias").shape != self._shape[:1]:
                raise ValueError(f"bias must have shape {self._shape[:1]}, got {tuple(bias.shape)}")
            self.bias = nn.Parameter(bias.detach().to(matrix.device, matrix.dtype, copy=True))
        self._start_variance = None
        self._keep_map("rows", matrix.rows)
        self._keep_map("cols", matrix.cols)
        self._reset_maps()

    def _inherit(self, dense: Any) -> None:
        """Takes over the dense layer's mode and marks, and which of its parameters are frozen."""
        self.train(dense.training)
        _copy_marks(dense, self)
        for factor in self._factors():
            factor.requires_grad_(dense.weight.requires_grad)
        if self.bias is not None and dense.bias is not None:
            self.bias.requires_grad_(dense.bias.requires_grad)

    def _multiply(self, input: Tensor, bias: Tensor | None) -> Tensor:
        output = None if is_dynamo_compiling() else ops.multiply_eagerly(self, input, bias)
        return self._multiply_in_python(input, bias) if output is None else output

    def _multiply_in_python(self, input: Tensor, bias: Tensor | None) -> Tensor:
        """For compilers, tracers, other devices, unusual tensors and errors."""
        if input.is_nested is True:  # fx's proxies have every attribute
            return on_nested(lambda rows: self._multiply(rows, bias), input)
        if is_compiling() or _is_tracing():
            if not torch.onnx.is_in_onnx_export():
                return self._by_operator(input, bias)
            if bias is None or bias is self.bias:  # another may depend on the model's inputs
                return self._in_onnx(input, bias)
            return self._in_onnx(input, None) + bias
        if input.is_cpu is False:  # only the CPU's kernel checks the maps
            self._mend_maps_if_written()
        try:
            return self._by_operator(input, bias)
        except ValueError:
            if not self._mend_maps():
                raise
        return self._by_operator(input, bias)

    def _by_operator(self, input: Tensor, bias: Tensor | None) -> Tensor:
        maps = self._buffers
        return ops.multiply(input, self._factors(), bias, maps["rows"], maps["cols"])

    def _in_onnx(self, input: Tensor, bias: Tensor | None) -> Tensor:
        return export.multiply(input, self._factors(), (), bias, self.rows, self.cols)

    def _precise_matrix(self) -> ButterflyMatrix:
        return self.matrix

    def _refuse_training(self) -> None:
        """Does so if the layer is quantized."""

    def __prepare_scriptable__(self) -> ButterflyLayer:
        self._factors_for_script = self._factors()  # TorchScript cannot look names up
        return self

    def _weight_shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def _storage(self) -> Storage:
        return Storage(self._bits)

    @property
    def matrix(self) -> ButterflyMatrix:
        """The (out, in) matrix, whose factors are views of the parameters."""
        if not is_compiling():
            self._mend_maps_if_written()
        return ButterflyMatrix._from_blocks(self._factors(), self.rows, self.cols)

    @property
    def weight(self) -> Tensor:
        """A read-only tensor for code that reads a dense layer's weight. It is not a parameter.

        `F.linear(x, layer.weight)` runs the factors, and its shape, dtype and device cost nothing.
        Any other use builds the dense matrix.
        """
        if not is_compiling():  # a library that was imported since reads this before all else
            _announce_use()
        return lazy_weight(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif not is_weight_of(self, value):
            raise AttributeError(
                f"{READ_ONLY}. A quantizer must pass such layers by: torchao's takes filter_fn="
                "lambda module, name: type(module) is torch.nn.Linear"
            )

    def __delattr__(self, name: str) -> None:
        if name == "weight":
            raise AttributeError(READ_ONLY)
        super().__delattr__(name)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name in ("weight", "weight_orig", "weight_g"):  # as pruning and weight norms ask
            raise AttributeError(READ_ONLY)
        super().register_parameter(name, param)

    def reset_parameters(self) -> None:
        """Draws new factors, so that outputs have the variance of a new dense layer's."""
        self._draw_factors()
        inputs = self._shape[1]
        if self.bias is not None:
            nn.init.uniform_(self.bias, -(inputs**-0.5), inputs**-0.5)

    def _draw_factors(self) -> None:
        variance = start.DENSE_VARIANCE if self._start_variance is None else self._start_variance
        start.draw_orthogonal(self._factors(), self.architecture, self._shape[1], variance)
        self._reset_maps()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        had_no_values = self._start_variance is None and self._factors()[0].is_meta
        super()._apply(fn, recurse)
        if had_no_values and not self._factors()[0].is_meta:
            self._start_variance = start.DENSE_VARIANCE
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:  # tracers ask for the tensors that the layer runs with
            destination.update({prefix + k: x for k, x in narrowing.live_tensors(self).items()})

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        narrowing.narrow_state(self, state_dict, prefix)
        weight = state_dict.get(prefix + "weight")
        if isinstance(weight, Tensor) and weight.shape == (0,):  # as save_pretrained writes it
            del state_dict[prefix + "weight"]
        elif weight is not None:  # strict=False would drop it without a word
            raise RuntimeError(
                f"the state has a dense {prefix}weight, but {READ_ONLY}. Or load the state first, "
                "and compress afterwards"
            )
        if not self._storage.is_rounded and prefix + "gains" in state_dict:
            raise RuntimeError(
                f"the state has 8-bit factors for {prefix[:-1] or 'this layer'}: open such a model "
                "with torchbutterfly.load, or quantize this one first"
            )
        if self._has_other_factors(state_dict, prefix):
            raise RuntimeError(
                f"the state has another number of factors for {prefix[:-1] or 'this layer'}, as "
                "when quantize rotates a layer in only one of two models: open that model with "
                "torchbutterfly.load or torchbutterfly.from_pretrained"
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _has_other_factors(self, state: dict[str, Any], prefix: str) -> bool:
        """strict=False would mix them with the layer's own. One shard of a state may lack any."""
        slots = self._storage.slots(self._patterns, self._shape[1])
        lacking = {name for name in slots if prefix + name not in state}
        count = len(self._factor_names)
        has_fewer = self._storage.is_rounded and count > 1 and lacking == {f"factor_{count - 1}"}
        return has_fewer or f"{prefix}factor_{count}" in state

    def _dense_copy(self, dense: _Dense) -> _Dense:
        """Fills a dense layer on the meta device with this layer's values and state."""
        with torch.no_grad():
            weight = self._precise_matrix().to_dense().view(self._weight_shape())
            weight = weight.to(self._factors()[0].dtype)
        dense.weight = nn.Parameter(weight, any(factor.requires_grad for factor in self._factors()))
        if self.bias is not None:
            dense.bias = nn.Parameter(self.bias.detach().clone(), self.bias.requires_grad)
        if vars(self).get("_is_hf_initialized"):
            vars(dense)["_is_hf_initialized"] = True
        return dense.train(self.training)


def _copy_marks(dense: Any, layer: ButterflyLayer) -> None:
    """Attributes that others have put on it, such as transformers' "do not initialize again"."""
    for name, value in vars(dense).items():
        if name not in (*vars(layer), "_factors_for_script") and not hasattr(type(layer), name):
            vars(layer)[name] = value
    if layer.bias is not None and type(dense.bias) is nn.Parameter:
        vars(layer.bias).update(vars(dense.bias))
