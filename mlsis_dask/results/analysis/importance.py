"""How far failure moves each coordinate from its usual law, with the sampling noise taken out.

A coordinate's score is the square of the shift in its mean plus the change in its variance. For
a plane limit state both are proportional to FORM's α². The variance also shows the inputs that
act through their size alone, whose mean does not move.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtri

from ...arrays import Array, Mask
from .modes import furthest_centre
from .surface import Surface, unit

_CERTAIN = 5.0
"""Standard errors beyond which a score is taken as it stands."""


@dataclass(frozen=True)
class Movement:
    shift: Array
    """(dim,), the mean."""
    scores: Array
    """(dim,), never negative."""
    aside: float
    """The length of the part of the shift that is beyond doubt, yet not down the slope of g."""


def movement(points: Array, weights: Array, guide: tuple[Surface, Array] | None = None) -> Movement:
    """Of samples whose `weights` sum to their probability.

    A `guide`, a model of g and a first guess at the mean, takes most of the noise away.
    """
    furthest, weights = furthest_centre(weights.sum()), weights / weights.sum()
    mean = weights @ points
    axis, expected, idle = unit(mean), np.zeros_like(mean), np.zeros(len(mean), dtype=bool)
    if guide is not None:
        surface, guess = guide
        # Where g is curved, noise in the guess tilts the slope; its large entries hold the least.
        large = guess * (np.abs(guess) > 0.25 * np.abs(guess).max())
        axis = max(surface.descent(guess), surface.descent(large), key=lambda d: float(mean @ d))
        expected = max(0.0, mean @ axis) * axis
        steepness = weights @ surface.gradient(points) ** 2
        idle = steepness < 0.03 * steepness.mean()

    # What chains share through a common ancestor shows only in a mean that lies too far out.
    excess = np.sqrt(max(0.0, mean @ mean - furthest**2 - 1) / len(mean))
    noise = max(excess, _noise(points - mean, weights, axis))
    rest, doubt = _shrink(mean - expected, noise, idle)
    shift = expected + rest
    aside = float(np.linalg.norm(rest[np.abs(rest) >= _CERTAIN * noise]))

    axis = unit(shift)
    noise = _noise(points - shift, weights, axis)
    along = (points - shift) @ axis
    across = (points - shift - np.outer(along, axis)) ** 2
    usual = 1 - axis**2
    observed = np.sqrt(weights**2 @ (across - weights @ across) ** 2) / np.linalg.norm(weights)
    spread_noise = noise * np.maximum(np.sqrt(2) * usual, observed) + 1e-9
    change, _ = _shrink(weights @ across - usual, spread_noise, idle)
    scores = shift**2 + doubt + axis**2 * abs(weights @ along**2 - 1) + abs(change)
    return Movement(shift, scores, aside)


def _noise(centred: Array, weights: Array, axis: Array) -> float:
    """The standard error of a mean of unit variance, for samples that may come from chains.

    Most pairs of coordinates are uncorrelated, so their sample covariances show the noise.
    """
    independent = float(np.linalg.norm(weights))
    if centred.shape[1] < 6:
        return independent
    some = np.argsort(np.abs(axis))[:60]
    across = centred[:, some] - np.outer(centred @ axis, axis[some])
    covariance = (across.T * weights) @ across + np.outer(axis[some], axis[some])
    pairs = covariance[np.triu_indices(len(some), 1)]
    return max(independent, float(np.median(np.abs(pairs)) / ndtri(0.75)))


def _shrink(observed: Array, noise: Array | float, idle: Mask) -> tuple[Array, Array]:
    """Mean and variance of the true values behind noisy ones; zero where that is plausible.

    Empirical Bayes: the prior is learnt on a grid from all the values, with a bias towards zero
    (Stephens, 2017). So many like values vouch for each other where one alone would not count.
    """
    scores = observed / noise
    certain = np.abs(scores) >= _CERTAIN
    mean, variance = np.where(certain, scores, 0.0), np.zeros_like(scores)
    doubtful = ~certain & ~idle
    if doubtful.any() and chdtrc(doubtful.sum(), np.sum(scores[doubtful] ** 2)) < 1e-3:
        grid = np.arange(-24, 25) / 4
        grid = np.r_[0.0, grid[np.abs(grid) >= 1]]
        likelihood = np.exp(-0.5 * (scores[doubtful, None] - grid) ** 2)
        prior = np.ones(len(grid))
        for _ in range(100):
            prior = prior * (likelihood.T @ (1 / (likelihood @ prior))) + 1e-4
            prior[0] += 4
        posterior = likelihood * prior / (likelihood @ prior)[:, None]
        posterior[posterior[:, 0] > 0.7] = 0
        mean[doubtful] = posterior @ grid
        variance[doubtful] = posterior @ grid**2 - mean[doubtful] ** 2
    return noise * mean, noise**2 * variance
