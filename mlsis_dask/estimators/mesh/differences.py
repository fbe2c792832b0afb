"""One margin at the same points on three meshes: its order of convergence, and what is to come.

If its error is c(u) hᵖ, the two differences between the meshes give the order p, and with it the
change that a mesh of size 0 would bring at each point.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from ...arrays import Array
from ..draws import Draws

_LOWEST_ORDER, _HIGHEST_ORDER = 0.4, 8.0
"""A crack tip gives 0.5. Below it the correction is many times the last change, and far above
elements' usual orders the coarsest mesh has not begun to converge."""
_LEAST_LIKENESS = 0.5
"""The least cosine between the two differences over the points. A pure power law gives 1, and
errors that are independent from mesh to mesh give about -0.4."""


def nearness(failures: Draws) -> Array:
    """Shares that favour the limit state: each weight times the share of failures as deep.

    That factor depends on g alone, so the law of the points at any one value of g is unchanged.
    """
    order = np.argsort(failures.values)
    deeper = np.cumsum(failures.weights[order]) / failures.weights.sum()
    weights = (
        failures.weights * deeper[failures.values[order].searchsorted(failures.values, "right") - 1]
    )
    return weights / weights.sum()


@dataclass(frozen=True)
class NearFailures:
    """All the failure samples near the limit state, of which the solved points are a few."""

    mean: Array
    """(n,), in standard normal space."""
    drift: Array
    """(n,): how that mean moves with the margin."""
    size: float
    """Their effective number."""

    @classmethod
    def of(cls, failures: Draws) -> "NearFailures":
        shares = nearness(failures)
        depth = failures.values - shares @ failures.values
        drift = (shares * depth) @ failures.points / (shares @ depth**2 or math.inf)
        return cls(shares @ failures.points, drift, 1 / float(shares @ shares))


@dataclass(frozen=True)
class Differences:
    """Arrays are (N,)."""

    sizes: Sequence[float]
    """From coarse to fine."""
    margin: Array
    """On the finest mesh."""
    weights: Array
    first: Array
    """The margin on the middle mesh, less that on the coarsest."""
    last: Array
    """The margin on the finest mesh, less that on the middle one."""
    points: Array
    """(N, n), in standard normal space."""
    population: NearFailures | None = None
    """If given, the points are corrected towards it."""

    def __getitem__(self, rows: np.ndarray) -> "Differences":
        names = "margin", "weights", "first", "last", "points"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def order(self) -> float:
        """The p that gives the two differences their ratio in size. Infinite if the last is 0."""
        first, last = self._product(self.first, self.first), self._product(self.last, self.last)
        if not (first and last):
            return -math.inf if last else math.inf
        coarse, fine = -np.diff(np.log(self.sizes))

        def excess(p: float) -> float:
            ratio = math.expm1(p * coarse) / -math.expm1(-p * fine) if p else coarse / fine
            return math.log(ratio) - (math.log(first) - math.log(last)) / 2

        # Wider than any order that is believed, and narrow enough for the powers not to overflow.
        reach = min(4 * _HIGHEST_ORDER, 300 / max(coarse, fine))
        if excess(-reach) > 0 or excess(reach) < 0:
            return -math.copysign(reach, excess(0))
        return brentq(excess, -reach, reach)

    @property
    def is_noisy(self) -> bool:
        return self._likeness < _LEAST_LIKENESS

    @property
    def irregularity(self) -> str:
        """Why the margin does not converge regularly, as a clause; empty if it does."""
        if self.order == math.inf:
            return ""
        if self.order < _LOWEST_ORDER:
            trend = "hardly shrink" if self.order > 0 else "grow"
            return f"the changes of g from mesh to mesh {trend}"
        if self._likeness < -_LEAST_LIKENESS:
            return "g swings to and fro from mesh to mesh"
        if self.order > _HIGHEST_ORDER:
            return f"the observed order, {self.order:.1f}, is too high to be believed"
        return ""

    def remainder(self) -> Array:
        """The change from the finest mesh to size 0, if the error is c hᵖ."""
        shrinks = (self.sizes[2] / self.sizes[1]) ** max(self.order, _LOWEST_ORDER)
        return self.last * shrinks / (1 - shrinks)

    def remainder_of_two_terms(self) -> Array:
        """The same if it is a hᵏ + b hᵏ⁺¹, with the whole numbers on either side of the order."""
        if not math.isfinite(self.order):
            return np.zeros_like(self.last)
        exponents = max(1, int(self.order)) + np.arange(2)
        powers = (np.array(self.sizes)[:, None] / self.sizes[2]) ** exponents
        return -np.linalg.solve(np.diff(powers, axis=0), [self.first, self.last]).sum(axis=0)

    def shift(self, change: Array, rate: float) -> float:
        """The t for which margin ≤ t is as likely as margin + change ≤ 0.

        `rate` is the slope of the logarithm of that probability against t.
        """
        # The part of the change that is in proportion to the margin moves no limit state.
        if population := self.population:
            slope = float(self._slopes(self.points, change) @ population.drift)
        else:
            slope = float(self._slopes(self.margin[:, None], change)[0])
        # No mesh that converges changes a margin's scale by half. A steeper line is noise.
        slope = min(max(slope, -0.5), 0.5)
        t = (slope * self.margin - change) / (1 + slope)
        if population:
            centre = np.average(self.points, axis=0, weights=self.weights)
            t += self._slopes(self.points, t) @ (population.mean - centre)
        return float(logsumexp(rate * t, b=self.weights / self.weights.sum())) / rate

    @property
    def _likeness(self) -> float:
        first, last = (math.sqrt(self._product(x, x)) for x in (self.first, self.last))
        return self._product(self.first, self.last) / first / last if first and last else 1.0

    def _product(self, a: Array, b: Array) -> float:
        return float(self.weights @ (a * b))

    def _slopes(self, x: Array, y: Array) -> Array:
        """Those (n,) of the weighted least-squares plane through y (N,) over x (N, n)."""
        # The constant is fitted too, so that an x which only rounding moves gets no slope.
        root, columns = np.sqrt(self.weights), np.column_stack([x - x[0], np.ones(len(x))])
        scale = np.append(abs(x).max(axis=0).clip(min=1e-300), 1.0)
        fitted = np.linalg.lstsq(root[:, None] * columns / scale, root * y, rcond=1e-9)[0]
        return (fitted / scale)[:-1]
