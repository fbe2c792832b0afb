import math

import numpy as np
import pytest
from scipy.special import ndtr

import mlsis_dask as md
from tests.estimators.support import P3, assert_unbiased, converging, hierarchy, run


def test_the_estimate_is_the_share_of_failures_on_the_finest_level():
    traces = [run(md.MonteCarlo(3e4), converging(), seed, keep=not seed) for seed in range(20)]
    assert_unbiased(traces, P3)
    first = traces[0]
    failures = sum((points[:, 0] >= 3).sum() for wave in first.waves for _, points in wave)
    assert first.estimate.binomial == (failures, 30_000)
    assert first.estimate.cov == pytest.approx(math.sqrt((1 - failures / 30_000) / failures))
    assert first.model.evaluations == [0, 0, 30_000]


def test_waves_and_kept_failures_do_not_grow_with_the_samples():
    problem = hierarchy(lambda x: 1 - x[:, 0], dims=[1])
    small, large = (run(md.MonteCarlo(n), problem, keep=True) for n in (300_000, 1_500_000))
    assert max(len(w[0][1]) for w in small.waves) == max(len(w[0][1]) for w in large.waves)
    samples, curve = large.estimate.draws, large.estimate.by_threshold
    assert len(samples.points) == len(small.estimate.draws.points)
    assert samples.weights.sum() == pytest.approx(large.estimate.probability)
    assert (abs(np.log(curve.probability / ndtr(curve.at - 1))) < 4.5 * curve.cov).all()
    assert large.steps[-1].probability == large.estimate.probability


def test_no_failure_is_not_convergence():
    estimate = run(md.MonteCarlo(1000), hierarchy(lambda x: 8 - x[:, 0])).estimate
    assert "none of 1,000 samples failed" in estimate.reason
    assert (estimate.probability, estimate.binomial, estimate.draws) == (0, (0, 1000), None)


def test_the_budget_is_used_to_the_last_solve():
    estimate = run(md.MonteCarlo(5000), hierarchy(lambda x: x[:, 0]), max_cost=1234.5).estimate
    assert estimate.binomial[1] == 1234 and not estimate.converged
