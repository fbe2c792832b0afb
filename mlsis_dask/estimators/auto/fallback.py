"""Where no proposal fits: independent runs of subset simulation, until their mean is accurate."""

import math
from dataclasses import replace

import numpy as np

from ..interface import Curve, Estimate, Model, Report, Samples, Step
from ..mlsus import SuS
from .cascade import KEPT_NUMBERS, as_samples, curve_of, moments
from .guide import Draws

_FEWEST_RUNS = 10
_MOST_RUNS = 400
"""For a cov of 5%. A smaller one is allowed more, in proportion to the work that it takes."""


def subset_runs(model: Model, cov: float, rng: np.random.Generator, report: Report) -> Estimate:
    """The spread between independent runs needs no assumption about the shape of the problem."""
    method = SuS(2560 if model.dims[-1] <= 5000 else 640)
    runs: list[Estimate] = []
    mean, error, reason, room = 0.0, math.inf, "", KEPT_NUMBERS

    def show(step: Step) -> None:
        report(replace(step, probability=mean, cov=error) if runs else step)

    while len(runs) < _FEWEST_RUNS or error > cov:
        if len(runs) >= _MOST_RUNS * max(1.0, (0.05 / cov) ** 2):
            reason = f"{len(runs)} runs of subset simulation did not reach cov = {cov:g}"
            break
        run = method.run(model, rng, show)
        if not run.converged:
            if not runs:
                return run
            reason = run.reason
            break
        runs.append(run if room > 0 else replace(run, samples=None))
        room -= run.samples.points.size if run.samples else 0
        mean, error = run.probability, run.cov
        if len(runs) > 1:
            mean, error = moments(np.array([run.probability for run in runs]))
            error *= math.sqrt(1 + 1 / math.sqrt(len(runs)))
    return Estimate(
        mean,
        error,
        model.finest,
        reason,
        dof=len(runs) - 1 or runs[0].dof,
        samples=_pooled([run.samples for run in runs if run.samples], mean),
        by_level=Curve(np.array([float(model.finest)]), np.array([mean]), np.array([error])),
        by_threshold=_mean_curve([run.by_threshold for run in runs if run.by_threshold]),
    )


def _pooled(samples: list[Samples], probability: float) -> Samples | None:
    if not samples:
        return None
    columns = zip(*((s.points, s.weights, s.values) for s in samples), strict=True)
    return as_samples(Draws(*map(np.concatenate, columns)), probability)


def _mean_curve(curves: list[Curve]) -> Curve | None:
    if len(curves) < 2:
        return curves[0] if curves else None
    at = curves[0].at
    at = at[(at >= max(c.at[0] for c in curves)) & (at <= min(c.at[-1] for c in curves))]
    logs = np.array([np.interp(at, c.at, np.log(c.probability)) for c in curves])
    return curve_of(at, list(np.exp(logs).T), math.inf)
