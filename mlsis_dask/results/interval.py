"""Confidence intervals for an estimated probability."""

import math

import numpy as np
from scipy.special import betaincinv, stdtrit

from .. import checks
from ..arrays import Array


def interval(
    probability: float,
    cov: float,
    dof: float = math.inf,
    binomial: tuple[int, int] | None = None,
    level: float = 0.95,
) -> tuple[float, float]:
    """A two-sided interval within [0, 1] that holds the true value with probability `level`.

    Counts of failures and trials give the exact Clopper-Pearson interval. Any other estimate is
    a product or a mean of skewed positive terms, so its error is taken as log-normal, with
    Student's t on `dof` degrees of freedom for the uncertainty of `cov` itself.
    """
    tail = (1 - checks.number("level", level, above=0, below=1)) / 2
    if binomial is not None:
        failures, trials = binomial
        safe = trials - failures
        return (
            float(betaincinv(failures, safe + 1, tail)) if failures else 0.0,
            float(betaincinv(failures + 1, safe, 1 - tail)) if safe else 1.0,
        )
    if not (probability > 0 and cov * cov < math.inf and dof > 0):
        return 0.0, 1.0
    half = -float(stdtrit(dof, tail)) * math.sqrt(math.log1p(cov * cov))
    centre = min(probability, 1.0)
    # The exponential of more than 709 overflows.
    return centre * math.exp(-half), min(1.0, centre * math.exp(min(half, 709.0)))


def intervals(probability: Array, cov: Array) -> Array:
    """(2, K), the lower and upper ends for K estimates."""
    pairs = [interval(float(p), float(c)) for p, c in zip(probability, cov, strict=True)]
    return np.reshape(pairs, (-1, 2)).T
