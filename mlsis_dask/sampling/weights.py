"""Importance weights, kept as logarithms, and the search for a step of a given difficulty."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ..arrays import Array


def normalise(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to 1, and the log of their mean before. All zero gives zeros and −inf."""
    top = log_weights.max()
    if top == -math.inf:
        return np.zeros(len(log_weights)), -math.inf
    weights = np.exp(log_weights - top)
    total = weights.sum()
    return weights / total, float(top) + math.log(total / len(weights))


def weight_cov(log_weights: Array) -> float:
    """The weights' coefficient of variation, δ in the paper. Infinite if all are zero."""
    weights, log_mean = normalise(log_weights)
    if log_mean == -math.inf:
        return math.inf
    weights -= 1 / len(weights)
    return math.sqrt(len(weights) * (weights @ weights))


def step_size(
    log_weights: Callable[[float], Array], target: float, guess: float, largest: float
) -> float:
    """The step in (0, `largest`] whose weights have cov `target`, or `largest` if that is easier.

    The search is on a log scale and widens ever faster, so the scale of g does not matter.
    """

    def excess(log_step: float) -> float:
        cov = weight_cov(log_weights(math.exp(log_step)))
        return 1.0 if cov == math.inf else (cov - target) / (cov + target)

    ceiling = math.log(largest)
    here, stride = min(math.log(guess), ceiling), 0.7
    too_hard = excess(here) > 0
    while True:
        if here == ceiling and not too_hard:
            return largest
        if here <= _LOG_SMALLEST and too_hard:
            return math.exp(here)
        there = max(here - stride, _LOG_SMALLEST) if too_hard else min(here + stride, ceiling)
        if (excess(there) > 0) != too_hard:
            return math.exp(brentq(excess, here, there, xtol=1e-12, disp=False))
        here, stride = there, 2 * stride


_LOG_SMALLEST = -700.0
