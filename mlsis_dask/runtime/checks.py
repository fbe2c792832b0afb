"""What the checks after a run share. Each solves a few points, and never changes the estimate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import add

import numpy as np

from ..definition.level import sized_levels
from ..definition.problem import Problem
from ..estimators.interface import Method, Step
from ..results.progress import Progress
from ..results.record import RunRecord
from .settings import Settings


def uses_all_levels(problem: Problem, method: Method) -> bool:
    """Whether coarse levels are solved, by the method or by the check of the mesh after it."""
    return method.uses_coarse_levels or bool(sized_levels(problem.levels) and not method.is_check)


def own_seed(stream: int, seed: int) -> int:
    """The seed of a random stream that no run has."""
    return int(np.random.SeedSequence([stream, seed]).generate_state(1, np.uint64)[0])


def budgets(runs: Sequence[RunRecord], finest: int, settings: Settings) -> dict[int, float]:
    """What `max_cost` leaves to each run that found a failure on the finest level."""
    return {
        number: (settings.max_cost or math.inf) - run.cost
        for number, run in enumerate(runs)
        if run.estimate.level == finest and run.estimate.probability > 0
    }


def charged(
    runs: Sequence[RunRecord],
    payer: int,
    check: RunRecord,
    purpose: str,
    listeners: Sequence[Callable[[Progress], None]],
) -> list[RunRecord]:
    """The runs with the check's solves in one's totals, and in a last step that is reported."""
    run = runs[payer]
    cost, seconds = run.cost + check.cost, run.seconds + check.seconds
    evaluations = tuple(map(add, run.evaluations, check.evaluations))
    hits = tuple(map(add, run.cache_hits, check.cache_hits))
    failed = tuple(map(add, run.failed, check.failed))
    estimate = run.estimate
    step = Step("check", estimate.level, probability=estimate.probability, cov=estimate.cov)
    last = Progress(payer, len(run.steps), step, cost, evaluations, hits, failed, seconds)
    for listener in listeners:
        listener(last)
    run = replace(
        run,
        estimate=replace(estimate, spent={**estimate.spent, purpose: check.cost}),
        steps=[*run.steps, last],
        evaluations=evaluations,
        cache_hits=hits,
        failed=failed,
        cost=cost,
        seconds=seconds,
    )
    return [*runs[:payer], run, *runs[payer + 1 :]]


def warned(runs: Sequence[RunRecord], warnings: Sequence[str]) -> list[RunRecord]:
    return [replace(run, warnings=(*run.warnings, *warnings)) for run in runs]
