"""Richardson extrapolation of a failure probability to meshes of size 0.

A few failure samples near the limit state are solved again on two coarser meshes. If the error of
g is c(u) hᵖ, the two differences between the three meshes give the order p, and with it the change
of g that a mesh of size 0 would bring at each point. The run's own curve of P(g ≤ t) turns such
changes into a probability, so no sample has to cross the limit state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp, ndtri, stdtrit

from ..arrays import Array
from .interface import Curve, Estimate, Samples, Unmeasurable

FEWEST_POINTS = 6
"""With fewer, the scatter between the points cannot be judged."""
_LOWEST_ORDER, _HIGHEST_ORDER = 0.4, 8.0
"""A crack tip gives 0.5. Below it the correction is many times the last change, and far above
elements' usual orders the coarsest mesh has not begun to converge."""
_LEAST_LIKENESS = 0.5
"""The least cosine between the two differences over the points. A pure power law gives 1, and
errors that are independent from mesh to mesh give about -0.4."""
_FORM_MARGIN = 1.5
"""Times the gap between two forms of the error. If the second form is the true one, the interval
then still holds in 93% of runs or more, whatever the sampling error."""
_BEYOND_CURVE = 0.15
"""The relative standard error of a change of log P that lies beyond the run's curve."""


@dataclass(frozen=True)
class Population:
    """All the failure samples near the limit state, of which the solved points are a few."""

    mean: Array
    """(n,), in standard normal space."""
    drift: Array
    """(n,): how that mean moves with g."""
    size: float
    """Their effective number."""

    @classmethod
    def of(cls, failures: Samples) -> "Population":
        shares = nearness(failures)
        depth = failures.values - shares @ failures.values
        drift = (shares * depth) @ failures.points / (shares @ depth**2 or math.inf)
        return cls(shares @ failures.points, drift, 1 / float(shares @ shares))


@dataclass(frozen=True)
class Differences:
    """g at the same points on three meshes. Arrays are (N,)."""

    sizes: Sequence[float]
    """From coarse to fine."""
    g: Array
    """On the finest mesh."""
    weights: Array
    first: Array
    """g on the middle mesh, less g on the coarsest."""
    last: Array
    """g on the finest mesh, less g on the middle one."""
    points: Array
    """(N, n), in standard normal space."""
    population: Population | None = None
    """If given, the points are corrected towards it."""

    def __getitem__(self, rows: np.ndarray) -> "Differences":
        names = "g", "weights", "first", "last", "points"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def slopes(self, x: Array, y: Array) -> Array:
        """Those (n,) of the weighted least-squares plane through y (N,) over x (N, n)."""
        # The constant is fitted too, so that an x which only rounding moves gets no slope.
        root, columns = np.sqrt(self.weights), np.column_stack([x - x[0], np.ones(len(x))])
        scale = np.append(abs(x).max(axis=0).clip(min=1e-300), 1.0)
        fitted = np.linalg.lstsq(root[:, None] * columns / scale, root * y, rcond=1e-9)[0]
        return (fitted / scale)[:-1]

    def product(self, a: Array, b: Array) -> float:
        return float(self.weights @ (a * b))


@dataclass(frozen=True)
class Extrapolation:
    """A figure that could not be found is NaN."""

    coarser: tuple[float, float] = (math.nan, math.nan)
    """Rough probabilities on the coarsest and the middle mesh."""
    order: float = math.nan
    probability: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    irregular: str = ""
    """Why the meshes do not converge regularly, as a clause; empty if they do."""


