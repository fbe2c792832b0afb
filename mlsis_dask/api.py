"""The calls that estimate a failure probability and read a stored result back."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .analyses.build import build_result
from .definition.problem import Problem
from .errors import InputError
from .estimators.interface import Method
from .results.progress import Progress
from .results.result import Result
from .runtime.mesh_error import check_mesh
from .runtime.runs import Runs
from .runtime.session import connect, open_session, settle_seed, unwinding_on_sigterm
from .runtime.settings import Settings, checked_settings
from .runtime.tally import Tally
from .runtime.truncation_check import check_truncation

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster
    from xarray import Dataset

    from .store.root import Store


def estimate(
    problem: Problem,
    method: Method | None = None,
    *,
    seed: int | None = None,
    client: "Client | Cluster | str | None" = None,
    store: str | os.PathLike[str] | None = None,
    max_cost: float | None = None,
    on_failure: str = "raise",
    progress: bool | Callable[[Progress], None] | None = None,
    repeats: int = 1,
) -> Result:
    """Estimate the probability that the problem's limit state is 0 or less.

    Args:
        problem: The `Problem`, with its solver, inputs and limits.
        method: A method with its settings, such as `SuS(samples=2000)`. By default `Auto()`.
        seed: Decides the estimate, whatever the number of workers. By default the store's latest
            seed, and without one a new seed, which the result records.
        client: A Dask client, a cluster or a scheduler's address. By default the active client, and
            without one this process.
        store: A folder for the solves and the result. The same call then goes on where it stopped.
        max_cost: The most that one run may spend, in solves of the finest level. Each of the
            `repeats` has this much.
        on_failure: A solve that gives no value ends the run ("raise"), counts as a failure ("fail")
            or counts as safe ("safe").
        progress: True shows the steps, the count of solves and the time left on standard error. A
            function is called instead with a `Progress` record after each step. By default nothing
            is shown.
        repeats: The number of independent runs, which go side by side on a cluster. The result is
            their mean, and the first of them equals the single run.

    Returns:
        A `Result`, also where the run did not converge.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem(function, inputs), not {problem!r:.80}")
    settings = checked_settings(
        method=method,
        seed=seed,
        client=client,
        store=store,
        max_cost=max_cost,
        on_failure=on_failure,
        progress=progress,
        repeats=repeats,
    )
    return run_estimate(problem, settings)


def run_estimate(problem: Problem, settings: Settings) -> Result:
    with open_driver(settings) as driver:
        result = driver.run(problem)
        driver.keep(result)
        return result


@dataclass(frozen=True)
class Driver:
    """Makes runs with one seed, on a cluster and a store that are open."""

    settings: Settings
    seed: int
    client: "Client | None"
    store: "Store | None"

    def run(self, problem: Problem, *, rough: bool = False, label: str = "") -> Result:
        """A result, which is not stored yet.

        A `rough` run only guides a search, so it leaves out the checks of the mesh and the fields.
        On the dashboard, `label` tells the run from the others of its sweep or design.
        """
        settings, method, seed = self.settings, self.settings.method, self.seed
        with ExitStack() as displays:
            tally = Tally(len(problem.levels), settings.repeats)
            listeners = [settings.progress] if callable(settings.progress) else []
            if settings.progress is True:
                from .display.terminal import terminal

                listeners.append(displays.enter_context(terminal(tally.outlook)))
            feed = None
            if self.client is not None:
                from .display.dashboard import run_title, watch

                title = run_title(problem.name, label, rough=rough)
                feed = displays.enter_context(watch(self.client, title, tally.outlook))
                listeners.append(feed)
            with open_session(problem, self.client, self.store, settings, seed) as session:
                runner = Runs(session, seed, settings, listeners, tally)
                runs, mesh = (runner.all(), None) if rough else check_mesh(runner, runner.all())
            if not rough:
                runs = check_truncation(runner, runs, self.client, self.store)
            recorded = settings.recorded()
            if self.store is not None:
                used = map(session.stored.get, range(len(problem.levels)))
                recorded["model_fingerprints"] = [own and own.table.fingerprint for own in used]
            result = build_result(problem, method, runs, seed=seed, settings=recorded, mesh=mesh)
            if feed is not None:
                feed.conclude(result)
        return result

    def keep(self, result: Result) -> int:
        """Store a result, and give its number; 0 without a store."""
        if self.store is None:
            return 0
        from .store.results import save

        return save(result, self.store)


@contextmanager
def open_driver(settings: Settings) -> Iterator[Driver]:
    with ExitStack() as stack:
        stack.enter_context(unwinding_on_sigterm())
        client, store = stack.enter_context(connect(settings.client)), None
        if settings.store is not None:
            from .store.root import open_store

            store = stack.enter_context(open_store(settings.store))
        yield Driver(settings, settle_seed(settings.seed, store), client, store)


def load(store: str | os.PathLike[str], *, number: int | None = None) -> Result:
    """Read a stored `Result`, without need of the model's code.

    Args:
        store: The store's folder.
        number: Which of the store's results to read, counted from 1. By default the one that its
            latest run gave.
    """
    from .store.results import read

    return Result(*read(store, number))


def solves(store: str | os.PathLike[str], level: int = -1) -> "Dataset":
    """A level's stored solves, for the solver that the store's latest run used.

    Args:
        store: The store's folder.
        level: The level, as an index into a list from coarse to fine. By default the finest.

    Returns:
        An xarray Dataset with a variable over `solve` for each scalar input and each output, and
        `seconds`. Failed solves come last, with NaN outputs and a `message`.
    """
    from .store.table_dataset import read_solves

    return read_solves(store, level)
