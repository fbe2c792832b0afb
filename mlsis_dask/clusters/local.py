"""Dask clusters on this machine or already running, each as a context that yields a client.

A scheduler runs whatever code it is sent, so nothing started here listens beyond loopback.
"""

import json
import logging
import math
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, SpecCluster

from ..checks import whole
from ..definition.level import largest_needs
from ..errors import ClusterError, InputError
from ..execution.dask_internals import silenced_logs

logger = logging.getLogger("mlsis_dask")

Needs = Sequence[Mapping[str, float] | None]
"""The Dask resources that one solve takes, for each level."""

DASHBOARD = "127.0.0.1:8787"
# Each core has a worker of its own, so threads inside a solver would only compete for the cores.
_ONE_THREAD = dict.fromkeys(
    [
        "OMP_NUM_THREADS",
        "MKL_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMBA_NUM_THREADS",
    ],
    "1",
)
WORKER_ENVIRONMENT = _ONE_THREAD | {
    # With Dask's 64 kB, glibc fetches fresh pages for each temporary array, which can make a NumPy
    # solver ten times slower. These are the values that glibc would rise to by itself.
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
}
SOLVER_SETTINGS = {
    # A solver that holds the GIL for minutes sends no heartbeat, yet is not dead.
    "distributed.scheduler.worker-ttl": None,
    # A solver may start processes of its own.
    "distributed.worker.daemon": False,
    # A solver's memory is nothing that Dask could spill, so a paused worker would never go on.
    "distributed.worker.memory.pause": False,
}
OPEN_FILES = 10_240
"""The most that every version of macOS grants a process. Its default is only 256."""
FILES_OF_DRIVER, FILES_PER_WORKER = 40, 11
"""The driver was counted to hold 22 files and 10 for each local worker. A store needs some more."""
LOCAL_SETTINGS = {
    # By default Dask gives up for good on a worker that a solver crashes twice in a row.
    "distributed.deploy.lost-worker-timeout": "1000d",
}


@contextmanager
def local_cluster(workers: int | None = None, *, needs: Needs = ()) -> Iterator[Client]:
    """Worker processes on this machine: by default as many as keep its cores busy."""
    resources = largest_needs(needs)
    workers = whole("workers", default_workers(needs) if workers is None else workers)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(SOLVER_SETTINGS | LOCAL_SETTINGS))
        stack.enter_context(_inherited(WORKER_ENVIRONMENT))
        with starting("the local cluster", workers):
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=threads_for(needs),
                resources=resources or None,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=DASHBOARD,
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(owning(cluster))
        logger.info("Local cluster: %s", describe_workers(workers, resources))
        yield client


def default_workers(needs: Needs) -> int:
    return max(1, CPU_COUNT // cores_of(largest_needs(needs)))


def _allow_open_files(needed: int) -> float:
    """Raise this process's limit on open files as far as is useful, and return the limit."""
    if sys.platform == "win32":
        return math.inf
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return math.inf
    wanted = max(soft, OPEN_FILES, needed)
    wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        return wanted
    return soft


@contextmanager
def owning(cluster: SpecCluster) -> Iterator[Client]:
    """Yield a client and then close the cluster, without an error if a worker is slow to stop."""
    with ExitStack() as stack:
        stack.callback(_close, cluster)
        client = Client(cluster, set_as_default=False)
        stack.callback(_close, client)
        yield client


def _close(what: Client | SpecCluster) -> None:
    try:
        what.close()
    except Exception:
        logger.debug("%s did not close in order", type(what).__name__, exc_info=True)


@contextmanager
def _inherited(variables: Mapping[str, str]) -> Iterator[None]:
    """Set variables for workers to inherit. Dask's own setting would not override a user's."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def running_cluster(scheduler: str) -> Iterator[Client]:
    """The cluster at an address, or in a scheduler file. It is left running afterwards."""
    address = _address(scheduler)
    logger.info("Connecting to the scheduler at %s", address)
    try:
        client = Client(address, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot use the scheduler address {address!r}: {error}") from error
    except (OSError, RuntimeError) as error:
        raise ClusterError(
            f"cannot reach a scheduler at {address}: {error}. Check that it runs, and that "
            "this machine can reach its port."
        ) from error
    # Dask logs a traceback for a lost scheduler, of which the run tells in its own words.
    with silenced_logs(), client:
        yield client


def is_address(scheduler: str) -> bool:
    """Whether `scheduler` is an address with a port, rather than the path of a file."""
    _, colon, port = scheduler.rpartition(":")
    return "://" in scheduler or bool(colon and port.isdecimal())


def _address(scheduler: str) -> str:
    if is_address(scheduler):
        return scheduler
    # Dask itself would wait for ever for a file that is missing or holds something else.
    try:
        with Path(scheduler).open("rb") as file:
            return str(json.loads(file.read(2**20))["address"])
    except OSError as error:
        raise InputError(
            f"the scheduler {scheduler!r} is neither an address like tcp://HOST:8786 nor a file "
            f"that can be read ({error.strerror})"
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{scheduler} is not a scheduler file; `dask scheduler --scheduler-file` writes one"
        ) from error


def cores_of(resources: Mapping[str, float]) -> int:
    return max(1, math.ceil(resources.get("cores", 1)))


def threads_for(needs: Needs) -> int:
    """Solves at a time in one worker: one, since few solvers are safe in threads, unless every
    level states its cores and so lets the small solves share the room of a large one."""
    cores = [(need or {}).get("cores") for need in needs]
    stated = [math.ceil(count) for count in cores if count]
    return max(stated) // min(stated) if stated and len(stated) == len(cores) else 1


def describe_workers(count: int, resources: Mapping[str, float]) -> str:
    offers = ", ".join(f"{name} = {amount:g}" for name, amount in resources.items())
    workers = "1 worker" if count == 1 else f"{count} workers"
    return f"{workers}, each with {offers}" if offers else workers


@contextmanager
def starting(what: str, workers: int = 0) -> Iterator[None]:
    """Start a cluster's threads and its `workers` local processes, out of the reach of Ctrl-C.

    A terminal sends Ctrl-C to all of them. They inherit the blocked signal, so only the driver
    hears it, and can close them in order.
    """
    # The scheduler runs in this process, and holds connections to every worker.
    needed = FILES_OF_DRIVER + FILES_PER_WORKER * workers
    # Twice that is asked for, since connections come and go while workers start.
    allowed = _allow_open_files(2 * needed)
    shortage = (
        f"It needs about {needed:,} open files, and this process may have only {allowed:,}. "
        "Ask for fewer workers, or raise the limit that `ulimit -Hn` shows."
    )
    if allowed < needed:
        raise ClusterError(f"{what} could not be started. {shortage}")
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Port \d+ is already in use")
        if hasattr(signal, "pthread_sigmask"):
            # Starting the tracker later would unblock the signal again.
            resource_tracker.ensure_running()
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        try:
            yield
        except (OSError, RuntimeError) as error:
            # Dask does not say so if a worker failed to start for lack of files.
            advice = f"\n{shortage}" if allowed < 2 * needed else ""
            raise ClusterError(f"{what} could not be started: {error}{advice}") from error
