"""Solving on a Dask cluster: each wave is cut into few futures that keep every thread busy."""

import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from distributed import Client, Future, KilledWorker

from ..arrays import Array
from ..definition.outputs import Solved
from ..definition.problem import Problem, without_limits
from ..errors import ClusterError, MlsisError
from ..estimators.interface import Request
from ..usercode.shipping import PackedProblem, pack
from .dask_internals import (
    ClosedClientError,
    FutureCancelledError,
    remove_worker_plugin,
    start_in_client,
)
from .monitor import WorkerMonitor
from .solving import BatchFunction, BatchSizer, Deliver, solve
from .tasks import ProblemPlugin, Reply, Task
from .worker_health import WorkerHealth

SMALL_MODEL_BYTES = 8_000
"""Up to this size a model travels with each task, which spares a call to every worker."""
BATCH_BYTES, MESSAGE_BYTES = 2**22, 2**23
"""Dask warns of a message above 10 MB."""
PENDING_TASKS, PENDING_BYTES = 5_000, 2**27
"""The scheduler holds each unfinished task with its points, so these bound its memory."""
TRIAL_TASKS_PER_SECOND = 20
"""While no solve has been timed, tasks are added at a twentieth of the scheduler's top rate."""
TICK_SECONDS = 0.5
"""How soon a waiting wave notices a lost scheduler, missing workers or the end of the estimate."""
TRIES_OF_ONE_POINT = 3
"""Workers also die for reasons of their own, so one death does not make a solve fail."""


class Stopped(Exception):
    """Another run on this executor has ended the estimate."""


@contextmanager
def on_cluster(client: Client, problem: Problem) -> Iterator["OnCluster"]:
    # Workers in this process share the object that was packed, for as long as it lives.
    problem = without_limits(problem)
    packed, resources = pack(problem), any(level.resources for level in problem.levels)
    monitor = WorkerMonitor(client, resources=resources)
    plugin = f"mlsis-model-{uuid.uuid4().hex}" if len(packed.data) > SMALL_MODEL_BYTES else ""
    executor = OnCluster(client, problem, plugin or packed, monitor)
    try:
        if plugin:
            # A worker that dies meanwhile is an error here, but the scheduler keeps the plugin.
            with suppress(OSError):
                client.register_plugin(ProblemPlugin(packed), name=plugin)
        yield executor
    finally:
        executor.stop()
        monitor.close()
        if plugin:
            with suppress(Exception):
                monitor.check()
                # A worker that is stuck in a solve must not hold up the result for long.
                remove_worker_plugin(client, plugin, seconds=5)


class OnCluster:
    """Runs waves as futures. Several threads may each have a wave out at the same time."""

    def __init__(
        self, client: Client, problem: Problem, model: PackedProblem | str, monitor: WorkerMonitor
    ) -> None:
        self.client = client
        self.levels = problem.levels
        self.model = model
        self.monitor = monitor
        self.sizers = [BatchSizer(level.vectorized) for level in problem.levels]
        self.health = WorkerHealth()
        self.isolated = False
        """Whether workers solve in a child process, as they do once the model may have crashed."""
        self.stopped = False

    def run(
        self, requests: Sequence[Request], deliver: Deliver, function: BatchFunction = solve
    ) -> None:
        try:
            _Wave(self, requests, deliver, function).run()
        except ClosedClientError as error:
            raise self.monitor.lost(error) from None

    def slots(self, level: int) -> int:
        return self.monitor.slots(self.levels[level].resources)

    def stop(self) -> None:
        self.stopped = True


@dataclass(frozen=True)
class _Batch:
    request: int
    start: int
    u: Array
    isolated: bool = False
    deaths: int = 0
    control: str | None = None
    """The worker that this batch tests. Its values are not part of the request."""


