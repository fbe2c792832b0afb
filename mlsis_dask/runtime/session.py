"""Setting up what the runs of one estimate share, and taking it down however they end."""

import secrets
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from ..definition.level import sized_levels
from ..definition.outputs import Layout
from ..definition.problem import Problem, splits
from ..errors import ClusterError, InputError
from ..execution.solving import Executor, InProcess
from .blas import BLAS_THREADS
from .costs import levels_to_time, measure, relative_costs
from .failures import Failures
from .settings import Settings

if TYPE_CHECKING:
    from distributed import Client

    from ..store.root import Store
    from .stored import StoredLevel


@dataclass(frozen=True)
class Session:
    problem: Problem
    executor: Executor
    stored: Mapping[int, "StoredLevel"]
    costs: list[float]
    warnings: tuple[str, ...] = ()
    layouts: list[Layout] = field(default_factory=list)
    """The outputs of each level, as far as they are known."""
    _agreeing: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        for level in range(len(self.problem.levels)):
            self.layouts.append(
                self.stored[level].table.layout if level in self.stored else Layout()
            )

    def agree(self, level: int, layout: Layout) -> None:
        """Refuse outputs that are unlike those of the level's other solves."""
        with self._agreeing:
            self.layouts[level] = self.layouts[level].agreed(
                layout, splits(self.problem)[level].who
            )


@contextmanager
def open_session(
    problem: Problem,
    client: "Client | None",
    store: "Store | None",
    settings: Settings,
    seed: int,
) -> Iterator[Session]:
    method, failures = settings.method, Failures(problem, settings.on_failure)
    timed = levels_to_time(problem) if method.uses_coarse_levels else []
    with ExitStack() as stack:
        stack.enter_context(BLAS_THREADS.one())
        if client is None:
            executor: Executor = InProcess(problem, saving=bool(store), around=BLAS_THREADS.usual)
        else:
            from ..execution.dispatch import on_cluster

            executor = stack.enter_context(on_cluster(client, problem))
        seconds_on = partial(measure, problem, executor=executor, failures=failures)
        if store is None:
            yield Session(problem, executor, {}, relative_costs(problem, seconds_on(timed)))
            return

        from .tables import stored_levels

        # The check of the mesh solves coarse levels after any method.
        sized = sized_levels(problem.levels) and not method.is_check
        used = splits(problem)[0 if method.uses_coarse_levels or sized else -1 :]
        opened = stored_levels(store, problem, used, method, seed, executor, failures)
        stored, warnings = stack.enter_context(opened)
        names = {level: stored[level].table.name for level in timed}
        known = dict(store.recall("seconds_per_solve") or {})
        for level, name in names.items():
            if (older := stored[level].format_1) and older.name in known:
                known[name] = known[older.name]
        untimed = [level for level in timed if names[level] not in known]
        if timed:
            known |= {names[level]: time for level, time in seconds_on(untimed).items()}
            store.remember(seconds_per_solve=known)
        costs = relative_costs(problem, {level: known[names[level]] for level in timed})
        yield Session(problem, executor, stored, costs, tuple(warnings))


def settle_seed(seed: int | None, store: "Store | None") -> int:
    """The given seed, or the store's latest, or a new one. The store keeps it for the next run."""
    if seed is None:
        stored = store.recall("seed") if store else None
        seed = stored if isinstance(stored, int) and stored >= 0 else secrets.randbits(32)
    if store:
        store.remember(seed=seed)
    return seed


@contextmanager
def connect(client: Any) -> Iterator["Client | None"]:
    """The client that the argument stands for. One that is made here is closed again."""
    if client is None and "distributed" not in sys.modules:
        yield None
        return
    from distributed import Client
    from distributed.deploy import Cluster

    with ExitStack() as stack:
        if client is None:
            client = _active_client()
        elif isinstance(client, str) and client:
            from ..clusters.local import running_cluster

            client = stack.enter_context(running_cluster(client))
        elif isinstance(client, Cluster):
            client = stack.enter_context(Client(client, set_as_default=False))
        elif not isinstance(client, Client):
            raise InputError(
                f"client must be a Dask client, a cluster or a scheduler's address, not {client!r}"
            )
        if client is not None and client.asynchronous:
            raise InputError("client must be a blocking client, not one with asynchronous=True")
        if client is not None and client.status != "running":
            raise ClusterError(f"the Dask client is {client.status}; start a new one")
        yield client


def _active_client() -> "Client | None":
    from distributed import default_client, get_worker

    # A task that waited for tasks of its own could hold the very thread that they need.
    with suppress(ValueError):
        get_worker()
        return None
    with suppress(ValueError):
        return default_client()
    return None


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """By default SIGTERM ends Python on the spot, with values unsaved and futures running."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return

    def terminate(number: int, _: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise _Terminated

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    except _Terminated:
        raise SystemExit(128 + signal.SIGTERM) from None
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


class _Terminated(KeyboardInterrupt):
    """Not SystemExit, which counts as a failed solve when it is raised inside a model."""
