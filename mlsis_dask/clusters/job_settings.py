"""Turns a cluster file into the size, the lifetime and the script of each worker job."""

import math
import re
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes, parse_timedelta
from distributed import Security

from ..checks import number, whole
from ..definition.level import largest_needs
from ..errors import InputError
from .batch_systems import BatchSystem
from .cluster_file import read_cluster_file
from .local import (
    SOLVER_SETTINGS,
    WORKER_ENVIRONMENT,
    Needs,
    cores_of,
    describe_workers,
    threads_for,
)
from .scaling import JobScaling
from .tls import protocol_of, sample_security

# Few enough that a first try does not fill a shared queue.
_DEFAULT_JOBS = 4
# No worker can run in less, and a smaller figure usually means that the unit is missing.
_LEAST_MEMORY = "200MB"
_DRIVER_ONLY = (
    "jobqueue.",
    "distributed.adaptive.",
    "distributed.scheduler.",
    "distributed.worker.lifetime.",
    "distributed.worker.resources",
    "distributed.comm.tls.scheduler.",
    "distributed.comm.tls.client.",
)


@dataclass(frozen=True)
class JobSettings:
    """A cluster file's settings, with the choices that follow from them."""

    system: BatchSystem
    scaling: JobScaling
    resources: dict[str, float]
    """Of each worker."""
    logs: Path
    prologue: list[str]
    worker_arguments: list[str]

    @property
    def summary(self) -> str:
        fewest, most = self.scaling.fewest_jobs, self.scaling.most_jobs
        jobs = f"{most} jobs" if most > 1 else f"{most} job"
        if fewest < most:
            jobs = f"{fewest} to {jobs}"
        workers = describe_workers(self.scaling.processes, self.resources)
        return f"{self.system.title}: {jobs} of {workers}; logs in {self.logs}"

    def sample_script(self) -> str:
        security = sample_security()
        address = f"{protocol_of(security)}://SCHEDULER:PORT"
        # dask-jobqueue makes the log folder even for a sample, which must leave nothing behind.
        with ExitStack() as undo:
            for folder in reversed([self.logs, *self.logs.parents]):
                if not folder.exists():
                    folder.mkdir()
                    undo.callback(folder.rmdir)
            return self.script(address, security, "mlsis-0", "TAG")

    def script(self, address: str, security: Security, name: str, tag: str) -> str:
        arguments = ["--protocol", protocol_of(security), *self.worker_arguments]
        # Left alone, a worker listens on every interface, even for a scheduler on loopback.
        if "://127." in address and not self.system.setting("interface"):
            arguments += ["--host", "127.0.0.1"]
        if protocol_of(security) == "tls":
            files = security.get_tls_config_for_role("worker")
            for key in ("ca_file", "cert", "key"):
                if files[key]:
                    arguments += ["--tls-" + key.replace("_", "-"), files[key]]
        return self.system.job_class(
            shlex.quote(address),
            name=name,
            log_directory=str(self.logs),
            processes=self.scaling.processes,
            python=self.system.setting("python") or shlex.quote(sys.executable),
            job_script_prologue=self.prologue,
            # The file's own arguments are shell text, and come last so that they win.
            worker_extra_args=[
                *map(shlex.quote, arguments),
                *self.system.setting("worker-extra-args"),
            ],
            **self.system.job_options(tag),
        ).job_script()


@contextmanager
def configured(path: Path, needs: Needs) -> Iterator[JobSettings]:
    system, stated = read_cluster_file(path)
    # Workers idle after each wave, and a new job may wait long, so idle jobs stay for a minute.
    settings = SOLVER_SETTINGS | {"distributed.adaptive.wait-count": 60} | stated
    with dask.config.set(settings):
        try:
            jobs = _job_settings(system, settings, needs)
            # dask-jobqueue checks the other values as it writes a script, with many kinds of error.
            jobs.sample_script()
        except (ValueError, TypeError, OverflowError, RuntimeError, OSError) as error:
            raise InputError(f"{path}: {error}") from None
        yield jobs


