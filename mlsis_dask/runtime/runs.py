"""Running a method once, or several times side by side."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..analyses.record import RunRecord
from ..arrays import Array
from ..definition.level import sized_levels
from ..definition.problem import splits
from ..estimators.interface import Estimate, Model, Request, Step
from ..results.progress import Progress
from .evaluator import Evaluator
from .failures import Failures, Unsolvable
from .kept_draws import with_kept_draws
from .run_solver import RunSolver
from .scales import Scales
from .session import Session
from .settings import Settings
from .tally import RunTally, Tally

CONCURRENT_RUNS = 32  # Enough waves to fill a large cluster; each run holds a thread.


@dataclass(frozen=True)
class Runs:
    """Independent runs of one method, each with its own random stream and its own budget."""

    session: Session
    seed: int
    settings: Settings
    listeners: Sequence[Callable[[Progress], None]]
    tally: Tally
    scales: dict[int, Scales] = field(default_factory=dict)
    """Each run's scales. A run that finds its own here goes on with them."""
    _listener_lock: threading.Lock = field(default_factory=threading.Lock)

    def all(self) -> list[RunRecord]:
        repeats = self.settings.repeats
        stop = getattr(self.session.executor, "stop", None)
        if repeats == 1 or stop is None:
            return [self.one(run) for run in range(repeats)]
        with ThreadPoolExecutor(CONCURRENT_RUNS, thread_name_prefix="mlsis-run") as pool:
            try:
                futures = [pool.submit(self.one, run) for run in range(repeats)]
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            except BaseException:
                stop()
                pool.shutdown(cancel_futures=True)
                raise
        return [future.result() for future in futures]

    def one(self, run: int) -> RunRecord:
        # A cost is unknown only on levels that the method does not use.
        costs = [1.0 if math.isnan(cost) else cost for cost in self.session.costs]
        forecasts = self.settings.method.forecasts(self.session.problem.dim, costs)
        budget, slots = self.settings.max_cost or math.inf, self.session.executor.slots
        with self.tally.counting(RunTally(costs, slots, forecasts, budget)) as tally:
            return self._counted(run, costs, tally)

    def _counted(self, run: int, costs: list[float], tally: RunTally) -> RunRecord:
        began, session = time.perf_counter(), self.session
        failures = Failures(session.problem, self.settings.on_failure)
        # The check of the mesh compares sizes of g, whatever the method does.
        wanted = self.settings.method.follows_g or bool(sized_levels(session.problem.levels))
        fresh = Scales(splits(session.problem), wanted=wanted)
        scales = self.scales.setdefault(run, fresh)
        evaluator = Evaluator(session, self.settings.method, failures, scales, tally)

        def solve(requests: Sequence[Request], *, tolerant: bool = False) -> list[Array]:
            self.tally.note_idle_workers(tally.slots(len(costs) - 1), tally.usual_wave)
            with tally.wave(requests, lambda: failures.counts):
                return evaluator.solve(requests, tolerant=tolerant)

        model = Model(
            solve,
            session.problem.dims,
            costs,
            self.settings.max_cost or math.inf,
            solve_tolerantly=partial(solve, tolerant=True),
            failure=failures.error,
            stand_in=failures.stand_in,
            solver=RunSolver(session, evaluator, scales),
        )
        steps: list[Progress] = []

        def counts() -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]:
            return tuple(model.evaluations), tuple(evaluator.cache_hits), tuple(failures.counts)

        def report(step: Step) -> None:
            tally.stepped(step)
            seconds = time.perf_counter() - began
            steps.append(Progress(run, len(steps), step, model.cost, *counts(), seconds))
            with self._listener_lock:
                for listener in self.listeners:
                    listener(steps[-1])

        # With the stream of an earlier run, a learned model would be checked where it was learnt.
        lengths = [stored.beginning for stored in session.stored.values()]
        stream = (run, *lengths) if any(lengths) else (run,)
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))
        try:
            estimate = self.settings.method.run(model, rng, report)
        except Unsolvable:
            # The model has not counted the wave that was cut short.
            model.evaluations = failures.evaluations
            estimate = Estimate(0.0, math.inf, model.finest)
        estimate = failures.judge(estimate)
        record = RunRecord(
            estimate,
            steps,
            *counts(),
            costs=tuple(session.costs),
            cost=model.cost,
            seconds=time.perf_counter() - began,
            failed_share=failures.share(estimate),
            failed_solve=failures.example(),
            warnings=session.warnings,
        )
        return with_kept_draws(record, self.settings.repeats, session, evaluator, failures.stand_in)
