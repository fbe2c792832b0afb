"""The live page inside the Dask dashboard, and the driver's feed to it.

The page is a convenience. A thread of its own sets it up and feeds it, so whatever goes wrong
with it, the run goes on and does not wait.
"""

import logging
import platform
import re
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from ...results.interval import interval
from ...results.progress import Outlook, Progress
from ...results.summary import printable
from ..outlook import expected, time_left

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("mlsis_dask.runtime.dashboard")

_SEND_SECONDS = 0.25
"""Records are sent in bundles, twice as often as the page is redrawn."""
_LAST_RECORDS_SECONDS = 5.0
"""How long the end of a run waits for its last records to be sent. Ctrl-C waits only 1 s."""

_linked: "WeakSet[Client]" = WeakSet()
"""The clients whose link has been logged, which a series of studies need not repeat."""


@contextmanager
def watch(
    client: "Client", name: str | None, outlook: Callable[[], Outlook]
) -> Iterator[Callable[[Progress], None]]:
    """Show a study on the dashboard of `client`'s scheduler, through the callback that is given."""
    feed = _Feed(client, name, outlook)
    feed.start()
    state = "stopped"
    try:
        yield feed.waiting.append
        state = "ended"
    finally:
        feed.state = state
        feed.over.set()
        feed.join(_LAST_RECORDS_SECONDS if state == "ended" else 1.0)


class _Feed(threading.Thread):
    def __init__(self, client: "Client", study: str | None, outlook: Callable[[], Outlook]) -> None:
        super().__init__(name="mlsis-dashboard", daemon=True)
        self.client, self.study, self.outlook = client, study, outlook
        self.waiting: deque[Progress] = deque(maxlen=10_000)
        self.state = "running"
        self.over = threading.Event()

    def run(self) -> None:
        try:
            self._send(_install(self.client))
        except Exception as error:
            if not self.over.is_set() and self.client.status == "running":
                logger.info("The run goes on without its dashboard page: %s", error)

    def _send(self, topic: str) -> None:
        message = {
            "id": uuid.uuid4().hex,
            "client": self.client.id,
            "name": printable(self.study or "Unnamed problem"),
        }
        sent: dict[str, Any] = {"state": "running"}
        while sent["state"] == "running":
            latest = {"state": self.state, "outlook": _outlook(self.outlook())}
            records = [_record(self.waiting.popleft()) for _ in range(len(self.waiting))]
            if records or latest != sent:
                self.client.log_event(topic, message | latest | {"records": records})
            sent = latest
            self.over.wait(_SEND_SECONDS)


def _install(client: "Client") -> str:
    """Put the page on the scheduler, which may lack this package, and return its topic."""
    import cloudpickle

    from ...execution import dask_internals
    from ...results import summary
    from .. import plots
    from . import page, plugin

    # Code that is pickled by value can crash another version of Python.
    theirs = client.run_on_scheduler(platform.python_version_tuple)
    if tuple(theirs[:2]) != platform.python_version_tuple()[:2]:
        raise RuntimeError(f"the scheduler runs Python {'.'.join(theirs)}")
    for module in (dask_internals, plots, summary, page, plugin):
        cloudpickle.register_pickle_by_value(module)
    client.register_plugin(plugin.Studies())
    # The link is given only now, so that it works from the moment when it is seen.
    if client not in _linked and client.run_on_scheduler(dask_internals.has_dashboard):
        _linked.add(client)
        logger.info(
            "Dashboard: %s", re.sub(r"/status\b", f"/{plugin.ROUTE}", client.dashboard_link)
        )
    return plugin.TOPIC


def _outlook(outlook: Outlook) -> dict[str, Any]:
    counts = {name: list(getattr(outlook, name)) for name in ("solves", "cache_hits", "failed")}
    words = {"expected": expected(outlook), "time_left": time_left(outlook)}
    return {"cost": float(outlook.cost)} | counts | words


def _record(progress: Progress) -> dict[str, Any]:
    """A step as a dictionary of the plain types that Dask's events allow."""
    step = asdict(progress.step)
    kind = step.pop("kind")
    step["lower"], step["upper"] = interval(progress.step.probability, progress.step.cov)
    step |= {"step": progress.index, "cost": progress.cost, "seconds": progress.seconds}
    numbers = {name: float(value) for name, value in step.items()}
    return {"run": int(progress.run), "kind": kind} | numbers
