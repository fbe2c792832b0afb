"""Results and samples made to order, so that these tests do not hang on any one method."""

import numpy as np
from scipy.special import logsumexp

import mlsis_dask as md
from mlsis_dask.analyses.build import build_result
from mlsis_dask.analyses.record import RunRecord
from mlsis_dask.estimators.draws import Draws
from mlsis_dask.estimators.interface import Estimate, Step
from mlsis_dask.results.progress import Progress

MARKUP = "</script><b>x"


def plane():
    return md.Problem(lambda x: 3 - x[:, 0], 2, name="plane")


def drawn(problem, centres, count=2000, seed=0, scale=1.0):
    """Importance samples from normals about `centres`, which may give only leading coordinates."""
    rng = np.random.default_rng(seed)
    means = np.zeros((len(centres), problem.dim))
    means[:, : len(centres[0])] = centres
    u = means[rng.integers(len(means), size=count)]
    u += scale * rng.standard_normal(u.shape)
    squares = ((u[:, None] - means) ** 2).sum(axis=2) / scale**2
    log_q = logsumexp(-squares / 2 - np.log(scale * np.ones(problem.dim)).sum(), axis=1)
    weights = np.exp(-(u**2).sum(axis=1) / 2 - log_q) * len(means) / count
    return Draws(u, weights, problem.evaluate(u))


def record(estimate, levels=1, steps=2):
    counts, none = (10,) * levels, (0,) * levels
    step = Step("temper", 0, sigma=1.0, probability=estimate.probability, cov=estimate.cov)
    course = [Progress(0, k, step, k + 1.0, counts, none, none, 0.1) for k in range(steps)]
    failures = estimate.draws and estimate.draws.failures().thinned(2000)
    spent = counts, none, none, (1.0,) * levels, 10.0 * levels, 0.1
    return RunRecord(estimate, course, *spent, failures=failures)


def result(*estimates, problem=None, seed=1):
    problem = problem or plane()
    runs = [record(e, len(problem.levels)) for e in estimates or [Estimate(1.35e-3, 0.05, 0)]]
    return build_result(problem, md.SIS(), runs, seed=seed, settings={"on_failure": "raise"})


def point(value, converged=True, **more):
    """A run of a sweep or a design."""
    figures = {"probability": 1.35e-3, "lower": 1e-3, "upper": 2e-3, "cov": 0.1, "beta": 3.0}
    if not converged:
        figures = dict.fromkeys(figures) | {"lower": 0.0, "upper": 1.0}
    return figures | {"value": value, "converged": converged, "cost": 10.0} | more


def study(kind, points, reason="", **more):
    """A result at the first of the points, with the study in it."""
    facts = {"kind": kind, "name": "depth", "at": points[0]["value"], "points": points, "seed": 1}
    facts |= {"converged": not reason, "reason": reason, "warnings": [], "cost": 10.0}
    if kind == "design":
        target = {"beta": 3.8, "probability": 7.2e-5}
        facts |= {"value": None, "interval": [None, None], "bounds": [0.5, 3], "target": target}
    own, groups = result()._contents()
    return md.Result(own | {"study": facts | more}, groups)


def sampled(problem, centres, **options):
    samples = drawn(problem, centres, **options)
    probability = float(samples.weights[samples.values <= 0].sum())
    estimate = Estimate(probability, 0.05, len(problem.levels) - 1, draws=samples)
    return result(estimate, problem=problem)
