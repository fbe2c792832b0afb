"""Tests of bias and coverage over the runs on many problems together.

A few runs on one problem show only a gross error. Pooled, the same runs show a bias of 3%.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import mlsis_dask as md

RISK = 1e-3
"""How often an honest method fails each test."""
KNOWN_BIAS = 0.0035
"""Stopping on a run's own variance leaves about cov² = 0.25%, and references are good to 0.1%."""


def runs_on(known, count, method=None):
    """Results for the first seeds, which must converge and have no gross error."""
    method = method or md.Auto()
    results = [
        md.estimate(known.problem, method, seed=seed, on_failure=known.on_failure)
        for seed in range(count)
    ]
    assert all(result.converged and result.cov <= method.cov for result in results)
    pool = Pool.of((result, known.probability) for result in results)
    errors = (pool.estimates - 1) / method.cov
    assert abs(errors.mean()) < stats.norm.isf(RISK / 2) / count**0.5
    assert errors @ errors < stats.chi2(count).isf(RISK)
    pool.assert_covered()
    return results


@dataclass(frozen=True)
class Pool:
    """Estimates and the ends of their 95% intervals, as multiples of each one's true value."""

    estimates: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    @classmethod
    def of(cls, results_and_truths):
        rows = [np.divide([x.probability, *x.interval()], p) for x, p in results_and_truths]
        return cls(*np.transpose(rows))

    def assert_unbiased(self):
        bias, error = self.estimates.mean() - 1, stats.sem(self.estimates)
        limit = KNOWN_BIAS + stats.t(len(self.estimates) - 1).isf(RISK / 2) * error
        assert abs(bias) <= limit, f"the bias is {bias:.2%}, beyond {limit:.2%}"

    def assert_covered(self):
        held, runs = np.sum((self.lows <= 1) & (self.highs >= 1)), len(self.estimates)
        assert held >= stats.binom(runs, 0.95).ppf(RISK), f"{held} of {runs} intervals held"

    def with_bias(self, bias):
        return Pool(*((1 + bias) * x for x in (self.estimates, self.lows, self.highs)))

    def half_as_wide_as_warranted(self):
        """Each interval as ± one standard deviation of the runs' errors, where two are due.

        Halving the stated intervals would not do: those of a learned model are so wide that their
        halves still hold.
        """
        half = stats.norm.ppf(0.975) / 2 * np.sqrt(np.mean((self.estimates - 1) ** 2))
        return Pool(self.estimates, self.estimates - half, self.estimates + half)