def _job_settings(system: BatchSystem, settings: dict[str, Any], needs: Needs) -> JobSettings:
    section = f"jobqueue.{system.name}"
    get = system.setting
    if get("cores") is None or get("memory") is None:
        raise InputError(f"{section} needs cores and memory, such as `cores: 8` and `memory: 16GB`")
    cores = whole(f"{section}.cores", get("cores"))
    resources = largest_needs(needs)
    stated = get("processes")
    processes = max(1, cores // cores_of(resources)) if stated is None else stated
    processes = whole(f"{section}.processes", processes, high=cores)
    if _parsed(f"{section}.memory", parse_bytes, "16GB") / processes < parse_bytes(_LEAST_MEMORY):
        raise InputError(
            f"{section}.memory is {get('memory')}, less than {_LEAST_MEMORY} for each of a job's "
            "workers. Give it with a unit, such as 16GB."
        )
    _seconds(f"{section}.death-timeout")
    logs = Path(str(get("log-directory") or "mlsis-logs")).expanduser()
    # dask-jobqueue writes these into the script as they are.
    for key, word in [("log-directory", logs), *((k, get(k)) for k in ("name", "interface"))]:
        if re.search(r"[\s'\"\\$;]", str(word)):
            raise InputError(
                f"{section}.{key} is {str(word)!r}: a job script cannot hold spaces, quotes, "
                "backslashes, $ or ; there"
            )
    threads = threads_for(needs) if stated is None else cores // processes
    resources = _resources(resources, cores // processes)
    exports = WORKER_ENVIRONMENT | {
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
        for key, value in settings.items()
        if not key.startswith(_DRIVER_ONLY)
    }
    offered = ",".join(f"{name}={amount:g}" for name, amount in resources.items())
    lifetime, stagger = _lifetime(system)
    return JobSettings(
        system,
        _scaling(processes, lifetime - stagger),
        resources,
        logs,
        prologue=[
            *(f"export {name}={shlex.quote(value)}" for name, value in exports.items()),
            *get("job-script-prologue"),
        ],
        worker_arguments=[
            # A worker's own web server asks for no credentials, so it stays on loopback.
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
            *(["--nthreads", str(threads)] if threads != cores // processes else []),
            *("--lifetime", f"{lifetime:.10g}s", "--lifetime-stagger", f"{stagger:.10g}s"),
            *(["--resources", offered] if offered else []),
        ],
    )


def _parsed(key: str, parse: Callable[[Any], float], example: str) -> float:
    value = dask.config.get(key)
    try:
        return float(parse(value))
    except (ValueError, KeyError, TypeError, IndexError, OverflowError):
        raise InputError(f"{key} is {value!r}. Write it like {example}.") from None


def _seconds(key: str) -> float:
    return _parsed(key, parse_timedelta, "30s, 10m or 2h")


def _resources(needed: dict[str, float], cores: int) -> dict[str, float]:
    """What each worker offers: what the file states, and otherwise what the levels need."""
    stated = dask.config.get("distributed.worker.resources")
    offered = needed | ({"cores": cores} if "cores" in needed else {})
    for name, amount in stated.items():
        offered[str(name)] = number(f"distributed.worker.resources.{name}", amount, above=0)
    for name, amount in offered.items():
        if not re.fullmatch(r"[^\s,=]+", name):
            raise InputError(f"a worker cannot offer {name!r}: name it without spaces, commas or =")
        if amount < needed.get(name, 0):
            raise InputError(
                f"a level needs {name} = {needed[name]:g} for one solve, but each worker would "
                f"have {amount:g}. Raise "
                + (f"distributed.worker.resources.{name}." if name in stated else "cores.")
            )
    return offered


def _scaling(processes: int, lifetime: float) -> JobScaling:
    key = "distributed.adaptive."
    minimum = whole(key + "minimum", dask.config.get(key + "minimum"), low=0)
    fewest = max(1, math.ceil(minimum / processes))
    maximum = dask.config.get(key + "maximum")
    if maximum == math.inf:
        most = max(fewest, _DEFAULT_JOBS)
    else:
        most = whole(key + "maximum", maximum) // processes
    if most < fewest:
        raise InputError(
            f"{key}maximum is {maximum}, but counts workers, and each job has {processes}: with "
            f"a minimum of {minimum} it must be at least {fewest * processes}"
        )
    return JobScaling(
        processes=processes,
        fewest_jobs=fewest,
        most_jobs=most,
        interval=number(key + "interval", _seconds(key + "interval"), above=0),
        wait_count=whole(key + "wait-count", dask.config.get(key + "wait-count")),
        target_duration=number(key + "target-duration", _seconds(key + "target-duration"), above=0),
        lifetime=lifetime,
        lost_after=_seconds("distributed.deploy.lost-worker-timeout"),
    )


def _lifetime(system: BatchSystem) -> tuple[float, float]:
    """Seconds after which a worker retires, before the queue kills it, and their spread."""
    key, life = f"jobqueue.{system.name}.walltime", "distributed.worker.lifetime."
    example = f'"{system.two_hours}" for two hours'
    walltime = number(key, _parsed(key, lambda text: system.seconds(str(text)), example), above=0)
    if dask.config.get(life + "restart"):
        raise InputError(f"remove {life}restart: a job that retires is replaced by a new one")
    # The margin allows for a slow start and for handing over results, and wastes little of a job.
    margin = min(walltime / 2, max(30, walltime / 10), 300)
    stated = dask.config.get(life + "duration") is not None
    duration = _seconds(life + "duration") if stated else walltime - margin
    # Jobs that started together should not all leave together.
    stagger = _seconds(life + "stagger") or (0 if stated else margin / 4)
    if not 0 <= stagger < duration < walltime - stagger:
        raise InputError(
            f"{life}duration is {duration:g} s give or take {stagger:g} s, which must lie within "
            f"the walltime of {walltime:g} s"
        )
    return duration, stagger