class _Wave:
    """Submits the batches of one wave, and delivers each as it arrives."""

    def __init__(
        self,
        cluster: OnCluster,
        requests: Sequence[Request],
        deliver: Deliver,
        function: BatchFunction,
    ) -> None:
        self._cluster = cluster
        self._requests = requests
        self._deliver = deliver
        self._function = function
        self._sent = [0] * len(requests)
        """Rows of each request that have been sent."""
        self._pending: dict[Future, _Batch] = {}
        self._pending_bytes = 0
        self._arrivals: SimpleQueue[tuple[Future, Any]] = SimpleQueue()
        self._began = time.monotonic()

    def run(self) -> None:
        try:
            self._submit_more()
            while self._pending:
                self._collect()
                self._submit_more()
        finally:
            self._cancel(list(self._pending))

    def _submit_more(self) -> None:
        if self._cluster.stopped:
            raise Stopped
        self._cluster.monitor.check()
        unsent = [k for k, (_, u) in enumerate(self._requests) if self._sent[k] < len(u)]
        # The finer levels go first, so that no slow solve starts when the rest are done.
        for index in sorted(unsent, key=lambda k: -self._requests[k][0]):
            self._send(list(self._batches(index)))

    def _batches(self, index: int) -> Iterator[_Batch]:
        """As much of a request as should be out now, in rounds of one batch for each thread."""
        level, u = self._requests[index]
        if self._function is not solve:
            self._sent[index] = len(u)
            yield _Batch(index, 0, u)
            return
        sizer = self._cluster.sizers[level]
        slots = max(1, self._cluster.slots(level))
        # On a very large cluster, each thread must still have its next batches waiting.
        room = max(PENDING_TASKS, 4 * slots) - len(self._pending)
        if not sizer.settled:
            # Until a solve's time is known, few tasks go out. More follow as time passes, since
            # their overhead then matters less, and an adaptive cluster grows only on a backlog.
            trials = slots + TRIAL_TASKS_PER_SECOND * (time.monotonic() - self._began)
            room = min(room, int(trials) - sum(b.request == index for b in self._pending.values()))
        spare_bytes = PENDING_BYTES - self._pending_bytes
        while (left := len(u) - self._sent[index]) and room > 0 and spare_bytes > 0:
            threads, size = sizer.round(left, slots)
            size = min(size, max(1, BATCH_BYTES // u[0].nbytes))
            rows = min(left, size * min(threads, room))
            for part in np.array_split(u[self._sent[index] :][:rows], min(threads, room, rows)):
                yield _Batch(index, self._sent[index], part)
                self._sent[index] += len(part)
                room, spare_bytes = room - 1, spare_bytes - part.nbytes

    def _send(self, batches: list[_Batch]) -> None:
        """Submit batches of one request, with as few messages as their size allows."""
        if not batches:
            return
        cluster, level = self._cluster, self._requests[batches[0].request][0]
        task = Task(self._function, level, cluster.model, cluster.isolated)
        where: dict[str, Any] = {}
        if worker := batches[0].control:
            # Bound to one worker, the task would wait for ever if that worker left.
            where = {"workers": [worker], "allow_other_workers": True, "priority": 1}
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
                **where,
            )
            for future, batch in zip(futures, part, strict=True):
                self._pending[future] = replace(batch, isolated=task.isolated)
                self._pending_bytes += batch.u.nbytes
                start_in_client(cluster.client, self._fetch, future)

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
            levels = {self._requests[batch.request][0] for batch in self._pending.values()}
            self._cluster.monitor.explain_wait(
                {level: self._cluster.levels[level].resources for level in levels}
            )
        while not self._arrivals.empty():
            self._receive(*self._arrivals.get())

    def _receive(self, future: Future, reply: Any) -> None:
        if future not in self._pending:
            return
        batch = self._forget(future)
        # While a future is held, Dask solves it again if its worker dies. An error's traceback
        # would hold it for long, so it is released by hand.
        future.release()
        if isinstance(reply, Reply):
            self._take(batch, reply)
        elif isinstance(reply, KilledWorker):
            self._after_deaths(batch)
        elif isinstance(reply, MlsisError):
            raise reply
        elif isinstance(reply, FutureCancelledError):
            raise self._cluster.monitor.lost(reply.reason or "its tasks were cancelled")
        else:
            self._cluster.monitor.check()
            raise ClusterError(
                f"the cluster could not run a task: {type(reply).__name__}: {reply}\nThe scheduler "
                "and the workers need the same versions of Python and mlsis-dask as this process."
            ) from reply

    def _take(self, batch: _Batch, reply: Reply) -> None:
        level, health = self._requests[batch.request][0], self._cluster.health
        if batch.control:
            if reply.worker == batch.control:
                health.judge(reply.worker, level, batch.u, reply.solved)
            return
        if self._function is solve:
            if reply.typical:
                self._cluster.sizers[level].record(reply.solved)
            health.record(reply.worker, level, batch.u, reply.solved)
            for worker, u in health.controls(level):
                self._send([_Batch(batch.request, 0, u, control=worker)])
        self._deliver(batch.request, batch.start, reply.solved)

    def _after_deaths(self, batch: _Batch) -> None:
        """Send again a batch that Dask gave up because workers died while they had it.

        Another task may have been the cause. So the batch is first isolated in a child process,
        then halved, and only a single point that keeps losing its worker counts as failed.
        """
        self._cluster.isolated = True
        if batch.control:
            return
        if not batch.isolated:
            unprotected = [future for future, other in self._pending.items() if not other.isolated]
            again = [batch, *(other for other in self._cancel(unprotected) if not other.control)]
            for index in range(len(self._requests)):
                self._send([other for other in again if other.request == index])
        elif len(batch.u) > 1 and self._function is solve:
            half = len(batch.u) // 2
            second = replace(batch, start=batch.start + half, u=batch.u[half:])
            self._send([replace(batch, u=batch.u[:half]), second])
        elif batch.deaths + 1 < TRIES_OF_ONE_POINT:
            self._send([replace(batch, deaths=batch.deaths + 1)])
        else:
            message = "its worker died each time it was tried, perhaps out of memory or wall time"
            nothing = Solved(np.empty((len(batch.u), 0)), {0: message})
            self._deliver(batch.request, batch.start, nothing)

    def _forget(self, future: Future) -> _Batch:
        batch = self._pending.pop(future)
        self._pending_bytes -= batch.u.nbytes
        return batch

    def _cancel(self, futures: list[Future]) -> list[_Batch]:
        if futures and self._cluster.client.status == "running":
            with suppress(ClosedClientError):
                self._cluster.client.cancel(futures)
        return [self._forget(future) for future in futures]
