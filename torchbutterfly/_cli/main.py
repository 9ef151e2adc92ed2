"""Parses the command line, runs one command, and turns a user's mistake into one message."""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Iterator, Sequence

import torchbutterfly
from torchbutterfly._cli import compare, compress, factorize, inspect
from torchbutterfly._progress import can_draw_bars
from torchbutterfly._text import printable

_MISTAKES = (OSError, ValueError, TypeError, RuntimeError, ImportError, MemoryError)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchbutterfly", description=torchbutterfly.__doc__)
    parser.add_argument("--version", action="version", version=torchbutterfly.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (compress, compare, factorize, inspect):
        name = module.__name__.rpartition(".")[2]
        # Abbreviations would break whenever an option is added.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.set_defaults(run=module.run)
    return parser


@contextlib.contextmanager
def _without_bars_in_a_log() -> Iterator[None]:
    """Hugging Face's libraries read this when they are imported."""
    name = "HF_HUB_DISABLE_PROGRESS_BARS"
    is_ours = name not in os.environ and not can_draw_bars()
    if is_ours:
        os.environ[name] = "1"
    try:
        yield
    finally:
        if is_ours:
            del os.environ[name]


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 for a failure and 130 for Ctrl-C. Wrong usage exits with 2."""
    arguments = _parser().parse_args(argv)
    try:
        # Only the result goes to stdout, whatever other libraries print.
        with contextlib.redirect_stdout(sys.stderr), _without_bars_in_a_log():
            text, record = arguments.run(arguments)
        text = json.dumps(record, indent=2) if arguments.json else text
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except _MISTAKES as error:
        print(f"torchbutterfly: error: {printable(' '.join(str(error).split()))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchbutterfly: interrupted", file=sys.stderr)
        return 130
    return 0