class ThresholdLaw:
    """P(g ≤ t) on the finest mesh. Its reliability index is taken as straight between the points
    of the run's curve, and beyond them."""

    def __init__(self, curve: Curve, estimate: Estimate) -> None:
        usable = (curve.probability < 1) & np.isfinite(curve.cov) & (curve.at != 0)
        at = np.append(curve.at[usable], 0.0)
        order = np.argsort(at)
        self._at = at[order]
        probability = np.append(curve.probability[usable], estimate.probability)
        self._index = ndtri(probability.clip(max=1 - 1e-9))[order]
        self._cov = np.append(curve.cov[usable], estimate.cov)[order].clip(min=estimate.cov)
        if not self._index[-1] > self._index[0]:
            raise Unmeasurable("the run does not show how the probability changes with g")
        self.log_estimate, self.cov = math.log(estimate.probability), estimate.cov
        self._slope = np.ptp(self._index) / np.ptp(self._at)

    def log_probability(self, t: Array) -> Array:
        inside = t.clip(self._at[0], self._at[-1])
        return log_ndtr(np.interp(inside, self._at, self._index) + self._slope * (t - inside))

    def log_error(self, t: Array, weights: Array) -> float:
        """The standard error of the logarithm of a weighted mean of P(g ≤ t)."""
        whole = self.log_probability(t)
        beyond = whole - self.log_probability(t.clip(self._at[0], self._at[-1]))
        sampling = np.sqrt(np.log1p(np.interp(t, self._at, self._cov) ** 2))
        shares = np.exp(whole - logsumexp(whole, b=weights)) * weights
        return math.hypot(shares @ sampling, _BEYOND_CURVE * (shares @ abs(beyond)))


def nearness(failures: Samples) -> Array:
    """Shares that favour the limit state: each weight times the share of failures as deep.

    That factor depends on g alone, so the law of the points at any one value of g is unchanged.
    """
    order = np.argsort(failures.values)
    deeper = np.cumsum(failures.weights[order]) / failures.weights.sum()
    weights = (
        failures.weights * deeper[failures.values[order].searchsorted(failures.values, "right") - 1]
    )
    return weights / weights.sum()


def extrapolate(found: Differences, law: ThresholdLaw, dof: float) -> Extrapolation:
    """`dof` is that of the estimate's own error."""
    found = found[np.isfinite(found.first) & np.isfinite(found.last)]
    count = len(found.g)
    if count < FEWEST_POINTS:
        raise Unmeasurable(f"only {count} points have a value of g on all three meshes")
    found, scatter = _with_least_scatter(found, law)
    coarsest, middle = (
        math.exp(_log_probability(found, change, law))
        for change in (-found.first - found.last, -found.last)
    )
    order = _order(found)
    shown = order if math.isfinite(order) else math.nan
    last_change = abs(_log_probability(found, -found.last, law) - law.log_estimate)
    # An error that is mostly noise cannot be extrapolated, but a small one can be bounded.
    noisy = _likeness(found) < _LEAST_LIKENESS
    irregular = _irregularity(found, order)
    if not irregular and noisy and last_change > 2 * law.cov:
        irregular = "one refinement's change of g at a point says little of the next one's"
    if irregular:
        return Extrapolation((coarsest, middle), shown, irregular=irregular)
    centre = _at_size_zero(found, law)
    # Three meshes cannot tell one power of h from the sum of two. The gap between the two readings
    # stands for that doubt. It is 0 where the observed order is a whole number.
    form = abs(_log_probability(found, _remainder_of_two_terms(found, order), law) - centre)
    if noisy:
        form = max(form, last_change, 2 * abs(centre - law.log_estimate))
    sampling = law.log_error(_thresholds(found, _remainder(found, order)), found.weights)
    half = math.hypot(
        stdtrit(dof, 0.975) * sampling,
        scatter,
        _FORM_MARGIN * form,
    )
    lower, probability, upper = np.exp(np.minimum(centre + np.array([-half, 0, half]), 0)).tolist()
    return Extrapolation((coarsest, middle), shown, probability, lower, upper)


def _at_size_zero(found: Differences, law: ThresholdLaw) -> float:
    return _log_probability(found, _remainder(found, _order(found)), law)


