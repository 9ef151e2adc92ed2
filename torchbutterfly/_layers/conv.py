"""The replacement for nn.Conv2d."""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch._C import _is_tracing
from torch.compiler import is_compiling
from torch.jit import is_scripting  # type: ignore[attr-defined]
from torch.nn import functional

from torchbutterfly._layers.base import ButterflyLayer, Device
from torchbutterfly._layers.onnx.operators import reshaped
from torchbutterfly._layers.unusual_inputs import as_one_node, is_traced_inside
from torchbutterfly._matrices import ops
from torchbutterfly._matrices.architecture import ArchitectureLike
from torchbutterfly._matrices.factorize import factorize
from torchbutterfly._matrices.matrix import ButterflyMatrix

Pair = int | tuple[int, int]


def geometry(conv: nn.Conv2d) -> dict[str, Any]:
    """The arguments that a dense and a butterfly convolution share."""
    names = ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation")
    return {name: getattr(conv, name) for name in (*names, "groups", "padding_mode")}


def patches(conv: nn.Conv2d, images: Tensor) -> Tensor:
    """What each output pixel sees, as (..., height, width, in·kh·kw)."""
    # This is in the Python that TorchScript knows.
    kernel, stride, dilation = list(conv.kernel_size), list(conv.stride), list(conv.dilation)
    channels, mode = conv.in_channels, conv.padding_mode
    if images.ndim not in (3, 4) or images.shape[-3] != channels:
        raise RuntimeError(
            f"the input must have shape (N, {channels}, H, W) or ({channels}, H, W), got "
            f"{list(images.shape)}"
        )
    padding = list(conv._reversed_padding_repeated_twice)
    if padding != [0, 0, 0, 0]:
        images = functional.pad(images, padding, "constant" if mode == "zeros" else mode)
    if kernel == [1, 1]:
        return images[..., :: stride[0], :: stride[1]].movedim(images.ndim - 3, images.ndim - 1)
    if not is_scripting():  # noqa: SIM102  (TorchScript skips only a whole branch)
        # ONNX has no `unfold`. The exporters would gather each pixel, or need the image's size.
        if (is_compiling() or _is_tracing()) and torch.onnx.is_in_onnx_export():
            if kernel == stride and dilation == [1, 1]:
                return _tiles(images, kernel)
            return _slices(images, kernel, stride, dilation)
    for side in range(2):
        span = dilation[side] * (kernel[side] - 1) + 1
        if images.shape[-2] < span:
            raise RuntimeError(
                f"the padded input has a side of {images.shape[-2]} but the kernel spans {span}: "
                "use a larger input or more padding"
            )
        # Each round moves the next side of the image to the last place but one.
        images = images.unfold(images.ndim - 2, span, stride[side])[..., :: dilation[side]]
    count = images.ndim
    if kernel[1] >= 8:
        return images.movedim(count - 5, count - 3).flatten(count - 3)
    # A copy is slow in runs as short as this kernel, so it runs along the image's rows instead.
    features = images.movedim([count - 5, count - 2, count - 1], [0, 1, 2]).flatten(0, 2)
    return features.movedim(0, count - 3)


def _tiles(images: Tensor, kernel: list[int]) -> Tensor:
    """Patches that lie side by side."""
    *lead, channels, height, width = images.shape
    down, across, first = height // kernel[0], width // kernel[1], len(lead)
    tiles = images[..., : down * kernel[0], : across * kernel[1]].reshape(
        *lead, channels, down, kernel[0], across, kernel[1]
    )
    tiles = tiles.permute(*range(first), *(first + axis for axis in (1, 3, 0, 2, 4)))
    return tiles.reshape(*lead, down, across, channels * kernel[0] * kernel[1])


def _slices(images: Tensor, kernel: list[int], stride: list[int], dilation: list[int]) -> Tensor:
    """Any patches, from a slice of the image for each place in the kernel."""
    sides = [
        [slice(place * gap, (place + 1 - size) * gap or None, step) for place in range(size)]
        for size, step, gap in zip(kernel, stride, dilation, strict=True)
    ]
    places = [images[..., down, across] for down, across in itertools.product(*sides)]
    first = images.ndim - 3
    seen = torch.stack(places, first + 1)
    seen = seen.permute(*range(first), *(first + axis for axis in (2, 3, 0, 1)))
    return reshaped(seen, (*seen.shape[:-2], images.shape[first] * len(places)))


