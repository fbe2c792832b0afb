"""Tell the user, once, why a step that is usually quick takes long.

A notice is logged as a warning, since Python shows nothing less unless logging is set up. A
worker's log is seldom read, so a worker passes its notices to the driver as Dask events.
"""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

logger = logging.getLogger("mlsis_dask")

TOPIC = "mlsis-notices"
"""That of the events, to which a driver subscribes."""
PATIENCE_SECONDS = 3.0
"""About when a user begins to wonder whether the program hangs."""

_told: set[str] = set()


def tell(notice: str) -> None:
    """Tell the driver's user, from whichever process this is."""
    # A process that has not imported Dask is no worker, and need not pay for the import.
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # This is not a worker's task.
            distributed.get_worker().log_event(TOPIC, notice)
            return
    log_once(notice)


def log_once(notice: str) -> None:
    if notice not in _told:
        _told.add(notice)
        logger.warning("%s", notice)


@contextmanager
def told_if_slow(notice: str) -> Iterator[None]:
    """Log the notice while the step is still running, if it takes long."""
    timer = threading.Timer(PATIENCE_SECONDS, log_once, [notice])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
