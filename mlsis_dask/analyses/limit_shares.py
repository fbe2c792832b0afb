"""Each limit's own probability. A limit fails only where the problem does, so it is a share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..estimators.interface import Estimate

_FEWEST_SAMPLES = 5
"""With fewer effective samples in a limit's failure domain, its error cannot be judged."""
_LARGEST_COV = 1.0
MOST_UNKNOWN = 0.01
"""The share of the failure samples' weight for which the outputs may be missing."""
_SHARES = np.array([0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.12, 0.07, 0.04, 0.02, 0.01])
"""The shares of a limit's failures that lie beyond the points of its exceedance curve."""


@dataclass(frozen=True)
class LimitEstimates:
    """One run's figures, each (limits,)."""

    probability: Array
    variance: Array
    samples: Array
    """The effective number of samples that fail the limit."""


def unknown(count: int) -> LimitEstimates:
    return LimitEstimates(*np.full((3, count), np.nan))


def from_counts(failures: Array, trials: int) -> LimitEstimates:
    """For crude Monte Carlo."""
    probability = failures / trials
    return LimitEstimates(probability, probability * (1 - probability) / trials, failures)


def from_samples(estimate: Estimate, weights: Array, fails: Mask, known: Mask) -> LimitEstimates:
    """From distinct failure samples (M,), and which limits each of them fails (M, limits)."""
    total = weights[known].sum()
    if not total > (1 - MOST_UNKNOWN) * weights.sum():
        return unknown(fails.shape[1])
    weights, fails = weights[known] / total, fails[known]
    share, squares = weights @ fails, weights**2 @ fails
    # The error of the share if the samples were independent. Even a share of 1 has one: the next
    # sample might not have failed this limit.
    sampled = weights**2 @ (fails - share) ** 2 + (weights @ weights) ** 2 * (fails.shape[1] > 1)
    # Samples of chains come in families, which the estimate's own error has counted. A limit holds
    # its share of the families, and so its share of the variance.
    relative = np.maximum(estimate.cov**2 * share, (estimate.cov * share) ** 2 + sampled)
    effective = np.divide(share**2, squares, out=np.zeros_like(share), where=squares > 0)
    probability = estimate.probability
    return LimitEstimates(probability * share, probability**2 * relative, effective)


def curve_points(margin: Array, weights: Array) -> Array:
    """The rising t ≤ 0 at which to give P(margin ≤ t). There are none if no sample fails."""
    rows = np.flatnonzero(np.isfinite(margin) & (margin <= 0) & (weights > 0))
    if not len(rows):
        return np.empty(0)
    rows = rows[np.argsort(margin[rows])]
    below = np.cumsum(weights[rows]) / weights[rows].sum()
    return np.unique(np.append(margin[rows][below[:-1].searchsorted(_SHARES)], 0.0))


def pool_limits(runs: Sequence[LimitEstimates]) -> tuple[Array, Array]:
    """Each limit's probability and coefficient of variation, NaN where too little was learnt."""
    each = np.array([run.probability for run in runs])
    probability = each.mean(axis=0)
    variance = np.mean([run.variance for run in runs], axis=0)
    if len(runs) > 1:
        variance = np.maximum(variance, each.var(axis=0, ddof=1))
    with np.errstate(invalid="ignore", divide="ignore"):
        cov = np.sqrt(variance / len(runs)) / probability
    samples = np.sum([run.samples for run in runs], axis=0)
    learnt = (samples >= _FEWEST_SAMPLES) & (probability > 0) & (cov <= _LARGEST_COV)
    return np.where(learnt, probability, np.nan), np.where(learnt, cov, np.nan)
