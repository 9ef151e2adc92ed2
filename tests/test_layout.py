"""Imports point one way, from the command line down to the operators."""

import ast

from helpers import ROOT

# Highest first. A part may import from its own line, and from those below.
LEVELS = [
    "__main__ _cli",
    "__init__ huggingface",
    "_integrations",
    "_files interop",
    "_compress _quantize _training",
    "_evaluate",
    "_models",
    "_layers",
    "_plotting _text transforms",
    "_matrix _factorize _certificate _operator _sketch",
    "_architecture _ops _flops",
    "_binary _checks _hooks _progress _atomic _autocast _C",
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


def test_no_import_points_up():
    package = ROOT / "torchbutterfly"
    arrows = {
        (path.relative_to(package).parts[0].removesuffix(".py"), target)
        for path in package.rglob("*.py")
        for target in imported_parts(path)
    }
    assert ("_layers", "_matrix") in arrows
    assert [arrow for arrow in arrows if LEVEL_OF[arrow[0]] > LEVEL_OF[arrow[1]]] == []
