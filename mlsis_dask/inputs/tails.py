"""Quantiles far in a tail, where many of SciPy's lose their digits.

For many families SciPy computes ``isf(q)`` as ``ppf(1 - q)``, which is off by several per cent
in q at u = 8 and infinite beyond 8.3. The density stays accurate. Integrated inwards from the far
end, it gives y = -log P(X > x) to full relative precision, and a spline inverts that.

The position is held as t, the logarithm of the distance from an origin inside the distribution,
or its logit if the support ends. A power law, at infinity or at that end, is then a straight line
in (y, t), and the table is continued as one where floating point can follow the tail no further.
Everything here is an upper tail: a lower one is mirrored first.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logsumexp

from ..arrays import Array

_NODES = 400
"""Enough for the six digits that the tests ask of a quantile."""
_LOG_TINY = -700.0
"""A little above the logarithm of the smallest normal float, which is -708."""


@dataclass(frozen=True)
class Axis:
    """The map from t to x, between `origin` and `end`."""

    origin: float
    end: float

    def x(self, t: Array) -> Array:
        if math.isinf(self.end):
            return self.origin + np.exp(np.minimum(t, -_LOG_TINY))
        width = self.end - self.origin
        return np.where(t < 0, self.origin + width * expit(t), self.end - width * expit(-t))

    def log_slope(self, t: Array) -> Array:
        if math.isinf(self.end):
            return t
        return math.log(self.end - self.origin) + log_expit(t) + log_expit(-t)

    def span(self, first: float) -> tuple[float, float]:
        """t at x = `first`, and as far out as x can be resolved."""
        if math.isinf(self.end):
            return math.log(first - self.origin), -_LOG_TINY
        gap = self.end - first
        # Nearer than this, the rounding of x disturbs the density more than a power law would.
        nearest = max(math.sqrt(gap) * math.sqrt(math.ulp(self.end)), 1e-300)
        start = math.log(first - self.origin) - math.log(gap)
        return start, math.log(self.end - self.origin) - math.log(nearest)


LogExceedance = Callable[[Axis, Array], Array]
"""y at the leading part of the nodes t for which it can be computed."""


@dataclass(frozen=True, eq=False)
class Tail:
    axis: Axis
    y: Array
    t: Array

    @classmethod
    def tabulate(cls, axis: Axis, u: float, first: float, source: LogExceedance) -> Self | None:
        """The tail from `first`, the quantile at `u`; None if `source` disagrees with that."""
        if not axis.origin < first < axis.end:
            return None
        start, stop = axis.span(first)
        if stop < start + 1:
            return None
        t = start + np.expm1(np.linspace(0, math.log1p(stop - start), _NODES // 2))
        # The first pass only finds where the second should put its nodes.
        for last in (False, True):
            y = source(axis, t)
            y = y[: _count_leading(np.isfinite(y) & (np.diff(y, prepend=0) > 0))]
            if len(y) < 4:
                return None
            t = t[: len(y)]
            if not last:
                t = np.interp(np.linspace(math.log(y[0]), math.log(y[-1]), _NODES), np.log(y), t)
        return cls(axis, y, t) if abs(y[0] + log_ndtr(-u)) < 1e-4 else None

    def quantile(self, u: Array) -> Array:
        y = -log_ndtr(-u)
        # The slope beyond the table is taken over its last 2%, since one step may be noisy.
        back = len(self.y) // 50 + 2
        slope = (self.t[-1] - self.t[-back]) / (self.y[-1] - self.y[-back])
        inside = np.minimum(y, self.y[-1])
        return self.axis.x(self._spline(inside) + slope * (y - inside))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicHermiteSpline, CubicSpline

        # Slopes of at most three times the secants keep it rising where the table is noisy.
        secants = np.pad(np.diff(self.t) / np.diff(self.y), 1, mode="edge")
        steepest = 3 * np.minimum(secants[:-1], secants[1:])
        slopes = CubicSpline(self.y, self.t)(self.y, 1).clip(0, steepest)
        return CubicHermiteSpline(self.y, self.t, slopes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tail, (self.axis, self.y, self.t)


def from_density(logpdf: Callable[[Array], Array]) -> LogExceedance:
    def log_exceedance(axis: Axis, t: Array) -> Array:
        at_nodes = logpdf(axis.x(t))
        t = t[: _count_leading(np.isfinite(at_nodes) & (at_nodes > _LOG_TINY))]
        if len(t) < 2:
            return np.empty(0)
        offsets, weights = np.polynomial.legendre.leggauss(8)
        half = np.diff(t)[:, None] / 2
        inner = t[:-1, None] + half * (1 + offsets)
        panels = logsumexp(logpdf(axis.x(inner)) + axis.log_slope(inner), b=half * weights, axis=1)
        before, last = at_nodes[len(t) - 2 : len(t)] + axis.log_slope(t[-2:])
        beyond = last - np.log((before - last) / (t[-1] - t[-2]))
        return -np.logaddexp.accumulate(np.append(beyond, panels[::-1]))[::-1]

    return log_exceedance


def _count_leading(good: Any) -> int:
    return int(np.append(good, False).argmin())
