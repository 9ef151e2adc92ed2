"""Imports point one way, from the command line down to the operators."""

import ast
import itertools

from helpers import ROOT

# Highest first. A part may import from its own line, and from those below.
LEVELS = [
    "__main__ _cli",
    "__init__ huggingface",
    "_io interop",
    "_optimize",
    "_compress _quantize _training _export _fuse",
    "_evaluate",
    "_calibration",
    "_model",
    "_layers",
    "transforms",
    "_matrices _C",
]
LEVEL_OF = {part: level for level, line in enumerate(LEVELS) for part in line.split()}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        else:
            names = [node.value] if isinstance(node, ast.Constant) else []
        for name in map(str, names):
            if name.startswith("torchbutterfly.") and name.split(".")[1] in LEVEL_OF:
                yield name.split(".")[1]


def arrows():
    package = ROOT / "torchbutterfly"
    return {
        (path.relative_to(package).parts[0].removesuffix(".py"), target)
        for path in package.rglob("*.py")
        for target in imported_parts(path)
    }


def test_no_import_points_up():
    assert ("_layers", "_matrices") in arrows()
    assert [(a, b) for a, b in arrows() if LEVEL_OF[a] > LEVEL_OF[b]] == []


def test_the_tools_share_only_what_lies_below_them():
    tools = ("_compress", "_quantize", "_training", "_export", "_fuse")
    assert {(tool, "_model") for tool in tools} <= arrows()
    between_tools = arrows() & set(itertools.permutations(tools, 2))
    assert between_tools == {("_fuse", "_compress")}  # `fuse` starts with `shrink`
