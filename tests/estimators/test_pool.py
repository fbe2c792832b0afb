import math

import numpy as np
import pytest

from mlsis_dask.estimators.interface import Curve, Estimate
from mlsis_dask.estimators.pool import pool, pool_levels, pool_thresholds
from mlsis_dask.results.interval import interval


def _pooled(runs, true_cov, claimed_cov, trials=1000):
    sigma = math.sqrt(math.log1p(true_cov**2))
    values = 1e-4 * np.random.default_rng(runs).lognormal(-(sigma**2) / 2, sigma, (trials, runs))
    return [pool([Estimate(p, claimed_cov, 0) for p in row]) for row in values]


@pytest.mark.parametrize(
    ("runs", "true_cov", "claimed_cov"), [(2, 0.2, 0.2), (5, 0.4, 0.4), (20, 0.3, 0.06)]
)
def test_pooled_intervals_cover_even_if_many_runs_understate_their_error(
    runs, true_cov, claimed_cov
):
    pooled = _pooled(runs, true_cov, claimed_cov)
    low, high = np.array([interval(e.probability, e.cov, e.dof) for e in pooled]).T
    assert np.mean((low <= 1e-4) & (high >= 1e-4)) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(low))
    assert np.median([e.cov for e in pooled]) == pytest.approx(true_cov / runs**0.5, rel=0.15)


def test_only_runs_that_disagree_are_warned_of():
    assert sum(bool(e.warnings) for e in _pooled(10, 0.1, 0.1, 300)) <= 3
    assert all("scatter" in e.warnings[0] for e in _pooled(20, 0.3, 0.05, 20))


def test_counts_are_pooled_exactly():
    pooled = pool([Estimate(k / 100, math.inf, 0, binomial=(k, 100)) for k in (0, 3)])
    assert (pooled.probability, pooled.binomial) == (0.015, (3, 200))
    assert pooled.cov == pytest.approx(math.sqrt(0.985 / 3))


def test_one_run_that_did_not_converge_is_neither_dropped_nor_hidden():
    pooled = pool([Estimate(2e-3, 0.1, 0, warnings=("odd",)), Estimate(0.0, math.inf, 0, "stuck")])
    assert (pooled.probability, pooled.cov, pooled.converged) == (1e-3, math.inf, False)
    assert pooled.reason == "1 of 2 runs did not converge; the first: stuck"
    assert pooled.warnings == ("In 1 of 2 runs: odd",)


def _curve(at, probability):
    return Curve(np.array(at, dtype=float), np.array(probability), np.full(len(at), 0.1))


def test_thresholds_are_pooled_where_all_runs_reach():
    grids = np.linspace(-1, 2, 7), np.linspace(-0.4, 3, 9)
    pooled = pool_thresholds([_curve(t, 1e-3 * np.exp(t)) for t in grids])
    assert (pooled.at[0], pooled.at[-1]) == (-0.4, 2)
    assert pooled.probability == pytest.approx(1e-3 * np.exp(pooled.at))
    assert pooled.cov == pytest.approx(0.1 / 2**0.5)


def test_levels_are_pooled_over_the_runs_that_learnt_them():
    pooled = pool_levels([_curve([1, 2], [0.5, 0.1]), _curve([2], [0.3])])
    assert pooled.at.tolist() == [1, 2]
    assert pooled.probability == pytest.approx([0.5, 0.2])
