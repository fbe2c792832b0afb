"""How far failure moves each coordinate from its usual law, with the sampling noise taken out.

A coordinate's score is the square of the shift in its mean plus the change in its variance. For
a plane limit state both are proportional to FORM's α². The variance also shows the inputs that
act through their size alone, whose mean does not move.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtri

from ...arrays import Array, Mask
from .clustering import furthest_centre
from .surface import Surface, unit

_CERTAIN = 5.0
"""Noise alone almost never reaches this many standard errors, so such a score is not shrunk."""


@dataclass(frozen=True)
class Movement:
    shift: Array
    """(dim,), the mean."""
    scores: Array
    """(dim,), never negative."""
    off_slope: float
    """The length of the significant part of the shift that does not point down the slope of g."""


def movement(points: Array, weights: Array, model: tuple[Surface, Array] | None = None) -> Movement:
    """How far failure has moved the samples, whose `weights` sum to their probability.

    `model` is a fitted g with a first guess at the mean. It removes most of the noise.
    """
    furthest, weights = furthest_centre(weights.sum()), weights / weights.sum()
    mean = weights @ points
    axis, expected, idle = unit(mean), np.zeros_like(mean), np.zeros(len(mean), dtype=bool)
    if model is not None:
        surface, guess = model
        # Where g is curved, noise in the guess tilts the slope; its large entries hold the least.
        large = guess * (np.abs(guess) > 0.25 * np.abs(guess).max())
        axis = max(surface.descent(guess), surface.descent(large), key=lambda d: float(mean @ d))
        expected = max(0.0, mean @ axis) * axis
        steepness = weights @ surface.gradient(points) ** 2
        # An input with so small a part of the slope has a shift that is all noise.
        idle = steepness < 0.03 * steepness.mean()

    # Chains with a common ancestor share its noise, which shows as a mean that is too far out.
    excess = np.sqrt(max(0.0, mean @ mean - furthest**2 - 1) / len(mean))
    noise = max(excess, _noise(points - mean, weights, axis))
    rest, variance = _shrink(mean - expected, noise, idle)
    shift = expected + rest
    off_slope = float(np.linalg.norm(rest[np.abs(rest) >= _CERTAIN * noise]))

    axis = unit(shift)
    noise = _noise(points - shift, weights, axis)
    along = (points - shift) @ axis
    across = (points - shift - np.outer(along, axis)) ** 2
    usual = 1 - axis**2
    observed = np.sqrt(weights**2 @ (across - weights @ across) ** 2) / np.linalg.norm(weights)
    spread_noise = noise * np.maximum(np.sqrt(2) * usual, observed) + 1e-9
    change, _ = _shrink(weights @ across - usual, spread_noise, idle)
    scores = shift**2 + variance + axis**2 * abs(weights @ along**2 - 1) + abs(change)
    return Movement(shift, scores, off_slope)


def _noise(centred: Array, weights: Array, axis: Array) -> float:
    """The standard error of a mean of unit variance, for samples that may come from chains.

    Most pairs of coordinates are uncorrelated, so their sample covariances show the noise.
    """
    independent = float(np.linalg.norm(weights))
    if centred.shape[1] < 6:
        return independent  # There are too few pairs for a median.
    some = np.argsort(np.abs(axis))[:60]  # Their 1770 pairs are plenty.
    across = centred[:, some] - np.outer(centred @ axis, axis[some])
    covariance = (across.T * weights) @ across + np.outer(axis[some], axis[some])
    pairs = covariance[np.triu_indices(len(some), 1)]
    return max(independent, float(np.median(np.abs(pairs)) / ndtri(0.75)))


def _shrink(observed: Array, noise: Array | float, idle: Mask) -> tuple[Array, Array]:
    """Mean and variance of the true values behind noisy ones; zero where that is plausible.

    Empirical Bayes: the prior is learnt on a grid from all the values, with a bias towards zero
    (Stephens, 2017). Many small values then count together where one alone would not.
    """
    scores = observed / noise
    certain = np.abs(scores) >= _CERTAIN
    mean, variance = np.where(certain, scores, 0.0), np.zeros_like(scores)
    unsure = ~certain & ~idle
    # The values are all taken as 0 unless a χ² test clearly shows more than noise in them.
    if unsure.any() and chdtrc(unsure.sum(), np.sum(scores[unsure] ** 2)) < 1e-3:
        # The grid reaches just past `_CERTAIN`. Values within 1 cannot be told from 0.
        grid = np.arange(-24, 25) / 4
        grid = np.r_[0.0, grid[np.abs(grid) >= 1]]
        likelihood = np.exp(-0.5 * (scores[unsure, None] - grid) ** 2)
        prior = np.ones(len(grid))
        # Expectation-maximisation. The 1e-4 keeps each value possible, and the 4 is the bias.
        for _ in range(100):
            prior = prior * (likelihood.T @ (1 / (likelihood @ prior))) + 1e-4
            prior[0] += 4
        posterior = likelihood * prior / (likelihood @ prior)[:, None]
        # Many values that are probably 0 would otherwise add up to a false share.
        posterior[posterior[:, 0] > 0.7] = 0
        mean[unsure] = posterior @ grid
        variance[unsure] = posterior @ grid**2 - mean[unsure] ** 2
    return noise * mean, noise**2 * variance
