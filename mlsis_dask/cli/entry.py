"""The process around a command: its streams, signals and exit code."""

import os
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from types import FrameType
from typing import NoReturn, TextIO

from cyclopts import CycloptsError

from ..display.messages import package_log, plain, say
from ..errors import InputError, MlsisError
from .commands import BAD_INPUT, FAILED, OK, Printout, app

_SECONDS_TO_STOP = 30  # Long enough to save the values and to cancel a queue's jobs.


def main() -> NoReturn:
    _interrupt_on_signals()
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
    sys.exit(execute(sys.argv[1:], _reserve_stdout()))


def execute(arguments: Sequence[str], out: TextIO) -> int:
    """Run one command, write its answer and nothing else to `out`, and return the exit code."""
    try:
        answer = _answer(arguments, out)
        if not _deliver(answer, out):
            return FAILED
    except CycloptsError as error:
        say(f"Error: {error}\nSee `mlsis --help`.")
        return BAD_INPUT
    except (MlsisError, OSError, MemoryError) as error:
        cause = str(error) or "out of memory"
        say("\n".join([f"Error: {cause}", *getattr(error, "__notes__", [])]))
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except (KeyboardInterrupt, SystemExit) as interrupt:
        # A library of the model's may answer a signal with exit(0), which would say "converged".
        say(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", [])]))
        return FAILED
    return answer.code


def _deliver(answer: Printout, out: TextIO) -> bool:
    """False if the reader has left, as `head` does, which needs no message."""
    try:
        if answer.csv is not None:
            from .export import write_stream

            write_stream(answer.csv, out)
        out.write(plain(answer.text) + "\n" if answer.text else "")
        out.flush()
    except BrokenPipeError:
        with suppress(BrokenPipeError):
            out.close()
        return False
    return True


def _answer(arguments: Sequence[str], out: TextIO) -> Printout:
    command, bound, _ = app.parse_args(arguments, print_error=False, exit_on_error=False)
    # Help and the version are printed by the parser's own commands.
    ours = command.__module__ == Printout.__module__
    with redirect_stdout(sys.stderr if ours else out), package_log():
        answer = command(*bound.args, **bound.kwargs)
    return answer if ours else Printout("", OK)


def _reserve_stdout() -> TextIO:
    """Keep stdout for the answer, and send what a model or its programs print to stderr."""
    out = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace")
    os.dup2(2, 1)
    return out


def _interrupt_on_signals() -> None:
    """End like Ctrl-C on SIGTERM and SIGHUP too, so that values are saved and jobs cancelled."""
    ignore_until = 0.0

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal ignore_until
        # Signals often come in pairs, and the second would cut the cleaning up short.
        if time.monotonic() >= ignore_until:
            ignore_until = time.monotonic() + _SECONDS_TO_STOP
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, interrupt)
