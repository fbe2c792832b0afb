"""Keeps as many worker jobs in a batch queue as the scheduler has work for.

Dask's adaptive scaling knows a job only through its workers. It waits for ever for a job that
died before they connected, and does not see why one waits. So this asks the queue as well.
"""

import logging
import math
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path

from distributed import Client

from ..execution.dask_internals import scheduler_load
from .batch_systems import BatchSystem
from .submissions import Submission, Submissions

logger = logging.getLogger("mlsis_dask")

# One failure may be a bad node. Three in a row point to the cluster file.
_TRIES = 3
_SECONDS_BETWEEN_REMINDERS = 60


@dataclass(frozen=True)
class JobScaling:
    processes: int
    """Workers in a job."""
    fewest_jobs: int
    most_jobs: int
    interval: float
    wait_count: int
    """Intervals with too many jobs before some are given back."""
    target_duration: float
    lifetime: float
    """Seconds before the first of a job's workers may retire."""
    lost_after: float
    """Seconds that a job may go without workers, as when one restarts after a crash."""


@dataclass
class _Job:
    name: str
    """The name of its workers."""
    submission: Submission
    submitted: float = field(default_factory=time.monotonic)
    seen: float | None = None
    """When it last had a worker."""
    stalled_since: float = math.inf
    """Since when it has been solving without any solve finishing on any worker."""
    workers: list[str] = field(default_factory=list)
    busy: bool = False


