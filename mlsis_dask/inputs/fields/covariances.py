"""Correlation functions of random fields."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...arrays import Array

NAMES = ("exponential", "separable-exponential", "squared-exponential", "matern")
MAX_SMOOTHNESS = 50  # Beyond it, Matérn's function is the squared exponential in all but name.


@dataclass(frozen=True)
class Correlation:
    """A function of the distance r between two points, with each axis in units of its length."""

    name: str
    lengths: tuple[float, ...]
    smoothness: float | None = None

    @property
    def separable(self) -> bool:
        """Whether it is a product of one function per axis."""
        if self.name == "exponential":
            return len(self.lengths) == 1
        return self.name != "matern"

    def __call__(self, first: Array, second: Array) -> Array:
        """Correlations (P, Q) between points (P, d) and (Q, d)."""
        from scipy.spatial.distance import cdist

        metric = "cityblock" if self.name == "separable-exponential" else "euclidean"
        r = cdist(first / self.lengths, second / self.lengths, metric)
        if self.smoothness is not None:
            return _matern(math.sqrt(2 * self.smoothness) * r, self.smoothness)
        return np.exp(-(r**2) / 2 if self.name == "squared-exponential" else -r)

    def frequencies(self, count: int) -> Array:
        """`count` fixed draws (count, d) from the spectral density, from its peak to its tail.

        The correlation of two points Δx apart is the mean of cos(ω·Δx) over that density.
        """
        # NumPy never changes the stream of this generator.
        source = np.random.RandomState(0)
        omega = source.standard_normal((count, len(self.lengths)))
        if self.name == "separable-exponential":
            omega /= abs(source.standard_normal(omega.shape))  # Cauchy's law along each axis.
        elif self.name != "squared-exponential":
            dof = 2 * (self.smoothness or 0.5)  # Student's law; the exponential has ν = 1/2.
            omega /= np.sqrt(source.chisquare(dof, (count, 1)).clip(1e-24) / dof)
        rarity = np.log1p(omega**2) if self.name == "separable-exponential" else omega**2
        return omega[np.argsort(rarity.sum(axis=1))] / self.lengths


def _matern(z: Array, nu: float) -> Array:
    closed = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
    if nu in closed:
        return np.polyval(closed[nu], z) * np.exp(-z)
    return np.where(z > 0, _matern_spline(nu)(np.log(z.clip(1e-17, 300))), 1.0)


@lru_cache(maxsize=8)
def _matern_spline(nu: float) -> Callable[[Array], Array]:
    """Matérn's function against log z. Bessel's function is too slow for a large mesh."""
    from scipy.interpolate import CubicSpline
    from scipy.special import kv

    knots = np.linspace(-40, 6, 20_000)
    z = np.exp(knots)
    with np.errstate(all="ignore"):
        values = 2 / math.gamma(nu) * kv(nu, z) * (z / 2) ** nu
    # Bessel's function overflows only where the product is 1.
    return CubicSpline(knots, np.where(np.isfinite(values), values, 1.0))
