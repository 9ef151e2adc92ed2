"""Rewrites of an ONNX graph that span several layers, so that no layer can make them itself.

They read the shapes that the exporter has recorded, and leave alone whatever lacks one. On one
thread, in 8 bits, keeping an MLP's blocks apart saves 14% of a DistilBERT block's time on 32 texts,
and skipping the empty mask about 5% of a small ViT's.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import onnx_ir as ir
from onnx_ir.passes.common import NameFixPass, RemoveUnusedNodesPass

from torchbutterfly._export.attention import BY_HEAD, KEYS, join_attentions
from torchbutterfly._export.nodes import (
    constant_of,
    input_of,
    is_on_last_axis,
    only_source,
    width_of,
)
from torchbutterfly._export.pooling import skip_unread_tokens

_ACTIVATIONS = ("Gelu", "Relu")


def streamline(model: ir.Model, joins_attentions: bool) -> None:
    """In place. The graph computes the same, with fewer passes over its activations."""
    # This comes first, since the other rewrites record no shapes.
    for node in [node for node in model.graph if node.op_type == "Gather"]:
        skip_unread_tokens(model.graph, node)
    for node in [node for node in model.graph if node.op_type == "Add"]:
        _skip_empty_mask(node)
    if joins_attentions:
        RemoveUnusedNodesPass()(model)  # which would count as readers
        join_attentions(model)
    for node in list(model.graph):
        if node.op_type == "Split":
            _keep_blocks_apart(model.graph, node)
        elif node.op_type == "Transpose":
            _transpose_keys_last(model.graph, node)
    RemoveUnusedNodesPass()(model)
    NameFixPass()(model)


def forget_shapes(graph: ir.Graph) -> None:
    """Given every shape, ONNX Runtime fuses each sum and norm into an operator that is slower."""
    attended = {input_of(node, 2) for node in graph if node.op_type == "Attention"}
    for value in {x for node in graph for x in node.outputs} - set(graph.outputs):
        if value in attended:  # ONNX takes values of an unknown width to have none
            value.shape = ir.Shape([None, None, width_of(value)])
        else:
            value.shape = value.type = None


def _is_all(value: ir.Value, number: int) -> bool:
    node = value.producer()
    if node is not None and node.op_type == "Expand":
        return _is_all(input_of(node, 0), number)
    if node is not None and node.op_type == "Where":
        return _is_all(input_of(node, 0), 1) and _is_all(input_of(node, 1), number)
    values = constant_of(value)
    return values is not None and bool((values == number).all())


def _skip_empty_mask(add: ir.Node) -> None:
    """An exported attention adds a mask to its scores, even one that hides nothing."""
    scores, (result,) = input_of(add, 0), add.outputs
    keeps_shape = scores.shape is not None and scores.shape == result.shape
    if keeps_shape and not result.is_graph_output() and _is_all(input_of(add, 1), 0):
        result.replace_all_uses_with(scores)


def _transpose_keys_last(graph: ir.Graph, node: ir.Node) -> None:
    """Whole heads move several times as fast as single values, and a product can do the rest."""
    is_right_factor = [(x.op_type, place) for x, place in node.outputs[0].uses()] == [("MatMul", 1)]
    if not is_right_factor or list(node.attributes.get_ints("perm", ())) != KEYS:
        return
    tape = ir.tape.Tape()
    by_head = tape.op("Transpose", [node.inputs[0]], {"perm": BY_HEAD})
    # It changes nothing, but keeps ONNX Runtime from joining the two again.
    apart = tape.op("Reshape", [by_head, tape.op("Constant", [], {"value_ints": [0] * 4})])
    graph.insert_before(node, tape.nodes)
    node.replace_input_with(0, apart)
    node.attributes["perm"] = ir.AttrInt64s("perm", [0, 1, 3, 2])


def _treats_features_apart(node: ir.Node) -> bool:
    if node.op_type not in (*_ACTIVATIONS, "Mul", "Reshape"):
        return False
    if (width := width_of(node.inputs[0])) is None or width != width_of(node.outputs[0]):
        return False
    gains = constant_of(input_of(node, 1)) if node.op_type == "Mul" else None
    return node.op_type != "Mul" or (gains is not None and gains.shape == (width,))


def _keep_blocks_apart(graph: ir.Graph, split: ir.Node) -> None:
    """An MLP's first layer joins its blocks' outputs, which the second only cuts apart again."""
    steps, source = [], only_source(input_of(split, 0))
    while source is not None and _treats_features_apart(source):
        steps.append(source)
        source = only_source(input_of(source, 0))
    if source is None or source.op_type != "Concat":
        return
    widths = [width for width in map(width_of, split.outputs) if width is not None]
    fits = len(widths) == len(split.outputs) and widths == list(map(width_of, source.inputs))
    if not fits or not all(map(is_on_last_axis, (source, split))):
        return
    if any(output.is_graph_output() for output in split.outputs):
        return
    tape = ir.tape.Tape()
    ends = itertools.pairwise(itertools.accumulate(widths, initial=0))
    for place, (first, last) in enumerate(ends):
        block = input_of(source, place)
        for step in reversed(steps):
            operands = _operands(tape, step, first, last)
            block = tape.op(step.op_type, [block, *operands], dict(step.attributes))
        split.outputs[place].replace_all_uses_with(block)
    graph.insert_before(split, tape.nodes)


def _operands(tape: ir.tape.Tape, step: ir.Node, first: int, last: int) -> Sequence[ir.Value]:
    """A step's other inputs, for those features alone."""

    def index(number: int) -> ir.Value:
        return tape.op("Constant", [], {"value_ints": [number]})

    if step.op_type == "Mul":
        return [tape.op("Slice", [step.inputs[1], index(first), index(last)])]
    if step.op_type == "Reshape":
        leading = tape.op("Slice", [step.inputs[1], index(0), index(-1)])
        return [tape.op("Concat", [leading, index(last - first)], {"axis": 0})]
    return []
