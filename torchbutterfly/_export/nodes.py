"""What the rewrites ask of an ONNX graph's nodes and values."""

import numpy as np
import onnx_ir as ir


def input_of(node: ir.Node, place: int) -> ir.Value:
    value = node.inputs[place]
    assert value is not None
    return value


def only_source(value: ir.Value) -> ir.Node | None:
    """What makes it, if it has one reader and no more."""
    return value.producer() if len(value.uses()) == 1 and not value.is_graph_output() else None


def constant_of(value: ir.Value) -> np.ndarray | None:
    tensor = ir.convenience.get_const_tensor(value)
    return None if tensor is None or value.is_graph_input() else tensor.numpy()


def width_of(value: ir.Value | None) -> int | None:
    """The length of its last axis, if that is fixed."""
    if value is None or not value.shape:
        return None
    return width if isinstance(width := value.shape[-1], int) else None


def is_on_last_axis(node: ir.Node) -> bool:
    shape = input_of(node, 0).shape
    return shape is not None and node.attributes.get_int("axis", 0) in (-1, len(shape) - 1)
