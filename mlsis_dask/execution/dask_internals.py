"""Every use of a part of `distributed` that its manual does not promise.

Any release of Dask may change these, so one that is newer than `LATEST_TESTED` gets a warning.
Before that is raised, tests/execution/test_dask_internals.py must pass: it tries each on a real
cluster.

The dashboard sends `add_dashboard_page` by value to schedulers that lack this package, so this
module imports nothing from the package.
"""

import logging
import re
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple, cast

from distributed import Client, LocalCluster, get_worker
from distributed.client import ClosedClientError as ClosedClientError
from distributed.client import FutureCancelledError as FutureCancelledError
from distributed.utils import silence_logging_cmgr

LATEST_TESTED = (2026, 11)
"""The year and month of a release. It is no upper bound, since a driver must match its site's
scheduler."""


@cache
def warn_if_untested(version: str) -> None:
    """Say, once in a process, that this version of `distributed` is newer than any tested."""
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > LATEST_TESTED:
        tested = ".".join(map(str, LATEST_TESTED))
        logging.getLogger("mlsis_dask").warning(
            f"Dask {version} is newer than {tested}, the latest release that mlsis-dask was tested "
            "with. If a run fails inside Dask, or the dashboard lacks its page, install "
            f"'distributed=={tested}.*'."
        )


class WorkerOffer(NamedTuple):
    threads: int
    resources: Mapping[str, float]


class SchedulerLoad(NamedTuple):
    workers: dict[str, tuple[str, bool]]
    """By address, each worker's name and whether it has tasks."""
    finished_tasks: int
    """A count that grows whenever a task finishes."""
    workers_needed: int | None
    """What Dask's adaptive scaling would ask for, or None before the first task."""


def scheduler_load(client: Client, target_duration: float) -> SchedulerLoad:
    """The load of the client's own cluster, whose scheduler must run in this process."""
    scheduler = client.cluster.scheduler

    async def read() -> SchedulerLoad:
        return SchedulerLoad(
            {w.address: (str(w.name), bool(w.processing)) for w in scheduler.workers.values()},
            sum(prefix.state_counts["memory"] for prefix in scheduler.task_prefixes.values()),
            scheduler.adaptive_target(target_duration) if scheduler.transition_counter else None,
        )

    # The scheduler's state may be read only in its own thread.
    return client.cluster.sync(read)


def run_in_client(client: Client, coroutine: Callable[[], Awaitable[None]]) -> None:
    """Run a coroutine in the client's own thread, and wait for its end."""
    client.sync(coroutine)


def start_in_client(client: Client, coroutine: Callable[..., Awaitable[None]], *args: Any) -> None:
    """Start a coroutine in the client's own thread, where it can await a future."""
    cast(Any, client.loop).add_callback(coroutine, *args)


async def worker_offers(client: Client, *, resources: bool) -> list[WorkerOffer]:
    """What each connected worker offers. Call it in the client's thread.

    Resources come only with a worker's whole description, which is long, so they are optional.
    """
    scheduler: Any = client.scheduler
    if not resources:
        return [WorkerOffer(threads, {}) for threads in (await scheduler.ncores()).values()]
    workers = (await scheduler.identity(n_workers=-1))["workers"]
    return [WorkerOffer(worker["nthreads"], worker["resources"]) for worker in workers.values()]


def workers_wanted(cluster: LocalCluster) -> int:
    """How many workers the cluster was told to have."""
    return len(cluster.worker_spec)


def workers_kept(cluster: LocalCluster) -> int:
    """How many of them it has not given up. `scale` starts the others again."""
    return len(cluster.workers)


def worker_plugin(name: str) -> Any:
    """The plugin of this name on the worker that runs the calling task."""
    return get_worker().plugins[name]


def remove_worker_plugin(client: Client, name: str, seconds: float) -> None:
    """Like `Client.unregister_worker_plugin`, which would wait for ever for a busy worker."""
    client.sync(client._unregister_worker_plugin, name=name, callback_timeout=seconds)


def silenced_logs() -> AbstractContextManager[None]:
    """A context in which `distributed` logs only what is critical."""
    return silence_logging_cmgr(logging.CRITICAL)


def has_dashboard(dask_scheduler: Any) -> bool:
    """Call it on the scheduler."""
    return any(hasattr(app, "app_paths") for app in dask_scheduler.http_application.applications)


def add_dashboard_page(
    scheduler: Any, route: str, fill: Callable[[Any], None]
) -> Callable[[], bool]:
    """Serve a page at /`route`, and list it in the dashboard's menu. Call it on the scheduler.

    `fill` gets the Bokeh document of each tab. The function that is returned tells whether a tab
    is open. A scheduler without a dashboard gets no page.
    """
    stock = [app for app in scheduler.http_application.applications if hasattr(app, "app_paths")]
    if not stock:
        return lambda: False

    from distributed.dashboard.components.scheduler import env
    from distributed.dashboard.core import BokehApplication
    from distributed.dashboard.scheduler import template_variables
    from tornado.ioloop import IOLoop

    def document(scheduler: Any, extra: dict[str, Any], doc: Any) -> None:
        fill(doc)
        doc.template = env.get_template("simple.html")
        doc.template_variables.update(extra)

    variables = template_variables(scheduler)
    application = BokehApplication({f"/{route}": document}, scheduler, stock[0].prefix, variables)
    application.initialize(IOLoop.current())
    application.start()
    scheduler.http_application.add_application(application)
    # The stock pages hold this very list, so their menus gain the entry too.
    variables["pages"].append(route)
    return lambda: bool(application.get_sessions(f"/{route}"))
