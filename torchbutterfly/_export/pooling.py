"""Picks a classifier's one token before the last block's MLP, and not after it.

The nodes between the last attention and that choice treat each token by itself. Their values are
(batch, tokens, features), or have a row for each token.
"""

from __future__ import annotations

import onnx_ir as ir

from torchbutterfly._export.nodes import constant_of, input_of, is_on_last_axis, width_of

_BY_NUMBER = {"Add", "Sub", "Mul", "Div", "Pow", "Max", "Clip", "Cast", "Sqrt", "Reciprocal"}
_BY_NUMBER |= {"Gelu", "Relu", "Erf", "Tanh", "Sigmoid"}


def _rows(value: ir.Value) -> tuple[object, ...] | None:
    """The lengths of all axes but the features'. A rounding step has none for features."""
    shape = value.shape
    if not shape or len(shape) > 3 or shape.has_unknown_dim():
        return None
    return shape[:-1] if len(shape) > 1 else shape[:]


def _is_shared(value: ir.Value) -> bool:
    """Whether every token gets the same of it, if it is broadcast."""
    return value.shape is not None and all(length == 1 for length in value.shape[:-1])


def _works_on_features(node: ir.Node) -> bool:
    """For the operators whose first input alone has tokens."""
    x, kind = input_of(node, 0), node.op_type
    if kind in ("MatMul", "MatMulInteger"):
        has_one_zero = all(zero is not None and zero.shape == () for zero in node.inputs[2:])
        return has_one_zero and len(input_of(node, 1).shape or ()) == 2
    if kind in ("ReduceMin", "ReduceMax", "ReduceMean") and len(node.inputs) == 2:
        axes = constant_of(input_of(node, 1))
        return axes is not None and axes.tolist() == [-1]
    if kind == "Pad" and len(node.inputs) <= 3 and x.shape is not None:
        pads = constant_of(input_of(node, 1))
        return pads is not None and not pads.reshape(2, -1)[:, :-1].any()
    return kind == "Squeeze" or (kind in ("Split", "LayerNormalization") and is_on_last_axis(node))


def _inputs_by_token(node: ir.Node) -> list[int]:
    """Their places. There are none unless the node treats each token by itself."""
    kind, result = node.op_type, node.outputs[0]
    given = {place: x for place, x in enumerate(node.inputs) if x is not None}
    if (
        not given
        or (rows := _rows(result)) is None
        or (_rows(given[0]) is None and kind == "Reshape")
    ):
        return []
    if kind == "Reshape":
        ranks = sorted(len(x.shape or ()) for x in (given[0], result))
        is_same = width_of(result) is not None and width_of(result) == width_of(given[0])
        return [0] * (is_same and ranks == [2, 3])
    if kind == "Gemm" and not node.attributes.get_int("transA"):
        del given[1]
    elif _works_on_features(node):
        given = {0: given[0]}
    elif kind == "QuantizeLinear" and node.attributes.get_int("axis") == 0:
        return [0] if given[1].shape == () else list(given)
    elif kind not in _BY_NUMBER and not (kind == "Concat" and is_on_last_axis(node)):
        return []
    rank = len(result.shape or ())
    places = [i for i, x in given.items() if _rows(x) == rows and len(x.shape or ()) >= rank]
    return places if all(_is_shared(x) for i, x in given.items() if i not in places) else []


def skip_unread_tokens(graph: ir.Graph, gather: ir.Node) -> None:
    whole, token = input_of(gather, 0), constant_of(input_of(gather, 1))
    rows = _rows(whole)
    if token is None or token.ndim or gather.attributes.get_int("axis") != 1:
        return
    if rows is None or len(rows) != 2 or 1 in rows[1:]:
        return

    # From the last node back: those whose results serve nothing but this choice.
    wanted = {(gather, 0)}
    inside = []
    for node in reversed(graph):
        uses = [tuple(use) for value in node.outputs for use in value.uses()]
        is_private = not any(value.is_graph_output() for value in node.outputs)
        if uses and is_private and wanted.issuperset(uses) and (places := _inputs_by_token(node)):
            inside.append(node)
            wanted |= {(node, place) for place in places}
    entries = [use for use in wanted if input_of(*use).producer() not in inside]
    values = [input_of(*use) for use in entries] + [x.outputs[0] for x in inside]
    is_alike = all(_rows(x) == rows for x in values if len(x.shape or ()) == 3)
    if not (inside and is_alike and all(_rows(input_of(*use)) == rows for use in entries)):
        return

    def constant(before: ir.Node, **value: int | list[int]) -> ir.Value:
        graph.insert_before(before, node := ir.node("Constant", [], value))
        return node.outputs[0]

    for node in [gather, *inside]:
        for place in sorted(place for reader, place in entries if reader is node):
            inputs = input_of(node, place), constant(node, value_ints=[int(token)])
            graph.insert_before(node, picked := ir.node("Gather", inputs, {"axis": 1}))
            node.replace_input_with(place, picked.outputs[0])
        if node.op_type == "Reshape":
            leading, width = _rows(node.outputs[0]) or (), width_of(node.outputs[0]) or 0
            node.replace_input_with(1, constant(node, value_ints=[*(-1, 1)[: len(leading)], width]))
    gather.replace_input_with(1, constant(gather, value_int=0))
