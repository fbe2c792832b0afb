"""A model of the failure domain that reaches beyond a run's samples: one plane for each mode.

The planes are in physical units. A limit state knows nothing of its inputs' laws, so a plane holds
under another law too, even for values that the best fit cannot give at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri

from ...arrays import Array, Indices, Mask
from ...estimators.draws import Draws
from ..failure_modes.clustering import capped_weights, furthest_centre
from ..failure_modes.description import effective_size
from ..failure_modes.surface import unit

_UNEXPLAINED = 0.1
"""The most of the variance of g that a plane may leave. Regression on failing points alone tilts
a plane that leaves more."""
_NOISE = 3.5
"""Standard errors within which a coordinate of a mode's centre is taken for noise."""
_SPACING = 1.5
"""Between the centres of the trial points: unit Gaussians this far apart leave no gap."""
_MOST_AXES = 6
"""Fitted inputs that get trial points of their own in a mode. With more, none decides alone."""


@dataclass(frozen=True)
class ModePlane:
    """A mode fails where the sum over `columns` of slope · value, plus noise, is large."""

    columns: Indices
    slopes: Array
    logarithmic: Mask
    """The columns that enter by their logarithm."""
    noise: float
    """The standard deviation that stands for all other coordinates."""
    centre: Array
    """(dim,), the mean of the mode's samples in standard normal space."""
    probability: float

    def load(self, values: Array, noise: Array) -> Array:
        return _scaled(values[:, self.columns], self.logarithmic) @ self.slopes + self.noise * noise


def fit_plane(
    mode: Draws, values: Array, positive: Mask, measured: Indices, tied: Indices
) -> ModePlane:
    """The plane through g where that is smooth, and otherwise the one across the mode's centre.

    `values` (M, dim) holds the physical value of each coordinate that has one. The columns
    `measured` are those of the fitted inputs, and `tied` those that may depend on other ones.
    """
    points, dim = mode.points, mode.points.shape[1]
    probability, effective = float(mode.weights.sum()), effective_size(mode.weights)
    centre, weights = mode.weights @ points / probability, capped_weights(mode.weights)
    if effective > 2 * dim + 5 and np.isfinite(mode.values).all() and np.ptp(mode.values):
        target = mode.values / mode.values.min()
        unexplained, slopes, logarithmic = _regress(values, target, weights, positive)
        if unexplained * effective / (effective - dim - 1) < _UNEXPLAINED:
            return ModePlane(np.arange(dim), slopes, logarithmic, 0.0, centre, probability)
    kept = np.union1d(np.flatnonzero(abs(centre) > _NOISE / np.sqrt(effective)), measured)
    centre = np.where(np.isin(np.arange(dim), kept), centre, 0.0)
    columns = np.union1d(kept, tied) if 2 * len(tied) < effective else kept
    _, slopes, logarithmic = _regress(
        values[:, columns], points @ centre, weights, positive[columns]
    )
    # A half-space of this probability has its centre at a known distance. What is missing from
    # that distance is the work of coordinates that move too little to be seen, or move both ways.
    noise = np.sqrt(np.maximum(furthest_centre(probability) ** 2 - centre @ centre, 0.0))
    return ModePlane(columns, slopes, logarithmic, float(noise), centre, probability)


def trial_points(
    planes: Sequence[ModePlane], measured: Indices, count: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Weighted standard normal points (count, dim + 1), and the distance that they reach.

    The last coordinate is the planes' noise. Another law moves a mode towards or away from the
    origin, and shifts it between a fitted input and the rest, so the points lie along such rays.
    """
    betas = [max(-ndtri(min(plane.probability, 0.5)), 0.0) for plane in planes]
    reach = max(*betas, 5.0) + 2 * _SPACING
    radii = np.arange(_SPACING, reach + _SPACING / 2, _SPACING)
    own, rays = [], []
    for plane, beta in zip(planes, betas, strict=True):
        middle = unit(np.append(plane.centre, plane.noise))
        rest = middle.copy()
        rest[measured] = 0.0
        ends = [unit(rest)]
        for column in measured[np.argsort(-abs(middle[measured]))[:_MOST_AXES]]:
            ends.append(np.copysign(np.arange(len(middle)) == column, middle[column]))
        own.append(beta * middle)
        rays += [middle, *ends, *(unit(middle + end) for end in ends)]
    centres = np.vstack([*own, 0 * own[0], *(np.outer(radii, ray) for ray in rays)])
    # A third of the points stay where the run was, since the planes are checked against it there.
    shares = np.full(len(centres), 2 / 3 / (len(centres) - len(own)))
    shares[: len(own)] = 1 / 3 / len(own)
    chosen = np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)
    points = centres[chosen] + rng.standard_normal((count, centres.shape[1]))
    shares = np.bincount(chosen, minlength=len(centres))
    centres, shares = centres[shares > 0], shares[shares > 0]
    exponents = points @ centres.T - 0.5 * np.sum(centres**2, axis=1) + np.log(shares)
    return points, np.exp(-logsumexp(exponents, axis=1)), float(radii[-1])


def threshold(load: Array, weights: Array, probability: float) -> float:
    """The load that is reached with this probability."""
    order = np.argsort(-load)
    last = min(int(np.searchsorted(np.cumsum(weights[order]), probability)), len(load) - 2)
    return float(load[order[last : last + 2]].mean())


def _regress(
    values: Array, target: Array, weights: Array, positive: Mask
) -> tuple[float, Array, Mask]:
    """The share of variance left, the slopes, and the columns that were taken as logarithms.

    A sum of inputs is a plane in their values, and a product is one in their logarithms.
    """
    root = np.sqrt(weights)
    target = (target - weights @ target) * root
    fits = []
    for logarithmic in (np.zeros_like(positive), positive)[: 1 + positive.any()]:
        terms = _scaled(values, logarithmic)
        design = (terms - weights @ terms) * root[:, None]
        sizes = np.linalg.norm(design, axis=0)
        sizes[np.ptp(terms, axis=0) == 0] = np.inf
        slopes = np.linalg.lstsq(design / sizes, target, rcond=1e-8)[0] / sizes
        left = np.sum((target - design @ slopes) ** 2) / (target @ target + 1e-300)
        fits.append((float(left), slopes, logarithmic))
    return min(fits, key=lambda fit: fit[0])


def _scaled(values: Array, logarithmic: Mask) -> Array:
    return np.where(logarithmic, clipped_log(values), values)


def clipped_log(values: Array) -> Array:
    """A value that another law takes to 0 or below lies beyond any plane in logarithms."""
    return np.log(np.maximum(values, 1e-300))
