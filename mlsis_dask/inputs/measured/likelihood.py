"""One family's fit to a sample: by maximum likelihood, with the other parameters that it allows.

A value that is known only by bounds enters the likelihood by the probability between them. The
families' own formulas hold for exact values alone, so with bounds the maximum is searched for, and
the allowed parameters come from the likelihood on a grid. Its prior is flat in the location and in
the logarithm of the spread, which for exact normal values gives the classical confidence intervals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from .families import FAMILIES, FittedFamily, Parameters, Unfit
from .sample import Sample

PLAUSIBLE = 6.0
"""A fit whose AIC is this far above the best one's has a twentieth of its likelihood."""
_GRID = 48
"""Cells along each axis. Each is then about a quarter of a standard error wide."""
_NEGLIGIBLE = 10.0
"""The grid spans the parameters whose log-density is within this of the greatest."""
_WIDEST = 5.0
"""The grid ends at e⁵ times the fitted spread, which three values exceed once in 10,000 fits."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples, modulo 1, fill the unit interval evenly however many of them are taken."""


@dataclass(frozen=True)
class Fit:
    name: str
    parameters: Parameters
    log_likelihood: float
    anderson_darling: float

    @property
    def family(self) -> FittedFamily:
        return FAMILIES[self.name]

    @property
    def aic(self) -> float:
        return 2 * (len(self.parameters) - self.log_likelihood)


def ranked_fits(
    names: Sequence[str], sample: Sample
) -> tuple[tuple[Fit, ...], tuple[tuple[str, str], ...]]:
    """The fits with the best one first, and the families that have none, each with the reason."""
    fits, unfit = [], []
    for name in names:
        try:
            fits.append(_fit(name, sample))
        except Unfit as reason:
            unfit.append((name, str(reason)))
    return tuple(sorted(fits, key=lambda fit: (fit.aic, fit.name))), tuple(unfit)


def plausible_among(ranked: Sequence[Fit]) -> tuple[Fit, ...]:
    """The fits that the values cannot tell from the best one."""
    return tuple(fit for fit in ranked if fit.aic - ranked[0].aic < PLAUSIBLE)


def _fit(name: str, sample: Sample) -> Fit:
    family = FAMILIES[name]
    if family.positive and sample.high.min() <= 0:
        raise Unfit(f"it holds only values above 0, but the least is {sample.high.min():g}")
    if sample.exact.all():
        first, second = family.fit(sample.low)
        parameters = float(first), float(second)
        total = math.fsum(family.logpdf(parameters, sample.low).tolist())
    else:
        parameters = _maximum(family, sample)
        total = float(log_likelihood(family, parameters, sample))
    return Fit(name, parameters, total, anderson_darling(family, parameters, sample))


def log_likelihood(family: FittedFamily, parameters: Parameters, sample: Sample) -> Array:
    """Parameters may be arrays whose last axis has length 1."""
    (values, repeats), (low, high, counts) = sample.distinct
    between = log_between(family, parameters, low, high)
    return (family.logpdf(parameters, values) * repeats).sum(-1) + (between * counts).sum(-1)


def log_between(family: FittedFamily, parameters: Parameters, low: Array, high: Array) -> Array:
    """The logarithm of the probability between two ends, taken from the tail that is nearer."""
    below_low, above_low = family.log_tails(parameters, low)
    below_high, above_high = family.log_tails(parameters, high)
    whole = np.minimum(below_high, above_low)
    beyond = np.where(below_high < above_low, below_low, above_high)
    return whole + np.log(np.maximum(-np.expm1(beyond - whole), 1e-300))


