"""Runs one command, and turns a user's mistake into one message."""

import contextlib
import json
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from torchbutterfly._cli.arguments import parser
from torchbutterfly._cli.output import tell
from torchbutterfly._matrices.progress import can_draw_bars

_MISTAKES = (OSError, ValueError, TypeError, RuntimeError, ImportError, MemoryError)


@contextlib.contextmanager
def _running() -> Iterator[None]:
    if not can_draw_bars():  # Hugging Face's libraries read this when they are imported
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    with contextlib.ExitStack() as undo:
        undo.enter_context(contextlib.redirect_stdout(sys.stderr))  # whatever other libraries print
        undo.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        # By default these signals end Python at once, and would leave a scratch folder.
        for number in (signal.SIGTERM, signal.SIGHUP):
            is_ours = threading.current_thread() is threading.main_thread()
            if is_ours and signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, lambda received, _: sys.exit(128 + received))
                undo.callback(signal.signal, number, signal.SIG_DFL)
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 for a failure and 130 for Ctrl-C. Wrong usage exits with 2."""
    arguments = parser().parse_args(argv)
    try:
        with _running():
            text, record = arguments.run(arguments)
        text = json.dumps(record, indent=2) if arguments.json else text
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except _MISTAKES as error:
        tell(f"torchbutterfly: error: {' '.join(str(error).split())}")
        return 1
    except KeyboardInterrupt:
        tell("torchbutterfly: interrupted")
        return 130
    return 0
