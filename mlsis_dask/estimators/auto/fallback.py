"""Where no proposal fits: independent runs of subset simulation, until their mean is accurate."""

import math
from dataclasses import replace

import numpy as np

from ..draws import Draws
from ..interface import Curve, Ending, Estimate, Model, Report, Step
from ..mlsus import SuS
from ..pool import pool_thresholds
from .context import Context
from .noise import PAIRS, measure_noise
from .tuning import TUNING

_FEWEST_RUNS = 10
"""The scatter of fewer runs says too little of their error."""
_MOST_RUNS = 400
"""For a cov of 5%. A smaller one is allowed more, in proportion to the work that it takes."""


def subset_cost(probability: float, cov: float) -> float:
    """About what `fall_back` costs: subset simulation has this relative variance for each solve."""
    return (20 + 0.6 * math.log(probability) ** 2) * max(cov**-2, 400)


def fall_back(context: Context, why: str) -> Estimate:
    """`why` begins the sentence of the warning."""
    model = context.model
    points = context.rng.standard_normal((PAIRS, model.dims[-1]))
    noise = measure_noise(model, model.finest, points, model.evaluate(model.finest, points))
    if noise and noise.holds_up_chains:
        return Estimate(0.0, math.inf, model.finest, noise.reason, ending=Ending.SOLVER_UNUSABLE)
    warning = (
        f"{why}, so the estimate is the mean of independent runs of subset simulation. That "
        "costs more, and can miss a failure mode that g does not slope towards."
    )
    estimate = _subset_runs(model, context.cov, context.rng, context.report)
    return replace(estimate, warnings=(warning, *estimate.warnings))


def _subset_runs(model: Model, cov: float, rng: np.random.Generator, report: Report) -> Estimate:
    """The spread between independent runs needs no assumption about the shape of the problem."""
    # Both sizes give whole waves of chains; the smaller one bounds the memory of the samples.
    method = SuS(2560 if model.dims[-1] <= 5000 else 640, scouts=0)
    runs: list[Estimate] = []
    mean, error, reason, room = 0.0, math.inf, "", TUNING.wave_numbers
    ending = Ending.FINISHED

    def show(step: Step) -> None:
        report(replace(step, probability=mean, cov=error) if runs else step)

    while len(runs) < _FEWEST_RUNS or error > cov:
        if len(runs) >= _MOST_RUNS * max(1.0, (0.05 / cov) ** 2):
            reason = f"{len(runs)} runs of subset simulation did not reach cov = {cov:g}"
            ending = Ending.NO_PROGRESS
            break
        run = method.run(model, rng, show)
        if not run.converged:
            if not runs:
                return run
            reason, ending = run.reason, run.ending
            break
        runs.append(run if room > 0 else replace(run, draws=None))
        room -= run.draws.points.size if run.draws else 0
        mean, error = run.probability, run.cov
        if len(runs) > 1:
            each = np.array([run.probability for run in runs])
            mean = float(each.mean())
            error = float(np.std(each / mean, ddof=1)) / math.sqrt(len(runs))
            # As for importance sampling, the variance is raised by about its own standard error.
            error *= math.sqrt(1 + 1 / math.sqrt(len(runs)))
    return Estimate(
        mean,
        error,
        model.finest,
        reason,
        dof=len(runs) - 1 or runs[0].dof,
        draws=Draws.pooled([run.draws for run in runs if run.draws], mean),
        by_level=Curve(np.array([float(model.finest)]), np.array([mean]), np.array([error])),
        by_threshold=pool_thresholds([run.by_threshold for run in runs if run.by_threshold]),
        ending=ending,
    )
