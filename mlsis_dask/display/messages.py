"""Lines for the person at the terminal. They go to stderr, and stay text whatever they quote."""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Control characters but for tab and newline, and the marks that reorder a line.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def plain(text: object) -> str:
    """`text` with everything that a terminal would obey spelled out instead."""
    lines = str(text).replace("\r\n", "\n")
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], lines)


def say(text: object) -> None:
    # A closed terminal or a full log must not end a run.
    with suppress(OSError):
        sys.stderr.write(plain(text) + "\n")
        sys.stderr.flush()


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        say(prefix + record.getMessage())


@contextmanager
def package_log() -> Iterator[None]:
    """Show what the package logs, from INFO up, unless something shows it already."""
    logger = logging.getLogger("mlsis_dask")
    if logger.isEnabledFor(logging.INFO) and logger.hasHandlers():
        yield
        return
    handler, level, propagate = _Handler(), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
