"""Run a method against the seam alone, and keep all that it asked for."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtr

import mlsis_dask as md
from mlsis_dask.estimators.interface import Estimate, Model
from mlsis_dask.results.interval import interval
from mlsis_dask.runtime.blas import BLAS_THREADS

SEQUENTIAL = {
    "mlsis-vmfn": md.MLSIS(scouts=0),
    "mlsis-acs": md.MLSIS(kernel="acs", scouts=0),
    "sis-vmfn": md.SIS(scouts=0),
    "sis-acs": md.SIS(kernel="acs", scouts=0),
    "mlsus": md.MLSuS(scouts=0),
    "sus": md.SuS(scouts=0),
}
MULTILEVEL = {name: method for name, method in SEQUENTIAL.items() if name.startswith("ml")}
P3 = float(ndtr(-3))


def plane(x):
    return 3 - x[:, 0]


def hierarchy(*functions, dims=None):
    dims = dims or [4] * len(functions)
    pairs = enumerate(zip(functions, dims, strict=True), start=1 - len(dims))
    return md.Problem([md.Level(g, dim=dim, cost=4.0**k) for k, (g, dim) in pairs], dims[-1])


def converging(dims=(2, 3, 4)):
    """Three levels whose finest fails with probability P3."""
    return hierarchy(
        lambda x: 2.7 - x[:, 0] + 0.4 * x[:, 1],
        lambda x: 2.9 - x[:, 0] + 0.15 * x[:, 2],
        plane,
        dims=dims,
    )


@dataclass
class Trace:
    estimate: Estimate
    model: Model
    steps: list
    waves: list

    def holds(self, truth):
        low, high = interval(self.estimate.probability, self.estimate.cov, self.estimate.dof)
        return low <= truth <= high

    def is_wrong(self, truth):
        """Converged, yet outside its own 99.99% interval."""
        e = self.estimate
        low, high = interval(e.probability, e.cov, e.dof, e.binomial, level=0.9999)
        return e.converged and not low <= truth <= high


def run(method, problem, seed=0, max_cost=math.inf, *, keep=False):
    steps, waves = [], []

    def solve(requests):
        if keep:
            waves.append([(level, points.copy()) for level, points in requests])
        return [problem.evaluate(points, level) for level, points in requests]

    model = Model(solve, problem.dims, [level.cost or 1.0 for level in problem.levels], max_cost)
    # As in `estimate`. Idle BLAS threads would also spin beside the other test processes.
    with BLAS_THREADS.one(), np.errstate(divide="raise", invalid="raise", over="raise"):
        estimate = method.run(model, np.random.default_rng(seed), steps.append)
    return Trace(estimate, model, steps, waves)


def assert_unbiased(traces, truth, allowed=0.0):
    """The mean is within `allowed`, or three standard errors if that is more."""
    ratios = [trace.estimate.probability / truth for trace in traces]
    limit = stats.t.ppf(ndtr(3), len(ratios) - 1) * stats.sem(ratios)
    assert abs(np.mean(ratios) - 1) <= max(allowed, limit)


def assert_covered(traces, truth, rate=0.9):
    """No fewer intervals hold the truth than that rate makes plausible."""
    converged = [trace for trace in traces if trace.estimate.converged]
    assert len(converged) >= 0.9 * len(traces)
    assert sum(t.holds(truth) for t in converged) >= stats.binom.ppf(1e-3, len(converged), rate)
