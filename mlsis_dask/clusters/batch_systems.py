"""What differs between batch systems, beyond the job scripts that dask-jobqueue writes.

To add a system that dask-jobqueue knows, derive a class from `BatchSystem`, add it to `SYSTEMS`,
and put an example file in cluster/. No other module depends on the system.
"""

import getpass
import os
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import dask

# A busy server takes tens of seconds to answer, and longer to accept a job than to list one.
_SECONDS_PER_COMMAND = 60
_SECONDS_TO_SUBMIT = 120

Reply = subprocess.CompletedProcess[str]


@dataclass(frozen=True)
class ListedJob:
    """One line of a queue's listing."""

    line: str
    ended: bool = False
    broken: bool = False
    """Whether the job is in an error state, from which it will never start."""
    reason: str = ""
    """Why the job waits, if the system says."""


class BatchSystem:
    """A batch system's commands and notations.

    An argument `cluster` names the cluster or server that holds a job, and is "" for the default.
    """

    name: str
    """Its section under ``jobqueue``, and its module in dask-jobqueue."""
    title: str
    accepted: str
    """The pattern of its reply to a submission. The group `id` begins with the job's number."""
    clock_units: tuple[tuple[int, ...], ...]
    """Seconds in each part of a wall time, for one part, for two and for three."""
    two_hours = "02:00:00"
    unset_variables: tuple[str, ...] = ()
    """Prefixes of the environment variables that would hide jobs from its commands."""

    @property
    def job_class(self) -> Any:
        return getattr(import_module(f"dask_jobqueue.{self.name}"), f"{self.name.upper()}Job")

    def setting(self, key: str) -> Any:
        return dask.config.get(f"jobqueue.{self.name}.{key}")

    def seconds(self, walltime: str) -> int:
        """A wall time as this system reads it. Raises ValueError if the system would refuse it."""
        if not re.fullmatch(r"\d+(:\d+){0,2}", walltime):
            raise ValueError(walltime)
        parts = walltime.split(":")
        return sum(int(n) * s for n, s in zip(parts, self.clock_units[len(parts) - 1], strict=True))

    def job_options(self, tag: str) -> dict[str, Any]:
        """Arguments for dask-jobqueue's job, which must make `tag` show in the job's listing."""
        # The tag comes first because qstat shows only ten characters of a name.
        return {"job_name": f"{tag}-{self.setting('name')}"}

    def submit(self, script: Path) -> Reply:
        return self.call([self.job_class.submit_command, str(script)], _SECONDS_TO_SUBMIT)

    def clusters(self, script: str, reply: str) -> set[str]:
        """The clusters other than the default to which a submission may have gone."""
        return set()

    def list_command(self, cluster: str) -> list[str]:
        """Prints a line for each of the user's jobs, which starts with the job's number."""
        raise NotImplementedError

    def read_line(self, line: str) -> ListedJob:
        raise NotImplementedError

    def listed(self, cluster: str = "") -> dict[str, ListedJob] | None:
        """The user's jobs by number, or None if the queue does not answer."""
        reply = self.call(self.list_command(cluster))
        # LSF takes an empty list for an error.
        if reply.returncode and "No unfinished job" not in reply.stderr + reply.stdout:
            return None
        lines = re.finditer(r"(?m)^ *(\d+).*", reply.stdout)
        return {line[1]: self.read_line(line[0]) for line in lines}

    def error_of(self, number: str) -> str:
        """Why a broken job cannot start."""
        return ""

    def cancel(self, ids: Sequence[str], cluster: str) -> None:
        self.call([self.job_class.cancel_command, *ids])

    def call(
        self, command: list[str], timeout: float = _SECONDS_PER_COMMAND, stdin: str = ""
    ) -> Reply:
        """Run a command. One that is missing or does not answer gives a failed reply."""
        try:
            return subprocess.run(
                command,
                input=stdin,
                env={k: v for k, v in os.environ.items() if not k.startswith(self.unset_variables)},
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=timeout,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            return subprocess.CompletedProcess(command, 1, "", str(error))


class Slurm(BatchSystem):
    name, title = "slurm", "Slurm"
    accepted = r"Submitted batch job (?P<id>\d+)(?: on cluster (?P<cluster>[\w-]+))?"
    clock_units = ((60,), (60, 1), (3600, 60, 1))
    unset_variables = ("SQUEUE_", "SCANCEL_")
    # The short codes of the states that a job never leaves.
    _ENDED = ("BF", "CA", "CD", "DL", "F", "NF", "OOM", "PR", "TO")

    def seconds(self, walltime: str) -> int:
        if days := re.fullmatch(r"(\d+)-(.+)", walltime):
            # After days, the clock starts with hours however many parts it has.
            return int(days[1]) * 86400 + super().seconds(days[2] + ":0" * (2 - days[2].count(":")))
        return super().seconds(walltime)

    def job_options(self, tag: str) -> dict[str, Any]:
        # The listing shows the path of the job's script, which holds the tag already.
        return {}

    def clusters(self, script: str, reply: str) -> set[str]:
        # The second form is that of --parsable, which a site's wrapper may add.
        names = re.findall(r"(?:\d on cluster |\d;)([\w-]+)", reply)
        names += re.findall(r"(?m)^#SBATCH\b.*\s(?:-M\s*|--clusters?[=\s]+)['\"]?([\w,-]+)", script)
        names += [os.environ.get(name, "") for name in ("SBATCH_CLUSTERS", "SLURM_CLUSTERS")]
        # A number on "all" clusters would name several jobs.
        return set(",".join(names).split(",")) - {"", "all"}

    def list_command(self, cluster: str) -> list[str]:
        options = ["--me", "--all", "--states=all", "--noheader", "--format=%i|%t|%r|%o"]
        return ["squeue", *options, *self._on(cluster)]

    def read_line(self, line: str) -> ListedJob:
        _, state, reason, *_ = [*line.split("|"), "", ""]
        return ListedJob(line, state in self._ENDED, reason="" if reason == "None" else reason)

    def cancel(self, ids: Sequence[str], cluster: str) -> None:
        self.call(["scancel", *self._on(cluster), *ids])

    def _on(self, cluster: str) -> list[str]:
        return [f"--clusters={cluster}"] if cluster else []


class PBS(BatchSystem):
    name, title = "pbs", "PBS"
    accepted = r"(?m)^\s*(?P<id>\d+\.[A-Za-z][\w.-]*)\s*$"
    clock_units = ((1,), (60, 1), (3600, 60, 1))

    def clusters(self, script: str, reply: str) -> set[str]:
        return set(re.findall(r"(?m)^#PBS\s+-q\s*\S*@(\S+)", script))

    def list_command(self, cluster: str) -> list[str]:
        return ["qstat", "-u", getpass.getuser(), *([f"@{cluster}"] if cluster else [])]

    def read_line(self, line: str) -> ListedJob:
        # The state is the last column but one. Torque goes on listing a completed job as C.
        return ListedJob(line, ended=line.split()[-2:-1] in (["C"], ["F"]))

    def cancel(self, ids: Sequence[str], cluster: str) -> None:
        super().cancel([f"{id}@{cluster}" if cluster else id for id in ids], cluster)


class LSF(BatchSystem):
    name, title = "lsf", "LSF"
    accepted = r"Job <(?P<id>\d+)> is submitted"
    clock_units = ((60,), (3600, 60), ())
    two_hours = "02:00"
    unset_variables = ("LSB_BJOBS_FORMAT",)

    def submit(self, script: Path) -> Reply:
        if not self.setting("use-stdin"):
            return super().submit(script)
        return self.call(["bsub"], _SECONDS_TO_SUBMIT, script.read_text("utf-8"))

    def list_command(self, cluster: str) -> list[str]:
        return ["bjobs", "-w"]

    def read_line(self, line: str) -> ListedJob:
        return ListedJob(line, ended=line.split()[2:3] in (["DONE"], ["EXIT"]))


class SGE(BatchSystem):
    name, title = "sge", "SGE"
    accepted = r"Your job (?P<id>\d+) \(.*?\) has been submitted"
    clock_units = ((1,), (), (3600, 60, 1))

    def seconds(self, walltime: str) -> int:
        # A part that is zero may be left empty, as in 2:: for two hours.
        return super().seconds(":".join(part or "0" for part in walltime.split(":")))

    def job_options(self, tag: str) -> dict[str, Any]:
        # By default a queue ignores the script's #! line and runs it with the queue's own shell.
        directives = list(self.setting("job-extra-directives"))
        if not any("-S" in directive.split() for directive in directives):
            shell = re.match(r"(?:#!\s*(?:\S*/env\s+)?)?(\S*)", str(self.setting("shebang")))
            directives.insert(0, f"-S {Path('/bin', (shell and shell[1]) or 'bash')}")
        return super().job_options(tag) | {"job_extra_directives": directives}

    def list_command(self, cluster: str) -> list[str]:
        # Naming the states overrides a filter in the user's file .sge_qstat.
        return ["qstat", "-u", getpass.getuser(), "-s", "prs"]

    def read_line(self, line: str) -> ListedJob:
        # The state is the fifth column, and is Eqw or the like after an error.
        return ListedJob(line, broken="E" in "".join(line.split()[4:5]))

    def error_of(self, number: str) -> str:
        details = self.call(["qstat", "-j", number]).stdout
        return "; ".join(re.findall(r"(?m)^error reason[\s\d]*:\s*(.*\S)", details))


SYSTEMS = {system.name: system for system in (Slurm(), PBS(), LSF(), SGE())}
