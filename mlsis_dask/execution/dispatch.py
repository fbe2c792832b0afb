"""Solving on a Dask cluster: each wave is cut into few futures that keep every thread busy."""

import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

import numpy as np
from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError, FutureCancelledError

from ..arrays import Array
from ..errors import ClusterError, MlsisError
from ..estimators.interface import Request
from ..usercode.shipping import Shipment, pack
from .solving import BATCH_BYTES, Deliver, Job, Pace, Solved, solve
from .tasks import Depot, Reply, Task
from .workforce import TICK_SECONDS, Workforce

if TYPE_CHECKING:
    from ..definition.problem import Problem

SMALL_MODEL_BYTES = 8_000
"""Up to this size a model travels with each task."""
MESSAGE_BYTES, FLYING_BYTES = 2**23, 2**27
FLYING_TASKS = 5_000
TRIAL_TASKS_PER_SECOND = 20
DEATHS_ALONE = 3


class Stopped(Exception):
    """Another run on this executor has ended the estimate."""


@contextmanager
def on_cluster(client: Client, problem: "Problem") -> Iterator["OnCluster"]:
    shipment, resources = pack(problem), any(level.resources for level in problem.levels)
    workforce = Workforce(client, resources=resources)
    depot = f"mlsis-model-{uuid.uuid4().hex}" if len(shipment.data) > SMALL_MODEL_BYTES else ""
    executor = OnCluster(client, problem, depot or shipment, workforce)
    try:
        if depot:
            # A worker that dies meanwhile is an error here, but the scheduler keeps the plugin.
            with suppress(OSError):
                client.register_plugin(Depot(shipment), name=depot)
        yield executor
    finally:
        executor.stop()
        workforce.close()
        if depot:
            with suppress(Exception):
                workforce.check()
                client.sync(client._unregister_worker_plugin, name=depot, callback_timeout=5)


class OnCluster:
    """Runs waves as futures. Several threads may each have a wave out at the same time."""

    def __init__(
        self, client: Client, problem: "Problem", model: Shipment | str, workforce: Workforce
    ) -> None:
        self.client = client
        self.levels = problem.levels
        self.model = model
        self.workforce = workforce
        self.paces = [Pace(level.vectorized) for level in problem.levels]
        self.guarded = False
        """Set for good once the model may have crashed a worker."""
        self.stopped = False

    def run(self, requests: Sequence[Request], deliver: Deliver, job: Job = solve) -> None:
        try:
            _Wave(self, requests, deliver, job).run()
        except ClosedClientError as error:
            raise self.workforce.lost(error) from None

    def stop(self) -> None:
        self.stopped = True


@dataclass(frozen=True)
class _Batch:
    request: int
    start: int
    u: Array
    guarded: bool = False
    deaths: int = 0


