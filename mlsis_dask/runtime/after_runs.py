"""What the checks after a run share. Each solves a few points, and never changes the estimate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import add

import numpy as np

from ..analyses.record import RunRecord
from ..estimators.interface import Method, Step
from ..results.progress import Progress
from .runs import Runs
from .session import Session


def own_seed(stream: int, seed: int) -> int:
    """The seed of a random stream that no run has."""
    return int(np.random.SeedSequence([stream, seed]).generate_state(1, np.uint64)[0])


def budgets(runner: Runs, runs: Sequence[RunRecord]) -> dict[int, float]:
    """What `max_cost` leaves to each run that found a failure on the finest level."""
    finest = len(runner.session.problem.levels) - 1
    return {
        number: (runner.settings.max_cost or math.inf) - run.cost
        for number, run in enumerate(runs)
        if run.estimate.level == finest and run.estimate.probability > 0
    }


def run_check(
    runner: Runs,
    runs: Sequence[RunRecord],
    payer: int,
    check: Method,
    session: Session,
    seed: int,
    purpose: str,
) -> tuple[list[RunRecord], RunRecord]:
    """The runs with the check's warnings and with its solves in one's totals, and its record."""
    # To the settings, a budget of 0 would mean that there is no limit.
    left = budgets(runner, runs)[payer] or 1e-300
    settings = replace(runner.settings, method=check, max_cost=left, repeats=1)
    scales = {0: runner.scales[payer]}
    checked = Runs(session, seed, settings, (), runner.tally, scales).one(0)
    runs = list(runs)
    if checked.cost:
        runs[payer] = _charged(runs[payer], payer, checked, purpose)
        for listener in runner.listeners:
            listener(runs[payer].steps[-1])
    return warned(runs, checked.estimate.warnings), checked


def _charged(run: RunRecord, number: int, check: RunRecord, purpose: str) -> RunRecord:
    """The run with the check's solves in its totals, and in a last step."""
    cost, seconds = run.cost + check.cost, run.seconds + check.seconds
    evaluations = tuple(map(add, run.evaluations, check.evaluations))
    hits = tuple(map(add, run.cache_hits, check.cache_hits))
    failed = tuple(map(add, run.failed, check.failed))
    estimate = run.estimate
    step = Step("check", estimate.level, probability=estimate.probability, cov=estimate.cov)
    last = Progress(number, len(run.steps), step, cost, evaluations, hits, failed, seconds)
    return replace(
        run,
        estimate=replace(estimate, spent={**estimate.spent, purpose: check.cost}),
        steps=[*run.steps, last],
        evaluations=evaluations,
        cache_hits=hits,
        failed=failed,
        failed_solve=run.failed_solve or check.failed_solve,
        cost=cost,
        seconds=seconds,
    )


def warned(runs: Sequence[RunRecord], warnings: Sequence[str]) -> list[RunRecord]:
    return [replace(run, warnings=(*run.warnings, *warnings)) for run in runs]
