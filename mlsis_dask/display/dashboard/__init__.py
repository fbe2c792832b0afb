"""The live page inside the Dask dashboard, and the driver's feed to it.

The page is a convenience. A thread of its own sets it up and feeds it, so whatever goes wrong
with it, the run goes on and does not wait.
"""

import logging
import platform
import re
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from ...results import studies
from ...results.formats import printable
from ...results.interval import interval
from ...results.progress import Outlook, Progress
from ...results.result import Result
from ..outlook import expected, time_left
from .ending import ending, steps_of

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("mlsis_dask.runtime.dashboard")

_SEND_SECONDS = 0.25
"""Records are sent in bundles, twice as often as the page is redrawn."""
_SIGN_OF_LIFE_SECONDS = 5.0
"""A driver with no news says so this often, since a lost machine closes no connection."""
_LAST_RECORDS_SECONDS = 5.0
"""How long the end of a run waits for its last records to be sent. Ctrl-C waits only 1 s."""

_linked: "WeakSet[Client]" = WeakSet()
"""The clients whose link has been logged, which a series of studies need not repeat."""


def run_title(name: str | None, label: str, *, rough: bool) -> str:
    """`label` is the value of a sweep or design, or empty."""
    title = ", ".join(filter(None, [name, label]))
    return f"{title} (rough run)" if rough else title


@contextmanager
def watch(client: "Client", name: str | None, outlook: Callable[[], Outlook]) -> Iterator["Feed"]:
    """Show a run on the dashboard of `client`'s scheduler. One without a result has stopped."""
    feed = Feed(client, name, outlook)
    feed.start()
    try:
        yield feed
    finally:
        feed.close()


def show_study(client: "Client", result: Result) -> None:
    """End a sweep or design with its own answer, beside the charts of the run that gave it."""
    new = tuple(n - hits for n, hits in zip(result.evaluations, result.cache_hits, strict=True))
    outlook = Outlook(new, result.cache_hits, result.failed, result.cost, result.cost, True, 0.0)
    with watch(client, studies.title(result._facts["study"]), lambda: outlook) as feed:
        feed.conclude(result)
        try:
            for progress in steps_of(result):
                feed(progress)
        except Exception as error:
            logger.info("The dashboard shows the answer without its charts: %s", error)


class Feed(threading.Thread):
    """Takes the steps of a run and then its result, and sends them to the scheduler."""

    def __init__(self, client: "Client", title: str | None, outlook: Callable[[], Outlook]) -> None:
        super().__init__(name="mlsis-dashboard", daemon=True)
        self._client, self._title, self._outlook = client, title, outlook
        self._waiting: deque[Progress] = deque(maxlen=10_000)
        self._result: Result | None = None
        self._over = threading.Event()

    def __call__(self, progress: Progress) -> None:
        self._waiting.append(progress)

    def conclude(self, result: Result) -> None:
        self._result = result

    def close(self) -> None:
        self._over.set()
        self.join(1.0 if self._result is None else _LAST_RECORDS_SECONDS)

    def run(self) -> None:
        try:
            self._send(_install(self._client))
        except Exception as error:
            if not self._over.is_set() and self._client.status == "running":
                logger.info("The run goes on without its dashboard page: %s", error)

    def _send(self, topic: str) -> None:
        message = {
            "id": uuid.uuid4().hex,
            "client": self._client.id,
            "name": printable(self._title or "Unnamed problem"),
        }
        sent: dict[str, Any] = {}
        sent_at, over = 0.0, False
        while not over:
            latest: dict[str, Any] = {"state": "running"}
            if over := self._over.is_set():
                latest = {"state": "stopped"} if self._result is None else ending(self._result)
            latest["outlook"] = _outlook(self._outlook())
            records = [_record(self._waiting.popleft()) for _ in range(len(self._waiting))]
            if records or latest != sent or time.monotonic() - sent_at > _SIGN_OF_LIFE_SECONDS:
                self._client.log_event(topic, message | latest | {"records": records})
                sent, sent_at = latest, time.monotonic()
            self._over.wait(_SEND_SECONDS)


def _install(client: "Client") -> str:
    """Put the page on the scheduler, which may lack this package, and return its topic."""
    import cloudpickle

    from ...execution import dask_internals
    from ...results import formats
    from .. import plots
    from . import page, plugin

    # Code that is pickled by value can crash another version of Python.
    theirs = client.run_on_scheduler(platform.python_version_tuple)
    if tuple(theirs[:2]) != platform.python_version_tuple()[:2]:
        raise RuntimeError(f"the scheduler runs Python {'.'.join(theirs)}")
    for module in (dask_internals, plots, formats, page, plugin):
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