class _Wave:
    def __init__(
        self, cluster: OnCluster, requests: Sequence[Request], deliver: Deliver, job: Job
    ) -> None:
        self._cluster = cluster
        self._requests = requests
        self._deliver = deliver
        self._job = job
        self._cut = [0] * len(requests)
        """Rows of each request that have been sent."""
        self._flying: dict[Future, _Batch] = {}
        self._flying_bytes = 0
        self._arrivals: SimpleQueue[tuple[Future, Any]] = SimpleQueue()
        self._began = time.monotonic()

    def run(self) -> None:
        try:
            self._feed()
            while self._flying:
                self._collect()
                self._feed()
        finally:
            self._cancel(list(self._flying))

    def _feed(self) -> None:
        if self._cluster.stopped:
            raise Stopped
        self._cluster.workforce.check()
        uncut = [k for k, (_, u) in enumerate(self._requests) if self._cut[k] < len(u)]
        # Slow solves go first, and the quick ones fill the gaps that they leave.
        for index in sorted(uncut, key=lambda k: -self._requests[k][0]):
            self._send(list(self._batches(index)))

    def _batches(self, index: int) -> Iterator[_Batch]:
        """As much of a request as should be out now, in rounds of one batch for each thread."""
        level, u = self._requests[index]
        if self._job is not solve:
            self._cut[index] = len(u)
            yield _Batch(index, 0, u)
            return
        pace = self._cluster.paces[level]
        slots = max(1, self._cluster.workforce.slots(self._cluster.levels[level].resources))
        room = max(FLYING_TASKS, 4 * slots) - len(self._flying)
        if not pace.settled:
            # Few tasks until the pace is known, but more as time passes: their overhead then
            # matters less, and an adaptive cluster grows only if it sees a backlog.
            trials = slots + TRIAL_TASKS_PER_SECOND * (time.monotonic() - self._began)
            room = min(room, int(trials) - sum(b.request == index for b in self._flying.values()))
        spare_bytes = FLYING_BYTES - self._flying_bytes
        while (left := len(u) - self._cut[index]) and room > 0 and spare_bytes > 0:
            threads, size = pace.round(left, slots)
            size = min(size, max(1, BATCH_BYTES // u[0].nbytes))
            rows = min(left, size * min(threads, room))
            for part in np.array_split(u[self._cut[index] :][:rows], min(threads, room, rows)):
                yield _Batch(index, self._cut[index], part)
                self._cut[index] += len(part)
                room, spare_bytes = room - 1, spare_bytes - part.nbytes

    def _send(self, batches: list[_Batch]) -> None:
        """Submit batches of one request, with as few messages as their size allows."""
        if not batches:
            return
        cluster, level = self._cluster, self._requests[batches[0].request][0]
        task = Task(self._job, level, cluster.model, cluster.guarded)
        at_once = max(1, MESSAGE_BYTES // max(batch.u.nbytes for batch in batches))
        for start in range(0, len(batches), at_once):
            part = batches[start : start + at_once]
            futures = cluster.client.map(
                task,
                [batch.u for batch in part],
                key=f"level_{level}",  # The dashboard shows this name.
                resources=cluster.levels[level].resources,  # type: ignore[arg-type]
                pure=False,
                # Otherwise Dask mixes calls that come close together, and a slow level starts last.
                fifo_timeout="0ms",
            )
            for future, batch in zip(futures, part, strict=True):
                self._flying[future] = replace(batch, guarded=task.guarded)
                self._flying_bytes += batch.u.nbytes
            cluster.workforce.loop.add_callback(self._fetch_all, futures)

    def _fetch_all(self, futures: list[Future]) -> None:
        for future in futures:
            self._cluster.workforce.loop.add_callback(self._fetch, future)

    async def _fetch(self, future: Future) -> None:
        """Runs in the client's thread, so that one lost value holds up no other."""
        try:
            self._arrivals.put((future, await future))
        except BaseException as error:
            self._arrivals.put((future, error))

    def _collect(self) -> None:
        try:
            self._receive(*self._arrivals.get(timeout=TICK_SECONDS))
        except Empty:
            levels = {self._requests[batch.request][0] for batch in self._flying.values()}
            self._cluster.workforce.explain_wait(
                {level: self._cluster.levels[level].resources for level in levels}
            )
        while not self._arrivals.empty():
            self._receive(*self._arrivals.get())

    def _receive(self, future: Future, reply: Any) -> None:
        if future not in self._flying:
            return
        batch = self._land(future)
        # While a future is held, Dask solves it again if its worker dies. An error's traceback
        # would hold it for long, so it is released by hand.
        future.release()
        if isinstance(reply, Reply):
            solved, level = reply.solved, self._requests[batch.request][0]
            if self._job is solve and reply.typical:
                self._cluster.paces[level].record(solved)
            self._deliver(batch.request, batch.start, solved)
        elif isinstance(reply, KilledWorker):
            self._after_deaths(batch)
        elif isinstance(reply, MlsisError):
            raise reply
        elif isinstance(reply, FutureCancelledError):
            raise self._cluster.workforce.lost(reply.reason or "its tasks were cancelled")
        else:
            self._cluster.workforce.check()
            raise ClusterError(
                f"the cluster could not run a task: {type(reply).__name__}: {reply}\nThe scheduler "
                "and the workers need the same versions of Python and mlsis-dask as this process."
            ) from reply

    def _after_deaths(self, batch: _Batch) -> None:
        """Dask has given up on a batch because workers died with it. It may be innocent."""
        self._cluster.guarded = True
        if not batch.guarded:
            exposed = [future for future, other in self._flying.items() if not other.guarded]
            again = [batch, *self._cancel(exposed)]
            for index in range(len(self._requests)):
                self._send([other for other in again if other.request == index])
        elif len(batch.u) > 1 and self._job is solve:
            half = len(batch.u) // 2
            second = replace(batch, start=batch.start + half, u=batch.u[half:])
            self._send([replace(batch, u=batch.u[:half]), second])
        elif batch.deaths + 1 < DEATHS_ALONE:
            self._send([replace(batch, deaths=batch.deaths + 1)])
        else:
            message = "its worker died each time it was tried, perhaps out of memory or wall time"
            nothing = Solved(np.full(len(batch.u), np.nan), {0: message}, 0.0)
            self._deliver(batch.request, batch.start, nothing)

    def _land(self, future: Future) -> _Batch:
        batch = self._flying.pop(future)
        self._flying_bytes -= batch.u.nbytes
        return batch

    def _cancel(self, futures: list[Future]) -> list[_Batch]:
        if futures and self._cluster.client.status == "running":
            with suppress(ClosedClientError):
                self._cluster.client.cancel(futures)
        return [self._land(future) for future in futures]
