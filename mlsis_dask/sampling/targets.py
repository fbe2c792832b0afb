"""The densities that particles pass through. Each is the standard normal times a likelihood.

`log_likelihood` takes values (N, levels) and reads only the columns in `levels`.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from ..arrays import Array


def log_smooth_indicator(values: Array, sigma: float) -> Array:
    """log Φ(−g/σ). At σ = ∞ it is 0, which leaves the standard normal."""
    if sigma == math.inf:
        return np.zeros(len(values))
    with np.errstate(over="ignore"):
        return log_ndtr(values / -sigma)


@dataclass(frozen=True)
class Smoothed:
    """Φ(−g/σ) on `level` to the power β, times the same on the level below to the power 1 − β."""

    level: int
    sigma: float = math.inf
    beta: float = 1.0

    @property
    def levels(self) -> tuple[int, ...]:
        return (self.level,) if self.beta == 1 else (self.level - 1, self.level)

    @property
    def reach(self) -> float:
        """The largest t for which particles from this density stand for all of g ≤ t."""
        return 1.5 * self.sigma

    def log_likelihood(self, values: Array) -> Array:
        fine = log_smooth_indicator(values[:, self.level], self.sigma)
        if self.beta == 1:
            return fine
        coarse = log_smooth_indicator(values[:, self.level - 1], self.sigma)
        return self.beta * fine + (1 - self.beta) * coarse

    def log_ratio(self, values: Array) -> Array:
        """log Φ(−g/σ) on this level, less the same on the level below."""
        fine = log_smooth_indicator(values[:, self.level], self.sigma)
        return fine - log_smooth_indicator(values[:, self.level - 1], self.sigma)


@dataclass(frozen=True)
class Subset:
    """The indicator of g ≤ `threshold` on `level`."""

    level: int
    threshold: float = math.inf

    @property
    def levels(self) -> tuple[int, ...]:
        return (self.level,)

    @property
    def reach(self) -> float:
        return self.threshold

    def log_likelihood(self, values: Array) -> Array:
        return np.where(values[:, self.level] <= self.threshold, 0.0, -np.inf)


Target = Smoothed | Subset
