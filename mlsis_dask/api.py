"""The calls that estimate a failure probability and read a stored result back."""

import os
from collections.abc import Callable
from contextlib import ExitStack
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
from .runtime.truncation import check_truncation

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
    method = checked_method(method)
    settings = checked_settings(seed, max_cost, on_failure, repeats)
    check_progress(progress)
    if settings.repeats > 1 and not method.is_random:
        name = type(method).__name__
        raise InputError(f"repeats must be 1 for {name}, which gives the same answer each time")

    with ExitStack() as stack:
        stack.enter_context(unwinding_on_sigterm())
        cluster = stack.enter_context(connect(client))
        opened = None
        if store is not None:
            from .store.root import open_store

            opened = stack.enter_context(open_store(store))
        seed = settle_seed(settings.seed, opened)
        result = run_problem(problem, method, cluster, opened, settings, seed, progress)
        if opened is not None:
            keep(result, opened)
        return result


def run_problem(
    problem: Problem,
    method: Method,
    cluster: "Client | None",
    opened: "Store | None",
    settings: Settings,
    seed: int,
    progress: object,
    *,
    rough: bool = False,
    label: str = "",
) -> Result:
    """`estimate` on a cluster and a store that are open already. The result is not stored.

    A `rough` run only guides a search, so it leaves out the checks of the mesh and the fields.
    On the dashboard, `label` tells the run from the others of its sweep or design.
    """
    title = ", ".join(filter(None, [problem.name, label]))
    with ExitStack() as watching:
        tally = Tally(len(problem.levels), settings.repeats)
        listeners = _listeners(watching, title, cluster, progress, tally)
        with open_session(problem, cluster, opened, settings, method, seed) as session:
            runner = Runs(session, method, seed, settings, listeners, tally)
            runs, mesh = (runner.all(), None) if rough else check_mesh(runner, runner.all())
        if not rough:
            runs = check_truncation(runner, runs, cluster, opened)
    recorded = {name: value for name, value in vars(settings).items() if name != "seed"}
    if opened is not None:
        used = map(session.stored.get, range(len(problem.levels)))
        recorded["model_fingerprints"] = [own and own.table.fingerprint for own in used]
    return build_result(problem, method, runs, seed=seed, settings=recorded, mesh=mesh)


def keep(result: Result, store: "Store") -> int:
    """Store a result, and give its number. Plain xarray can read its steps as they lie."""
    from .store.results import save
    from .store.root import writing

    with writing(store.path):
        store.lock.check()
        return save(result, store, unpacked=["steps"])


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


def checked_method(method: object) -> Method:
    if method is None:
        from .estimators.auto import Auto

        return Auto()
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an instance: write {method.__name__}(), with brackets")
    if not isinstance(method, Method):
        raise InputError(
            "method must be one of Auto(), MLSIS(), SIS(), MLSuS(), SuS(), MonteCarlo(samples), "
            f"FORM() and SORM(), not {method!r:.80}"
        )
    return method


def check_progress(progress: object) -> None:
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False or a function, not {progress!r}")


def _listeners(
    stack: ExitStack, title: str, client: "Client | None", progress: object, tally: Tally
) -> list[Callable[[Progress], None]]:
    listeners: list[Callable[[Progress], None]] = [progress] if callable(progress) else []
    if progress is True:
        from .display.terminal import terminal

        listeners.append(stack.enter_context(terminal(tally.outlook)))
    if client is not None:
        from .display.dashboard import watch

        listeners.append(stack.enter_context(watch(client, title, tally.outlook)))
    return listeners
