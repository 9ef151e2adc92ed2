"""Parses the command line, runs one command, and turns a user's mistake into one message."""

import argparse
import contextlib
import json
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

import torchbutterfly
from torchbutterfly._cli import compare, compress, estimate, export, factorize, inspect, quantize
from torchbutterfly._matrices.progress import can_draw_bars
from torchbutterfly._matrices.text import printable

_MISTAKES = (OSError, ValueError, TypeError, RuntimeError, ImportError, MemoryError)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchbutterfly", description=torchbutterfly.__doc__)
    parser.add_argument("--version", action="version", version=torchbutterfly.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (estimate, compress, quantize, export, compare, factorize, inspect):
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


class _Terminated(BaseException):
    pass


@contextlib.contextmanager
def _cleaning_up_when_terminated() -> Iterator[None]:
    """By default these signals end Python at once, and would leave a scratch folder."""

    def stop(number: int, _frame: object) -> None:
        raise _Terminated(number)

    with contextlib.ExitStack() as undo:
        for number in (signal.SIGTERM, signal.SIGHUP):
            is_ours = threading.current_thread() is threading.main_thread()
            if is_ours and signal.getsignal(number) is signal.SIG_DFL:
                undo.callback(signal.signal, number, signal.signal(number, stop))
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 for a failure and 128 plus a signal's number. Wrong usage exits with 2."""
    arguments = _parser().parse_args(argv)
    try:
        # Only the result goes to stdout, whatever other libraries print.
        with (
            contextlib.redirect_stdout(sys.stderr),
            _without_bars_in_a_log(),
            _cleaning_up_when_terminated(),
        ):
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
    except _Terminated as termination:
        return 128 + int(termination.args[0])
    return 0
