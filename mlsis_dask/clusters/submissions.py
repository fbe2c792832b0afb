"""Submits jobs, makes sure of their numbers, and cancels them.

Sites wrap the submit command in scripts that print banners or reword its reply, and a wrong
number would cancel some other job. So each job carries a random tag that shows in the queue's
listing, and the number beside that tag is the job's. The reply counts only where the tag does
not show.
"""

import logging
import re
import secrets
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from .batch_systems import BatchSystem, ListedJob

logger = logging.getLogger("mlsis_dask")

# Most jobs leave within a few seconds, and the user is waiting for the run to end.
_SECONDS_TO_LEAVE = 15
_SECONDS_BETWEEN_CANCELS = 3

Listings = dict[str, dict[str, ListedJob] | None]
"""The user's jobs on each cluster, or None for a cluster that does not answer."""


@dataclass(eq=False)
class Submission:
    tag: str
    reply: str
    refused: bool
    clusters: set[str]
    """Where to look for the job."""
    id: str = ""
    """What the job is cancelled with. It is empty unless it is certain."""
    cluster: str = ""
    listed: ListedJob | None = None
    """Its line in the latest listing."""
    missed: int = 0
    """Listings in a row in which it was absent or had ended."""
    cancelled: bool = False

    @property
    def number(self) -> str:
        return self.id.partition(".")[0]

    @property
    def broken(self) -> bool:
        return bool(self.listed and self.listed.broken)

    @property
    def reason(self) -> str:
        return self.listed.reason if self.listed else ""

    @property
    def gone(self) -> bool:
        """A listing can lag behind a submission, so mere absence must be seen three times."""
        return self.missed >= (1 if self.cancelled or self.listed else 3)


class Submissions:
    """The jobs that one run has handed to a batch system."""

    def __init__(self, system: BatchSystem) -> None:
        self._system = system
        self._all: list[Submission] = []
        self._seen: dict[str, set[str]] = {}
        """The numbers listed so far on each cluster, which no later submission can have."""

    def submit(self, script_for: Callable[[str], str]) -> Submission:
        """Submit the script that `script_for` writes for a tag."""
        # Eight letters fit into qstat's column of names, and cannot be taken for a job's number.
        tag = "".join(secrets.choice("bcdfghjklmnpqrstvwxz") for _ in range(8))
        script = script_for(tag)
        if not self._all:
            self._list({"", *self._system.clusters(script, "")})
        with tempfile.TemporaryDirectory(prefix="mlsis-") as folder:
            path = Path(folder, f"{tag}.sh")
            path.write_text(script, "utf-8")
            done = self._system.submit(path)
        reply = f"{done.stdout.strip()}\n{done.stderr.strip()}".strip()
        clusters = {"", *self._system.clusters(script, reply)}
        job = Submission(tag, reply, bool(done.returncode), clusters)
        self._all.append(job)
        earlier = dict(self._seen)
        listings = self._list(clusters)
        self._read_reply(job, earlier, listings)
        self._update(job, listings)
        # A command that fails, as by a time-out, may have submitted the job all the same.
        job.refused &= not job.id
        return job

    def _read_reply(self, job: Submission, earlier: dict[str, set[str]], now: Listings) -> None:
        """Take the job's number from the reply, if that can mean only one new job."""
        asked = job.clusters - {""} or {""}
        stated = {
            (cluster, match["id"])
            for match in re.finditer(self._system.accepted, job.reply)
            for cluster in ([match["cluster"] or ""] if "cluster" in match.groupdict() else asked)
            if match["id"].partition(".")[0] not in earlier.get(cluster, ())
        }
        if len(stated) != 1 and not job.refused:
            # The reply is not in the system's own words, so the number must be new in the queue.
            stated = {
                (cluster, number)
                for cluster in asked & earlier.keys()
                for number in re.findall(r"\d+", job.reply)
                if number in (now[cluster] or ()) and number not in earlier[cluster]
            }
        if len(stated) == 1:
            job.cluster, job.id = stated.pop()

    def refresh(self, jobs: Sequence[Submission]) -> None:
        """Ask the queue about these jobs."""
        listings = self._list({cluster for job in jobs for cluster in job.clusters})
        for job in jobs:
            self._update(job, listings)

    def _list(self, clusters: set[str]) -> Listings:
        listings = {cluster: self._system.listed(cluster) for cluster in sorted(clusters)}
        for cluster, listed in listings.items():
            if listed is not None:
                self._seen[cluster] = listed.keys() | self._seen.get(cluster, set())
        return listings

    def _update(self, job: Submission, listings: Listings) -> None:
        # A named cluster sorts last and wins, since the default may stand for several.
        for cluster in sorted(job.clusters):
            for number, listed in (listings[cluster] or {}).items():
                if job.tag in listed.line:
                    job.id = job.id if job.number == number else number
                    job.cluster, job.clusters = cluster, {cluster}
        if (listing := listings[job.cluster]) is not None:
            job.listed = listing.get(job.number)
            job.missed = 0 if job.listed and not job.listed.ended else job.missed + 1

    def cancel(self, jobs: Sequence[Submission]) -> None:
        """Cancel those of the jobs whose number is certain."""
        certain = [job for job in jobs if job.id]
        for cluster in {job.cluster for job in certain}:
            # The command fails for a job that has ended, so only a later listing shows success.
            self._system.cancel([job.id for job in certain if job.cluster == cluster], cluster)
        for job in certain:
            job.cancelled = True

    def close(self) -> None:
        """Cancel every job that may be in the queue, and wait until the queue has let it go."""
        self.refresh(self._all)
        deadline, next_cancel, pause = time.monotonic() + _SECONDS_TO_LEAVE, 0.0, 0.05
        while (jobs := [job for job in self._all if not job.gone]) and time.monotonic() < deadline:
            # A busy server may lose a request, so it is repeated.
            if time.monotonic() > next_cancel:
                self.cancel(jobs)
                next_cancel = time.monotonic() + _SECONDS_BETWEEN_CANCELS
            # The pause grows, to spare the server of a queue that is slow to let go.
            time.sleep(pause := min(2 * pause, 2))
            self.refresh(jobs)
        title = self._system.title
        if left := [job.id for job in jobs if job.id]:
            message = "these %s jobs were cancelled, but may not have left the queue yet: %s"
            logger.warning(message, title, " ".join(left))
        if unknown := [job.tag for job in self._all if not (job.id or job.refused)]:
            logger.warning(
                "%s never showed the numbers of the jobs tagged %s, so they were not cancelled. "
                "Look for them in the queue. One that starts finds no scheduler and ends.",
                title,
                ", ".join(unknown),
            )
