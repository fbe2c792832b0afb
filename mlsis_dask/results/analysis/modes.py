"""Failure modes: the separate heaps that failure samples form in standard normal space.

Within one mode the samples scatter about their centre much as they did before they were
conditioned on failure, with unit variance. That gives a scale which needs no tuning: cut the
samples into many cells, then join cells until those left lie far apart with a valley between.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri

from ...arrays import Array, Indices

_CELLS = 32
_APART = 3.0
_VALLEY = 0.4
_FEWEST = 5
"""Effective samples that a mode needs."""


def find_modes(points: Array, weights: Array) -> Indices:
    """The mode of each sample (M,), numbered by falling share. `weights` sum to P_f."""
    level = levelled(weights)
    view = _principal(points, level)
    labels = _settle(view, level, _seeds(view, level))
    while True:
        joined = _join(points, weights, labels)
        if joined.max() == labels.max():
            break
        labels = _settle(view, level, centres(view, level, joined))
    return by_share(labels, weights)


def by_share(labels: Indices, weights: Array) -> Indices:
    return np.argsort(np.argsort(-np.bincount(labels, weights)))[labels]


def levelled(weights: Array) -> Array:
    """Weights for fitting shapes: capped, so that a few heavy samples cannot decide alone."""
    capped = np.clip(weights / weights.mean(), 1e-30, 1.0)
    return capped / capped.sum()


def mean_beyond(beta: Array | float) -> Array:
    """E[t | t > β] for a standard normal t."""
    return np.exp(-0.5 * np.square(beta) - log_ndtr(np.negative(beta))) / np.sqrt(2 * np.pi)


def furthest_centre(probability: ArrayLike) -> Array:
    """No set has its centre further from the origin than the half-space of equal probability."""
    return mean_beyond(-ndtri(np.minimum(probability, 1.0)))


def _principal(points: Array, weights: Array) -> Array:
    """The points in the directions of widest scatter, which is where modes differ."""
    if points.shape[1] <= _CELLS:
        return points
    scaled = (points - weights @ points) * np.sqrt(weights)[:, None]
    axes = np.random.default_rng(0).standard_normal((points.shape[1], _CELLS))
    for _ in range(5):
        axes = np.linalg.qr(scaled.T @ (scaled @ axes))[0]
    return points @ axes


def _seeds(view: Array, weights: Array) -> Array:
    """Points that lie far from each other (k-means++)."""
    rng = np.random.default_rng(0)
    seeds, gaps = [], np.full(len(view), 1e6)
    for _ in range(min(_CELLS, 1 + len(view) // (3 * _FEWEST))):
        odds = weights * gaps + 1e-300
        seeds.append(view[rng.choice(len(view), p=odds / odds.sum())])
        gaps = np.minimum(gaps, ((view - seeds[-1]) ** 2).sum(axis=1))
    return np.array(seeds)


def centres(points: Array, weights: Array, labels: Indices) -> Array:
    members = (labels == np.arange(labels.max() + 1)[:, None]) * weights
    return members / members.sum(axis=1, keepdims=True) @ points


def nearest_centre(points: Array, middles: Array) -> Indices:
    return np.argmax(points @ middles.T - 0.5 * (middles**2).sum(axis=1), axis=1)


def _settle(view: Array, weights: Array, middles: Array) -> Indices:
    """A few rounds of k-means."""
    for _ in range(8):
        labels = np.unique(nearest_centre(view, middles), return_inverse=True)[1]
        middles = centres(view, weights, labels)
    return labels


def _join(points: Array, weights: Array, labels: Indices) -> Indices:
    """Join the nearest two cells that are not separate modes, again and again."""
    level = levelled(weights)
    middles = centres(points, level, labels)
    while labels.max():
        sizes = np.bincount(labels, level)
        counts = sizes**2 / np.bincount(labels, level**2)
        products = middles @ middles.T
        squares = np.diag(products)
        # Noise in the centres would set the families of a Markov chain apart in many dimensions.
        furthest = furthest_centre(np.bincount(labels, weights))
        noise = np.maximum(points.shape[1] / counts, squares - furthest**2)
        gaps = (squares - noise)[:, None] + (squares - noise) - 2 * products
        weak = (counts < _FEWEST) | (noise > np.maximum(_APART**2, furthest**2 / 2))
        pairs = np.triu_indices(len(middles), 1)
        for a, b in np.transpose(pairs)[np.argsort(gaps[pairs])]:
            both = (labels == a) | (labels == b)
            if (
                gaps[a, b] < _APART**2
                or weak[a]
                or weak[b]
                or not _valley(points[both], level[both], middles[a], middles[b])
            ):
                middles[a] = np.average(middles[[a, b]], axis=0, weights=sizes[[a, b]])
                middles = np.delete(middles, b, axis=0)
                labels = np.where(labels == b, a, labels - (labels > b))
                break
        else:
            break
    return labels


def _valley(points: Array, weights: Array, a: Array, b: Array) -> bool:
    """Whether the density sags between two centres, as that of one log-concave heap never does."""
    along = (points - a) @ (b - a) / np.sum((b - a) ** 2)
    left, middle, right = np.exp(-32 * (along - np.array([[0], [0.5], [1]])) ** 2) @ weights
    return bool(middle < _VALLEY * np.sqrt(left * right))