def anderson_darling(family: FittedFamily, parameters: Parameters, sample: Sample) -> float:
    """Values that are known by bounds are spread evenly over the probability between them."""
    count, bounded = len(sample), ~sample.exact
    below, above = family.log_tails(parameters, sample.low)
    if bounded.any():
        below_high, above_high = family.log_tails(parameters, sample.high[bounded])
        share = (0.5 + _GOLDEN * np.arange(bounded.sum())) % 1
        low, high = np.log1p(-share), np.log(share)
        below[bounded] = np.logaddexp(low + below[bounded], high + below_high)
        above[bounded] = np.logaddexp(low + above[bounded], high + above_high)
        order = np.argsort(below - above)
        below, above = below[order], above[order]
    return float(-count - np.sum((2 * np.arange(count) + 1) * (below + above[::-1])) / count)


def allowed_with_bounds(fit: Fit, sample: Sample, first: Array, second: Array) -> Parameters:
    """The parameters at these probabilities of the spread's and the location's confidence."""
    shifts, stretches, density = _grid(fit, sample)
    stretch = _quantiles(stretches, density.sum(axis=1), first)
    rows = np.searchsorted(stretches, stretch).clip(1, _GRID) - 1
    shift = np.empty_like(stretch)
    for row in np.unique(rows):
        shift[rows == row] = _quantiles(shifts, density[row], second[rows == row])
    return fit.family.moved(fit.parameters, shift, stretch)


def _maximum(family: FittedFamily, sample: Sample) -> Parameters:
    from scipy.optimize import minimize

    points = sample.points
    if family.positive:
        # A lower bound of 0 or less says nothing about a positive value.
        points = np.where(points > 0, points, np.maximum(sample.high / 2, 1e-300))
    parameters = family.fit(points[np.isfinite(points)])

    def loss(step: Array) -> float:
        return -float(log_likelihood(family, family.moved(parameters, *step), sample)) / len(sample)

    # The second search starts in units of the right spread, and frees a simplex that has collapsed.
    for size, tolerance in ((0.5, 1e-3), (0.01, 1e-7)):
        options = {"initial_simplex": size * np.eye(3, 2), "xatol": tolerance, "maxiter": 1000}
        with np.errstate(all="ignore"):
            found = minimize(loss, np.zeros(2), method="Nelder-Mead", options=options)
        first, second = family.moved(parameters, *found.x)
        parameters = float(first), float(second)
    if not found.success or not np.isfinite(family.quantile(parameters, np.array([-1.0, 1]))).all():
        raise Unfit("its likelihood has no maximum for these bounds")
    return parameters


def _grid(fit: Fit, sample: Sample) -> tuple[Array, Array, Array]:
    """The edges of cells in shift and in stretch, and the density with a row for each stretch."""
    # Twelve standard errors to begin with, if the bounds told as much as exact values.
    ends = np.array([[-1.0, 1.0], [-1.0, 1.0]]) * 12 / math.sqrt(len(sample))
    for _ in range(8):
        ends[1] = ends[1].clip(-_WIDEST, _WIDEST)
        edges = np.linspace(ends[:, 0], ends[:, 1], _GRID + 1, axis=1)
        shifts, stretches = (edges[:, 1:] + edges[:, :-1]) / 2
        rows: Any = [fit.family.moved(fit.parameters, shifts[:, None], x) for x in stretches]
        with np.errstate(all="ignore"):
            logs = np.array([log_likelihood(fit.family, row, sample) for row in rows])
        # A shift counts in units of the stretched spread, so wider laws have wider cells.
        logs = np.nan_to_num(logs, nan=-np.inf) + stretches[:, None]
        logs -= logs.max()
        cut = np.array([logs.max(axis=axis)[[0, -1]] for axis in (0, 1)]) > -_NEGLIGIBLE
        cut[1] &= abs(ends[1]) < _WIDEST
        if not cut.any():
            break
        ends[cut] *= 1.6
    return edges[0], edges[1], np.exp(logs) + 1e-300


def _quantiles(edges: Array, density: Array, probabilities: Array) -> Array:
    cumulative = np.append(0.0, np.cumsum(density))
    return np.interp(probabilities * cumulative[-1], cumulative, edges)