def _with_least_scatter(found: Differences, law: ThresholdLaw) -> tuple[Differences, float]:
    """The points with or without their population, and the 95% error that they give log P.

    With few inputs, a plane through the changes says what they would be at the mean of all the
    failure samples, which removes most of that error. With many it would only add noise.
    """
    count, inputs = found.points.shape
    effective = found.weights.sum() ** 2 / (found.weights @ found.weights)

    def error(some: Differences) -> float:
        rows = np.arange(count)
        jackknife = [_at_size_zero(some[rows != row], law) for row in rows]
        dof = max(effective - 2 - inputs * bool(some.population), 2)
        return float(stdtrit(dof, 0.975)) * math.sqrt((count - 1) * np.var(jackknife))

    plain = replace(found, population=None)
    choices = [(plain, error(plain))]
    if found.population and 2 * inputs <= count:
        of_mean = choices[0][1] * math.sqrt(effective / found.population.size)
        choices.append((found, math.hypot(error(found), of_mean)))
    return min(choices, key=lambda choice: choice[1])


def _order(found: Differences) -> float:
    """The p that gives the two differences their ratio in size. Infinite if the last is 0."""
    first, last = found.product(found.first, found.first), found.product(found.last, found.last)
    if not (first and last):
        return -math.inf if last else math.inf
    coarse, fine = -np.diff(np.log(found.sizes))

    def excess(p: float) -> float:
        ratio = math.expm1(p * coarse) / -math.expm1(-p * fine) if p else coarse / fine
        return math.log(ratio) - (math.log(first) - math.log(last)) / 2

    # Wider than any order that is believed, and narrow enough for the powers not to overflow.
    reach = min(4 * _HIGHEST_ORDER, 300 / max(coarse, fine))
    if excess(-reach) > 0 or excess(reach) < 0:
        return -math.copysign(reach, excess(0))
    return brentq(excess, -reach, reach)


def _likeness(found: Differences) -> float:
    first, last = (math.sqrt(found.product(x, x)) for x in (found.first, found.last))
    return found.product(found.first, found.last) / first / last if first and last else 1.0


def _irregularity(found: Differences, order: float) -> str:
    if order == math.inf:
        return ""
    if order < _LOWEST_ORDER:
        return "the changes of g from mesh to mesh " + ("hardly shrink" if order > 0 else "grow")
    if _likeness(found) < -_LEAST_LIKENESS:
        return "g swings to and fro from mesh to mesh"
    if order > _HIGHEST_ORDER:
        return f"the observed order, {order:.1f}, is too high to be believed"
    return ""


def _remainder(found: Differences, order: float) -> Array:
    """The change of g from the finest mesh to size 0, if its error is c hᵖ."""
    shrinks = (found.sizes[2] / found.sizes[1]) ** max(order, _LOWEST_ORDER)
    return found.last * shrinks / (1 - shrinks)


def _remainder_of_two_terms(found: Differences, order: float) -> Array:
    """The same if it is a hᵏ + b hᵏ⁺¹, with the whole numbers on either side of `order`."""
    if order == math.inf:
        return np.zeros_like(found.last)
    powers = (np.array(found.sizes)[:, None] / found.sizes[2]) ** (
        max(1, int(order)) + np.arange(2)
    )
    return -np.linalg.solve(np.diff(powers, axis=0), [found.first, found.last]).sum(axis=0)


def _thresholds(found: Differences, change: Array) -> Array:
    """For each point, the t such that g + change ≤ 0 is g ≤ t, were all points like it.

    The part of the change that is in proportion to g moves no limit state, so it is taken out.
    """
    if population := found.population:
        slope = float(found.slopes(found.points, change) @ population.drift)
    else:
        slope = float(found.slopes(found.g[:, None], change)[0])
    # No mesh that converges changes the scale of g by half. A steeper line is noise.
    slope = min(max(slope, -0.5), 0.5)
    t = (slope * found.g - change) / (1 + slope)
    if population:
        centre = np.average(found.points, axis=0, weights=found.weights)
        t += found.slopes(found.points, t) @ (population.mean - centre)
    return t


def _log_probability(found: Differences, change: Array, law: ThresholdLaw) -> float:
    shares = found.weights / found.weights.sum()
    return float(logsumexp(law.log_probability(_thresholds(found, change)), b=shares))
