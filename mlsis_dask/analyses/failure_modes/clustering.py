"""Failure modes: the separate clusters that failure samples form in standard normal space.

Within one mode the samples scatter about their centre much as they did before they were
conditioned on failure, with unit variance. That gives a scale which needs no tuning: cut the
samples into many cells, then join cells until those left lie far apart with a valley between.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri

from ...arrays import Array, Indices

_CELLS = 32
"""Well above the number of modes in practice, so that each mode begins with cells of its own."""
_APART = 3.0
"""Two clusters of unit variance show a clear valley only if their centres are this far apart."""
_VALLEY = 0.4
"""Log-concavity gives at least 1 for the density's ratio midway; the rest allows for noise."""
_FEWEST = 5
"""The effective samples that a mode needs; fewer may be a single chain."""


def find_modes(points: Array, weights: Array) -> Indices:
    """The mode of each sample (M,), numbered by falling share. `weights` sum to P_f."""
    capped = capped_weights(weights)
    projected = _principal(points, capped)
    labels = _k_means(projected, capped, _first_centres(projected, capped))
    while True:
        joined = _join(points, weights, labels)
        if joined.max() == labels.max():
            break
        labels = _k_means(projected, capped, centres(projected, capped, joined))
    return by_share(labels, weights)


def by_share(labels: Indices, weights: Array) -> Indices:
    return np.argsort(np.argsort(-np.bincount(labels, weights)))[labels]


def capped_weights(weights: Array) -> Array:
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
    # Subspace iteration. Modes scatter far more widely than noise, so a few rounds find them.
    for _ in range(5):
        axes = np.linalg.qr(scaled.T @ (scaled @ axes))[0]
    return points @ axes


def _first_centres(projected: Array, weights: Array) -> Array:
    """Points that lie far from each other (k-means++)."""
    rng = np.random.default_rng(0)
    chosen, gaps = [], np.full(len(projected), 1e6)
    # Cells get three times the samples that a mode needs, since chains repeat themselves.
    for _ in range(min(_CELLS, 1 + len(projected) // (3 * _FEWEST))):
        odds = weights * gaps + 1e-300
        chosen.append(projected[rng.choice(len(projected), p=odds / odds.sum())])
        gaps = np.minimum(gaps, ((projected - chosen[-1]) ** 2).sum(axis=1))
    return np.array(chosen)


def centres(points: Array, weights: Array, labels: Indices) -> Array:
    members = (labels == np.arange(labels.max() + 1)[:, None]) * weights
    return members / members.sum(axis=1, keepdims=True) @ points


def nearest_centre(points: Array, middles: Array) -> Indices:
    return np.argmax(points @ middles.T - 0.5 * (middles**2).sum(axis=1), axis=1)


def _k_means(projected: Array, weights: Array, middles: Array) -> Indices:
    """A few rounds suffice, since the cells are joined afterwards."""
    for _ in range(8):
        labels = np.unique(nearest_centre(projected, middles), return_inverse=True)[1]
        middles = centres(projected, weights, labels)
    return labels


def _join(points: Array, weights: Array, labels: Indices) -> Indices:
    """Join the nearest two cells that are not separate modes, again and again."""
    capped = capped_weights(weights)
    middles = centres(points, capped, labels)
    while labels.max():
        sizes = np.bincount(labels, capped)
        counts = sizes**2 / np.bincount(labels, capped**2)
        products = middles @ middles.T
        squares = np.diag(products)
        # In many dimensions noise alone separates the centres of chains, so it is subtracted.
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
                or not _valley(points[both], capped[both], middles[a], middles[b])
            ):
                middles[a] = np.average(middles[[a, b]], axis=0, weights=sizes[[a, b]])
                middles = np.delete(middles, b, axis=0)
                labels = np.where(labels == b, a, labels - (labels > b))
                break
        else:
            break
    return labels


def _valley(points: Array, weights: Array, a: Array, b: Array) -> bool:
    """Whether the density dips between two centres, as that of one log-concave cluster cannot."""
    along = (points - a) @ (b - a) / np.sum((b - a) ** 2)
    # The kernel's width is an eighth of the distance, so the three densities hardly overlap.
    left, middle, right = np.exp(-32 * (along - np.array([[0], [0.5], [1]])) ** 2) @ weights
    return bool(middle < _VALLEY * np.sqrt(left * right))
