"""What differs between batch systems, beyond the job scripts that dask-jobqueue writes."""

import getpass
import re
import subprocess
from collections.abc import Collection
from dataclasses import dataclass

_SECONDS_PER_COMMAND = 60


@dataclass(frozen=True)
class System:
    name: str
    """Its section under ``jobqueue``, and its module in dask-jobqueue."""
    title: str
    list_command: tuple[str, ...]
    """Prints a line for each of the user's jobs, which starts with the job's number."""
    clock_units: tuple[tuple[int, ...], ...]
    """Seconds in each part of a wall time, for one part, for two and for three."""

    def seconds(self, walltime: str) -> int:
        """A wall time as this system reads it. ValueError if it would not."""
        days, dash, clock = walltime.rpartition("-")
        if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", walltime) or (dash and self.name != "slurm"):
            raise ValueError(walltime)
        parts = [int(part) for part in clock.split(":")]
        units = (3600, 60, 1)[: len(parts)] if dash else self.clock_units[len(parts) - 1]
        return int(days or 0) * 86400 + sum(n * s for n, s in zip(parts, units, strict=True))

    def listed(self) -> dict[str, str] | None:
        """The user's jobs by number, with why each waits if the system says. None if it is down."""
        listing = call([part.format(user=getpass.getuser()) for part in self.list_command])
        # LSF takes an empty list for an error.
        if listing is None or (listing.returncode and "No unfinished job" not in listing.stderr):
            return None
        jobs = re.findall(r"^ *(\d+)\S*(?: +waits for (?!None)(.*))?", listing.stdout, re.MULTILINE)
        return dict(jobs)


SYSTEMS = {
    system.name: system
    for system in [
        System(
            "slurm",
            "Slurm",
            ("squeue", "--me", "--all", "--noheader", "--format=%i waits for %r"),
            ((60,), (60, 1), (3600, 60, 1)),
        ),
        System("pbs", "PBS", ("qstat", "-u", "{user}"), ((1,), (60, 1), (3600, 60, 1))),
        System("lsf", "LSF", ("bjobs", "-w"), ((60,), (3600, 60), ())),
        System("sge", "SGE", ("qstat", "-u", "{user}"), ((1,), (), (3600, 60, 1))),
    ]
}


def call(command: Collection[str]) -> subprocess.CompletedProcess[str] | None:
    """Run one of the batch system's commands. None if it is missing or does not answer."""
    try:
        return subprocess.run(
            list(command),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS_PER_COMMAND,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
