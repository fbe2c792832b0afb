"""The scheduler's side: it collects the drivers' records and serves the page."""

import asyncio
import logging
import time
import traceback
from collections.abc import Callable
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from ...execution.dask_internals import add_dashboard_page
from .page import Page, Study

logger = logging.getLogger("mlsis_dask.runtime.dashboard")

TOPIC = "mlsis-3"
"""Its number changes with the form of the records, since a scheduler may outlive an upgrade."""
ROUTE = "mlsis"
_REFRESH = 0.5
"""Seconds between redraws, each of which takes the scheduler away from its tasks."""
_STUDIES, _TRACED_RUNS, _TRACE_LENGTH = 20, 16, 2000
"""These bound the memory of a scheduler that runs for weeks."""


class Studies(SchedulerPlugin):
    """The latest studies on this scheduler, in bounded memory."""

    name = TOPIC
    idempotent = True

    def __init__(self) -> None:
        self.studies: dict[str, Study] = {}
        self._has_open_tab: Callable[[], bool] = lambda: False

    async def start(self, scheduler: Scheduler) -> None:
        try:
            self._has_open_tab = add_dashboard_page(scheduler, ROUTE, self._fill)
            logging.getLogger("tornado.application").addFilter(_is_worth_logging)
        except Exception:
            logger.info("The dashboard could not take the page /%s.", ROUTE, exc_info=True)

    def _fill(self, document: Any) -> None:
        page = Page(self.studies)
        document.title = "Dask: Failure probability"
        document.add_root(page.root)
        document.js_on_event("connection_lost", page.when_disconnected())
        document.add_periodic_callback(page.update, int(1000 * _REFRESH))

    async def before_close(self) -> None:
        # A local cluster closes the moment its run ends. Let open tabs show that end first.
        if self._has_open_tab():
            # Sending a redraw takes many turns of the event loop. After a stall, such as a garbage
            # collection, one long sleep would end together with the redraw and leave none.
            for _ in range(100):
                await asyncio.sleep(1.5 * _REFRESH / 100)

    def log_event(self, topic: str, msg: Any) -> None:
        if topic != TOPIC:
            return
        if msg["id"] not in self.studies:
            if len(self.studies) >= _STUDIES:
                # Drop the oldest study that is over, or else the oldest of all.
                keys = sorted(self.studies, key=lambda key: self.studies[key]["state"] == "running")
                del self.studies[keys[0]]
            started = time.strftime("%H:%M:%S")
            self.studies[msg["id"]] = {"started": started, "traces": {}, "version": 0}
        study = self.studies[msg["id"]]
        study |= {key: value for key, value in msg.items() if key not in ("id", "records")}
        study["heard"] = time.monotonic()
        study["version"] += 1
        for record in msg["records"]:
            if record["run"] < _TRACED_RUNS:
                trace = study["traces"].setdefault(record["run"], [])
                if len(trace) >= _TRACE_LENGTH:
                    del trace[1::2]
                trace.append(record)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        for study in self.studies.values():
            if study["client"] == client and study["state"] == "running":
                study["state"] = "stopped"
                study["version"] += 1


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Bokeh fails an assertion, to no harm, for each tab that is open when its server stops."""
    error = record.exc_info[1] if record.exc_info else None
    if not isinstance(error, AssertionError):
        return True
    calls = [frame.f_code.co_name for frame, _ in traceback.walk_tb(error.__traceback__)]
    return calls[-2:] != ["on_close", "session"]