class JobScaler(threading.Thread):
    """Submits, replaces and cancels the jobs. If none can be had, it sets `failure` and closes
    the client, which ends the run."""

    def __init__(
        self,
        client: Client,
        system: BatchSystem,
        script_for: Callable[[str, str], str],
        scaling: JobScaling,
        logs: Path,
    ) -> None:
        super().__init__(name="mlsis-jobs")
        self.failure = ""
        self._client, self._system, self._script_for = client, system, script_for
        self._scaling, self._logs = scaling, logs
        self._jobs: list[_Job] = []
        self._submissions = Submissions(system)
        self._names = (f"mlsis-{index}" for index in count())
        self._closing = threading.Event()
        self._ever_submitted = False
        self._failed_rounds = 0
        """Rounds of jobs that gave no worker, since the last job that did."""
        self._finished = self._stalled_jobs = self._surplus_rounds = 0
        self._next_listing = self._next_submission = self._next_reminder = 0.0
        self._reported = (0, 0, "")

    def close(self) -> None:
        """Cancel every job, and wait for the queue to let go of them."""
        self._closing.set()
        if self.ident is not None:
            self.join()

    def run(self) -> None:
        try:
            while not self.failure:
                wanted = self._observe()
                self._drop_ended()
                self._scale(wanted)
                self._report()
                if self._closing.wait(0 if self.failure else self._scaling.interval):
                    break
        except Exception as error:
            self.failure = f"the {self._system.title} jobs could not be managed: {error!r}"
        finally:
            self._submissions.close()
        if self.failure and not self._closing.is_set():
            self._client.close()

    def _observe(self) -> int:
        """Match workers to jobs, and say how many jobs are wanted."""
        scaling = self._scaling
        load = scheduler_load(self._client, scaling.target_duration)
        by_job: dict[str, dict[str, bool]] = {}
        for address, (name, busy) in load.workers.items():
            # The workers of the job mlsis-3 are mlsis-3-0, mlsis-3-1 and so on.
            by_job.setdefault("-".join(name.split("-")[:2]), {})[address] = busy
        if load.finished_tasks != self._finished:
            self._finished, self._stalled_jobs = load.finished_tasks, 0
            for job in self._jobs:
                job.stalled_since = math.inf
        for job in self._jobs:
            workers = by_job.get(job.name, {})
            job.workers, job.busy = list(workers), any(workers.values())
            if job.busy:
                job.stalled_since = min(job.stalled_since, time.monotonic())
            if workers:
                if job.seen is None:
                    self._failed_rounds = 0
                job.seen, job.submission.missed = time.monotonic(), 0
        if load.workers_needed is None:
            # Submit nothing before the first task, since the run may yet be refused.
            return 0
        needed = math.ceil(load.workers_needed / scaling.processes)
        return min(max(needed, scaling.fewest_jobs), scaling.most_jobs)

    def _drop_ended(self) -> None:
        now, title = time.monotonic(), self._system.title
        workerless = [job for job in self._jobs if not job.workers]
        if workerless and now >= self._next_listing:
            # To spare the queue's server, the pause grows with the wait, up to half a minute.
            age = min(now - (job.seen or job.submitted) for job in workerless)
            self._next_listing = now + min(30, max(2 * self._scaling.interval, age / 4))
            self._submissions.refresh([job.submission for job in workerless])
        ended = [
            job
            for job in workerless
            if job.seen and (job.submission.missed or now - job.seen > self._scaling.lost_after)
        ]
        for job in ended:
            number = job.submission.number or job.submission.tag
            logger.info("%s job %s has ended; its solves go to other workers", title, number)
            # Start-up takes some of a job's life, so most of the lifetime counts as all of it.
            worked = (job.seen or 0) - job.stalled_since
            self._stalled_jobs += worked > 0.8 * self._scaling.lifetime
        if self._stalled_jobs >= _TRIES:
            self.failure = (
                f"{self._stalled_jobs} {title} jobs used up their time while no solve finished. "
                "A solve takes longer than a job lives, or hangs: raise walltime."
            )
        unstarted = [
            job
            for job in workerless
            if job.seen is None and (job.submission.gone or job.submission.broken)
        ]
        messages = [self._why_not_started(job.submission) for job in unstarted]
        self._cancel(ended + unstarted)
        if unknown := [m for m, j in zip(messages, unstarted, strict=True) if not j.submission.id]:
            # Trying again could fill the queue with jobs that cannot be cancelled.
            self.failure = unknown[0]
        elif unstarted:
            self._retry_or_fail(messages[0], unstarted[0].submission.number)

    def _why_not_started(self, job: Submission) -> str:
        title = self._system.title
        if not job.id:
            return (
                f"{title} took a worker job, but neither its reply nor its list of jobs shows "
                f"which. Check the site's {self._system.job_class.submit_command} and the logs in "
                f"{self._logs}. The reply was: {job.reply or 'empty'}"
            )
        if job.broken:
            error = self._system.error_of(job.number).rstrip(".") or "it gave no reason"
            return f"{title} put job {job.number} into an error state: {error}."
        return f"{title} job {job.number} ended before a worker connected."

    def _retry_or_fail(self, message: str, number: str = "") -> None:
        self._failed_rounds += 1
        if self._jobs or (self._ever_submitted and self._failed_rounds < _TRIES):
            logger.warning("%s Trying again.", message)
            # By default the pause grows from 4 s to about 4 min, which outlasts a server's restart.
            pause = self._scaling.interval * 4 ** min(self._failed_rounds, 4)
            self._next_submission = time.monotonic() + pause
        else:
            self.failure = message + (self._log_of(number) if number else "")

    def _log_of(self, number: str) -> str:
        lines = []
        for path in sorted(self._logs.glob(f"*{number}*")):
            if number in re.findall(r"\d+", path.name):
                lines += path.read_text(errors="replace").splitlines()[-12:]
        return (
            f" That was try {self._failed_rounds}. Check python, job-script-prologue and "
            f"interface in the cluster file, and the logs in {self._logs}"
            + "".join(f"\n  {line}" for line in lines)
        )

    def _scale(self, wanted: int) -> None:
        surplus = len(self._jobs) - wanted
        self._surplus_rounds = self._surplus_rounds + 1 if surplus > 0 else 0
        if self._surplus_rounds >= self._scaling.wait_count:
            self._surplus_rounds = 0
            idle = [job for job in reversed(self._jobs) if not job.busy]
            spare = sorted(idle, key=lambda job: bool(job.workers))[:surplus]
            if addresses := [address for job in spare for address in job.workers]:
                self._client.retire_workers(addresses)
            self._cancel(spare)
        while (
            len(self._jobs) < wanted
            and time.monotonic() >= self._next_submission
            and not (self.failure or self._closing.is_set())
        ):
            self._submit()

    def _submit(self) -> None:
        name = next(self._names)
        submission = self._submissions.submit(partial(self._script_for, name))
        if submission.refused:
            said = submission.reply.rstrip(".") or "it gave no reason"
            self._retry_or_fail(f"{self._system.title} refused a worker job: {said}.")
        else:
            self._jobs.append(_Job(name, submission))
            self._ever_submitted = True

    def _report(self) -> None:
        waiting = [job for job in self._jobs if job.seen is None]
        working = sum(bool(job.workers) for job in self._jobs)
        reasons = ", ".join(sorted({job.submission.reason for job in waiting} - {""}))
        state, now = (len(waiting), working, reasons), time.monotonic()
        if state == self._reported and not (waiting and now >= self._next_reminder):
            return
        self._reported, self._next_reminder = state, now + _SECONDS_BETWEEN_REMINDERS
        if not self._jobs:
            return
        line = f"{self._system.title} jobs: {working} running"
        if waiting:
            minutes = (now - waiting[0].submitted) // 60
            line += f", {len(waiting)} starting or waiting in the queue"
            if minutes > 0:
                line += f" for {minutes:.0f} min"
            if reasons:
                line += f" ({reasons})"
        logger.info("%s", line)

    def _cancel(self, jobs: list[_Job]) -> None:
        self._submissions.cancel([job.submission for job in jobs])
        self._jobs = [job for job in self._jobs if job not in jobs]
