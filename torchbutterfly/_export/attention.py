"""Joins the nodes of each plain attention into ONNX's own `Attention` operator.

That operator cuts the heads itself, and shares them among the threads. An attention that does
more, such as turning its queries by their positions, stays as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import onnx_ir as ir
from onnxscript.version_converter import convert_version

from torchbutterfly._export.nodes import constant_of, input_of, only_source, width_of

_HAS_ATTENTION = 23  # the first operator set
# From (batch, tokens, heads, channels), and the first also back to that.
BY_HEAD, KEYS = [0, 2, 1, 3], [0, 2, 3, 1]


class _NotPlainError(Exception):
    pass


def _require(condition: object) -> None:
    if not condition:
        raise _NotPlainError


def _maker(value: ir.Value, *kinds: str) -> ir.Node | None:
    node = only_source(value)
    return node if node is not None and node.op_type in kinds else None


def _made_by(value: ir.Value, kind: str) -> ir.Node:
    if (node := _maker(value, kind)) is None:
        raise _NotPlainError
    return node


def _lengths(value: ir.Value, axes: int) -> Sequence[Any]:
    if value.shape is None or len(value.shape) != axes or value.shape.has_unknown_dim():
        raise _NotPlainError
    return value.shape[:]


def _before_transposing(value: ir.Value, order: list[int]) -> ir.Value:
    node = _made_by(value, "Transpose")
    _require(list(node.attributes.get_ints("perm", ())) == order)
    return input_of(node, 0)


def _uncut(value: ir.Value, order: list[int]) -> ir.Value:
    """The (batch, tokens, features) that these heads were cut from."""
    cut = _before_transposing(value, order)
    whole = input_of(_made_by(cut, "Reshape"), 0)
    _require(_lengths(whole, 3)[:2] == _lengths(cut, 4)[:2] and width_of(whole))
    return whole


def _unscaled(scores: ir.Value) -> tuple[ir.Value, float]:
    if (node := _maker(scores, "Mul", "Div")) is None:
        return scores, 1.0
    factor = constant_of(input_of(node, 1))
    if factor is None or factor.ndim or not factor > 0:
        raise _NotPlainError
    return input_of(node, 0), float(factor if node.op_type == "Mul" else 1 / factor)


def _attention_for(joining: ir.Node) -> ir.Node:
    """One node for all from the cutting of the heads to this, their joining. It goes backward."""
    result = joining.outputs[0]
    averaging = _made_by(_before_transposing(input_of(joining, 0), BY_HEAD), "MatMul")
    softmax = _made_by(input_of(averaging, 0), "Softmax")
    _require(softmax.attributes.get_int("axis", -1) in (-1, 3))
    scores, masks = input_of(softmax, 0), []
    batch, heads, queries, keys = _lengths(scores, 4)
    if (masking := _maker(scores, "Add")) is not None:
        scores, masks = input_of(masking, 0), [input_of(masking, 1)]
        _require(_lengths(masks[0], 4)[2:] == (queries, keys))  # the runtime does not repeat rows
    scores, scale = _unscaled(scores)
    scoring = _made_by(scores, "MatMul")
    parts = input_of(scoring, 0), input_of(scoring, 1), input_of(averaging, 1)
    _require(all(_lengths(part, 4)[:2] == (batch, heads) for part in parts))
    _require(_lengths(scores, 4)[2:] == (queries, keys) and isinstance(heads, int))
    _require(_lengths(result, 3)[:2] == (batch, queries) and result.dtype == ir.DataType.FLOAT)
    inputs = [*map(_uncut, parts, (BY_HEAD, KEYS, BY_HEAD)), *masks]
    attributes = {"q_num_heads": heads, "kv_num_heads": heads, "scale": scale}
    return ir.node("Attention", inputs, attributes)


def join_attentions(model: ir.Model) -> None:
    """In place. If there is any, the file then needs a newer operator set."""
    for last in [node for node in model.graph if node.op_type == "Reshape"]:
        try:
            attention = _attention_for(last)
        except _NotPlainError:
            continue
        if model.opset_imports[""] < _HAS_ATTENTION:
            convert_version(model, _HAS_ATTENTION)
        ir.convenience.replace_nodes_and_values(
            model.graph, last, [last], [attention], last.outputs, attention.outputs
        )
