"""The commands, and the options of each."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torchbutterfly
from torchbutterfly._cli import commands
from torchbutterfly._cli.factorize import FAMILIES, factorize
from torchbutterfly._cli.inspect import inspect
from torchbutterfly._compress.estimate import KEEPS
from torchbutterfly._compress.settings import EFFORTS
from torchbutterfly._evaluate.tasks.choice import TASKS

_MODEL = "a Hugging Face folder or hub name"
_SAMPLES = "a folder of images or audio, or texts: plain lines, JSON, CSV, TSV, xlsx or Parquet"


def _value(metavar: str, kind: Callable[[str], Any], help: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "type": kind, "help": help, **more}


def _switch(help: str) -> dict[str, Any]:
    return {"action": "store_true", "help": help}


_OPTIONS = {
    "model": _value("MODEL", str, _MODEL),
    "reference": _value("REFERENCE", str, f"{_MODEL}, usually of the dense model"),
    "matrix": _value("MATRIX", Path, "an (out, in) matrix: .npy or safetensors"),
    "path": _value("PATH", Path, "a saved file, or a model's folder"),
    "out": _value("OUT", Path, "where to write the result"),
    "--calibration": _value("PATH", Path, _SAMPLES),
    "--no-calibration": _switch("go by the weights alone, unmeasured"),
    "--samples-from": _value("PATH", Path, f"to judge on: {_SAMPLES}"),
    "--validation": _value("PATH", Path, "to choose and judge on, if MODEL was trained on those"),
    "--max-loss": _value("POINTS", float, "such as of accuracy in percent (1)", default=1.0),
    "--runtime": {"choices": ["pytorch", "onnx"], "default": "pytorch", "help": "to be fast in"},
    "--batch-size": _value("N", int, "of the calls that must be fast (%(default)s)", default=1),
    "--keep": _value("SHARE", float, "the share of weights to keep"),
    "--min-agreement": _value("SHARE", float, "find the smallest model that agrees this well"),
    "--keeps": _value("KEEP", float, "the shares to keep (0.3 to 0.9)", nargs="+", default=KEEPS),
    "--effort": {"choices": list(EFFORTS), "default": "normal", "help": "time against quality"},
    "--cache": _value("FOLDER", Path, "keeps the work, for other sizes and an interrupted run"),
    "--portable": _switch("only chains that are fast in ONNX runtimes and on other devices"),
    "--int8": _switch("round the factors to 8 bits too, for inference"),
    "--int8-embeddings": _switch("as --int8, and the embedding tables too"),
    "--embeddings": _switch("round the embedding tables too"),
    "--plot": _value("FILE", Path, "draw the table too, in a PNG, SVG or PDF file"),
    "--write-anyway": _switch("write a model that is measured as ruined, to train it"),
    "--force": _switch("overwrite the output"),
    "--include": _value("GLOB", str, "only the layers with such names", action="append"),
    "--exclude": _value("GLOB", str, "not the layers with such names", action="append"),
    "--device": _value("NAME", str, "where the work runs, such as cuda (cpu)", default="cpu"),
    "--samples": _value("N", int, "the most to use (%(default)s)", default=1024),
    "--column": _value("NAME", str, "the text's; twice for pairs", action="append", default=[]),
    "--label-column": _value("NAME", str, "the labels', as the model's names or numbers for them"),
    "--no-labels": _switch("take no labels from class folders or a column"),
    "--encoding": _value("NAME", str, "of the text file, if it is not recognized"),
    "--task": {"choices": list(TASKS), "help": "what the output means, if it does not show"},
    "--model-class": _value("NAME", str, "of transformers, if the model's files leave it in doubt"),
    "--family": {"choices": FAMILIES, "help": "by default Monarch, at a quarter of the size"},
    "--patterns": {"help": 'a,b,c,d of each factor, leftmost first: "1,4,4,4 4,4,4,1"'},
    "--blocks": _value("PxQ", str, "the family's grid of blocks, such as 4x4"),
    "--rank": _value("N", int, "the family's rank"),
    "--order": {
        "default": "left_to_right",
        "help": "left_to_right (the default), right_to_left, balanced, or splits such as 2,1,3",
    },
    "--refine": _value("N", int, "sweeps of refinement (%(default)s)", default=0),
    "--find-permutations": _switch("search for the orders of the rows and columns that fit best"),
    "--tensor": _value("NAME", str, "which one, if MATRIX holds several"),
    "--json": _switch("print the result as JSON"),
}
# An option with a ! is required, and those that a | joins exclude each other.
_READS = "--samples --column --label-column --no-labels --encoding --task --model-class"
_CHANGES = f"--force --device --include --exclude {_READS}"
_COMMANDS = {
    commands.optimize: "model out --calibration! --validation --max-loss --runtime --batch-size "
    f"--effort --cache {_CHANGES}",
    commands.estimate: f"model --calibration! --keeps --plot --portable --cache {_CHANGES}",
    commands.compress: "model out --keep|--min-agreement --calibration|--no-calibration --effort "
    f"--int8 --int8-embeddings --portable --cache --write-anyway {_CHANGES}",
    commands.quantize: "model out --calibration|--no-calibration --embeddings --write-anyway "
    f"{_CHANGES}",
    commands.export: f"model out --samples-from --force {_READS}",
    commands.compare: f"model reference --samples-from! --device {_READS}",
    factorize: "matrix out --family|--patterns --blocks --rank --order --refine "
    "--find-permutations --tensor --force",
    inspect: "path",
}


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(prog="torchbutterfly", description=torchbutterfly.__doc__)
    main.add_argument("--version", action="version", version=torchbutterfly.__version__)
    add = main.add_subparsers(dest="command", required=True, metavar="COMMAND").add_parser
    for run, options in _COMMANDS.items():
        # Abbreviations would break whenever an option is added.
        command = add(run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False)
        command.set_defaults(run=run, device="cpu", cache=None, runtime=None, validation=None)
        for option in f"{options} --json".split():
            group = command.add_mutually_exclusive_group() if "|" in option else command
            for name in option.removesuffix("!").split("|"):
                required: dict[str, Any] = {"required": True} if option.endswith("!") else {}
                group.add_argument(name, **_OPTIONS[name], **required)
    return main