def _as_images(pixels: Tensor, like: Tensor) -> Tensor:
    images = pixels.movedim(like.ndim - 1, like.ndim - 3)
    is_channels_last = like.ndim == 4 and like.stride(1) == 1 and not like.is_contiguous()
    return images if is_channels_last else images.contiguous()


# It is an nn.Conv2d so that tools which look for one, such as PEFT, accept it.
class ButterflyConv2d(ButterflyLayer, nn.Conv2d):  # type: ignore[override]
    """A convolution whose weight, as an (out, in·kh·kw) matrix, is a butterfly matrix.

    The arguments are those of nn.Conv2d, with one group, and ButterflyLinear's `architecture`.
    The output is channels-last if the input is.
    """

    patches = patches  # TorchScript can pass a module only to its own methods

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Pair,
        stride: Pair = 1,
        padding: Pair | str = 0,
        dilation: Pair = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: Any = "zeros",
        *,
        architecture: ArchitectureLike | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        nn.Module.__init__(self)  # nn.Conv2d's own would make the dense weight
        if groups != 1:
            raise ValueError(f"groups must be 1, got {groups}: keep a grouped convolution dense")
        sizes = kernel_size, stride, padding, dilation
        like = nn.Conv2d(in_channels, out_channels, *sizes, 1, False, padding_mode, "meta")
        if min(*like.stride, *like.dilation) < 1 or min(like._reversed_padding_repeated_twice) < 0:
            raise ValueError(
                "stride and dilation must be positive and padding must not be negative, got "
                f"{stride}, {dilation} and {padding}"
            )
        for name in (*geometry(like), "transposed", "output_padding"):
            setattr(self, name, getattr(like, name))
        self._reversed_padding_repeated_twice = like._reversed_padding_repeated_twice
        shape = out_channels, in_channels * math.prod(self.kernel_size)
        self._set_up(shape, bias, architecture, device, dtype)

    @classmethod
    def from_conv(
        cls, conv: nn.Conv2d, architecture: ArchitectureLike, **factorize_options: Any
    ) -> ButterflyConv2d:
        """Approximates a dense layer, with the options of `factorize`. That layer is unchanged."""
        if not isinstance(conv, nn.Conv2d):
            raise TypeError(f"from_conv takes an nn.Conv2d, got {type(conv).__name__}")
        matrix = factorize(conv.weight.flatten(1), architecture, **factorize_options)
        layer = cls._from_matrix(conv, matrix, conv.bias)
        layer._inherit(conv)
        return layer

    @classmethod
    def _from_matrix(
        cls, like: nn.Conv2d, matrix: ButterflyMatrix, bias: Tensor | None
    ) -> ButterflyConv2d:
        layer = cls(
            **geometry(like), bias=bias is not None, architecture=matrix.architecture, device="meta"
        )
        layer._adopt(matrix, bias)
        return layer

    def to_conv(self) -> nn.Conv2d:
        """A dense layer that computes the same."""
        dense = nn.Conv2d(**geometry(self), bias=self.bias is not None, device="meta")
        return self._dense_copy(dense)

    def _weight_shape(self) -> tuple[int, ...]:
        return self.out_channels, self.in_channels, *self.kernel_size

    def _takes_planes(self, input: Tensor) -> bool:
        """A 1×1 convolution needs no patches, nor a transposition of the default memory format."""
        if is_compiling() or _is_tracing() or type(input) is not Tensor or not input.is_cpu:
            return False
        is_pointwise = self.kernel_size == (1, 1) and not any(self._reversed_padding_repeated_twice)
        is_batch = input.ndim == 4 and input.shape[1] == self.in_channels
        return is_pointwise and is_batch and input.is_contiguous() and not self._storage.is_rounded

    def forward(self, input: Tensor) -> Tensor:
        if is_scripting():
            pixels = torch.ops.torchbutterfly.multiply(
                self.patches(input), self._factors_for_script, self.bias, self.rows, self.cols
            )
        else:
            if is_traced_inside(self, input):
                return as_one_node(self, input)  # type: ignore[no-any-return]
            if self._takes_planes(input):
                planes = input[:, :, :: self.stride[0], :: self.stride[1]]
                with contextlib.suppress(ValueError):  # the usual way mends maps, or says why not
                    parts = self._factors(), self.bias, self.rows, self.cols
                    output = ops.multiply_planes(planes.flatten(2), *parts)
                    return torch.unflatten(output, 2, planes.shape[2:])
            pixels = self._multiply(self.patches(input), self.bias)
        return _as_images(pixels, input)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, architecture={list(self._patterns)}"  # type: ignore[no-untyped-call]
