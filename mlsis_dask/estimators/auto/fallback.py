"""Where no proposal fits: independent runs of subset simulation, until their mean is accurate."""

import math
from dataclasses import replace

import numpy as np

from ..mlsus import SuS
from ..seam import Curve, Estimate, Model, Report, Samples, Step

_FEWEST_RUNS = 10
_MOST_RUNS = 400
"""For a cov of 5%. A smaller one is allowed more, in proportion to the work that it takes."""


def subset_runs(model: Model, cov: float, rng: np.random.Generator, report: Report) -> Estimate:
    """The spread between independent runs needs no assumption about the shape of the problem."""
    method = SuS(2560 if model.dims[-1] <= 5000 else 640)
    most = _MOST_RUNS * max(1.0, (0.05 / cov) ** 2)
    values: list[float] = []
    kept: list[Samples] = []
    mean, error, reason = 0.0, math.inf, ""
    while len(values) < _FEWEST_RUNS or error * math.sqrt(1 + 1 / math.sqrt(len(values))) > cov:
        run = method.run(model, rng, lambda step: None)
        if not run.converged:
            reason = run.reason
            if not values:
                return run
            break
        values.append(run.probability)
        if run.samples and sum(samples.points.size for samples in kept) < 5_000_000:
            kept.append(run.samples)
        mean = float(np.mean(values))
        if len(values) > 1:
            error = float(np.std(np.array(values) / mean, ddof=1)) / math.sqrt(len(values))
        report(Step("subset", model.finest, threshold=0.0, probability=mean, cov=error))
        if len(values) >= most:
            reason = f"{len(values)} runs of subset simulation did not reach cov = {cov:g}"
            break
    samples = None
    if kept:
        columns = zip(*((s.points, s.values, s.weights) for s in kept), strict=True)
        samples = Samples(*map(np.concatenate, columns))
        scale = mean / samples.weights[samples.values <= 0].sum()
        samples = replace(samples, weights=samples.weights * scale)
    return Estimate(
        mean,
        error,
        model.finest,
        reason,
        dof=max(len(values) - 1, 1),
        samples=samples,
        by_level=Curve(np.array([float(model.finest)]), np.array([mean]), np.array([error])),
    )
