"""Which workers a cluster has, and whether it is still there."""

import asyncio
import logging
import time
from collections.abc import Mapping

import dask
import distributed
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster

from .. import notices
from ..errors import ClusterError
from .dask_internals import (
    WorkerOffer,
    run_in_client,
    start_in_client,
    warn_if_untested,
    worker_offers,
    workers_kept,
    workers_wanted,
)

logger = logging.getLogger("mlsis_dask")

Needs = Mapping[str, float] | None

POLL_SECONDS = 1.0
"""Workers take seconds to start, so a count of them that is this old is good enough."""
FIRST_NOTICE_SECONDS = 2.0
"""A local worker restarts within this time, which is then not worth a message."""
LONGEST_SILENCE_SECONDS = 300.0
"""Notices grow rarer up to this interval, so that hours in a queue do not fill the log."""


class WorkerMonitor:
    """Follows the workers in the background, so that a wave never waits to hear of them."""

    def __init__(self, client: Client, *, resources: bool) -> None:
        warn_if_untested(distributed.__version__)
        self._client = client
        self._resources = resources
        self._workers: list[WorkerOffer] = []
        self._lost = ""
        self._closed = False
        self._idle_since: float | None = None
        self._next_notice = 0.0
        self._timeout = 2 * parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self.check()
        run_in_client(client, self._poll)
        self.check()
        start_in_client(client, self._follow)
        client.subscribe_topic(notices.TOPIC, lambda event: notices.log_once(str(event[1])))

    def close(self) -> None:
        self._closed = True

    def slots(self, needs: Needs) -> int:
        """How many solves with these needs can run at once."""
        if not needs:
            return sum(threads for threads, _ in self._workers)
        return sum(
            int(min(threads, *(offer.get(name, 0) / amount for name, amount in needs.items())))
            for threads, offer in self._workers
        )

    def check(self) -> None:
        if self._lost or self._client.status != "running":
            raise self.lost(self._lost or f"the client is {self._client.status}")

    def lost(self, why: object) -> ClusterError:
        return ClusterError(
            f"the connection to the Dask scheduler is lost ({why}). A run with a store goes on "
            "from where it stopped when it is started again."
        )

    def explain_wait(self, waiting: Mapping[int, Needs]) -> None:
        """Tell the user, now and then, if no worker can take a level whose solves are waiting."""
        level = next((level for level, needs in waiting.items() if not self.slots(needs)), None)
        if level is None:
            self._idle_since = None
            return
        now = time.monotonic()
        if self._idle_since is None:
            self._idle_since, self._next_notice = now, FIRST_NOTICE_SECONDS
        waited = now - self._idle_since
        if waited < self._next_notice:
            return
        self._next_notice = waited + min(max(waited, 10), LONGEST_SILENCE_SECONDS)
        cluster = self._client.cluster
        local = isinstance(cluster, LocalCluster)
        if not self._workers:
            # A LocalCluster gives up a worker that dies twice in short order.
            if local and workers_wanted(cluster) and not workers_kept(cluster):
                cluster.scale(workers_wanted(cluster))
            logger.info("Waiting for workers: none has connected for %.0f s", waited)
            return
        offer = ",".join(f"{name}={amount:g}" for name, amount in (waiting[level] or {}).items())
        lack = (
            f"level {level} needs the resources {offer}, which none of the {len(self._workers)} "
            f'workers offers. Start workers with --resources "{offer}"'
        )
        if local and workers_wanted(cluster) == len(self._workers):
            raise ClusterError(f"{lack}, or pass resources= to LocalCluster.")
        logger.warning("Waiting for workers: %s.", lack)

    async def _follow(self) -> None:
        while not (self._closed or self._lost):
            await asyncio.sleep(POLL_SECONDS)
            if not self._closed:
                await self._poll()

    async def _poll(self) -> None:
        # A second try tells a scheduler that is gone from a driver that was suspended.
        for _ in range(2):
            try:
                offers = worker_offers(self._client, resources=self._resources)
                self._workers = await asyncio.wait_for(offers, self._timeout)
                return
            except TimeoutError:
                why = f"no answer for {2 * self._timeout:.0f} s"
            except Exception as error:
                why = str(error)
        self._lost = why
