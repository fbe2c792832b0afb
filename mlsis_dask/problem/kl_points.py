"""Karhunen-Loève expansions for any covariance on any set of points, by Nyström's method.

The eigenproblem is solved on a few thousand nodes at most. A mode's value anywhere else is its
expectation given the nodes, so the field's variance is nowhere above the true one.
"""

import numpy as np

from ..arrays import Array
from .covariances import Correlation

_CANDIDATES = 20_000
"""Points that stand in for a larger set when nodes are chosen and shares are measured."""
_BLOCK = 2**19


class PointBasis:
    """The first `count` modes on `points` (P, d), which stand for `weights` (P,) of the domain."""

    def __init__(
        self, correlation: Correlation, points: Array, weights: Array, nodes: int, count: int
    ) -> None:
        self._correlation = correlation
        points, weights = _thinned(points, weights / weights.sum())
        self._nodes, masses = _spread(points, weights, correlation.lengths, nodes)
        root = np.sqrt(masses)[:, None]
        values, vectors = np.linalg.eigh(root * correlation(self._nodes, self._nodes) * root.T)
        self._coefficients = root * _canonical(values[::-1], vectors[:, ::-1], count)
        # Measured on the points, since the eigenvalues overstate what holds between the nodes.
        self.shares = self.table(points, count) ** 2 @ weights

    def table(self, points: Array, modes: int) -> Array:
        table = np.empty((len(points), modes))
        rows = max(_BLOCK // len(self._nodes), 1)
        for start in range(0, len(points), rows):
            near = self._correlation(points[start : start + rows], self._nodes)
            np.matmul(near, self._coefficients[:, :modes], out=table[start : start + rows])
        return table.T


def filling(box: Array) -> Array:
    """Points that fill a box (d, 2) evenly: multiples of irrational numbers, modulo 1."""
    ratio = np.roots([1, *[0] * (len(box) - 1), -1, -1]).real.max().round(12)
    steps = np.cumprod(np.full(len(box), 1 / ratio))
    unit = (0.5 + np.arange(_CANDIDATES)[:, None] * steps) % 1
    return box[:, 0] + unit * (box[:, 1] - box[:, 0])


def _noise(*shape: int) -> Array:
    """Arbitrary numbers in [0, 1), from the one generator whose stream NumPy never changes."""
    return np.random.RandomState(0).random_sample(shape)


def _thinned(points: Array, weights: Array) -> tuple[Array, Array]:
    if len(points) <= _CANDIDATES:
        return points, weights
    # One draw from each equal slice of the weight; a fixed stride could fall in step with a grid.
    draws = (np.arange(_CANDIDATES) + _noise(_CANDIDATES)) / _CANDIDATES
    chosen, counts = np.unique(np.cumsum(weights[:-1]).searchsorted(draws), return_counts=True)
    return points[chosen], counts / _CANDIDATES


def _spread(
    points: Array, weights: Array, lengths: tuple[float, ...], count: int
) -> tuple[Array, Array]:
    """Up to `count` nodes, each the farthest from those before, with the weight nearest to each."""
    if len(points) <= count:
        return points, weights
    axes = np.ascontiguousarray((points / lengths).T)
    gaps, owner = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.intp)
    chosen: list[int] = []
    while len(chosen) < count and gaps[node := int(gaps.argmax())] > 0:
        squares = sum((x - x[node]) ** 2 for x in axes)
        owner[squares < gaps] = len(chosen)
        np.minimum(gaps, squares, out=gaps)
        chosen.append(node)
    return points[chosen], np.bincount(owner, weights)


def _canonical(values: Array, vectors: Array, count: int) -> Array:
    """The first `count` eigenvectors over the roots of their `values`, alike in every process.

    LAPACK is free to choose signs, and any rotation among equal eigenvalues, which every symmetric
    mesh has. Both are fixed here by lining the vectors up with fixed ones. Modes that are lost in
    rounding come out as zero.
    """
    roots = np.sqrt(values[values > 1e-12 * values[0]])
    ends = np.flatnonzero(-np.diff(roots, append=-np.inf) > 5e-8 * roots[0]) + 1
    columns = np.zeros((len(vectors), count))
    for start, end in zip([0, *ends], ends, strict=False):
        if start >= count:
            break
        alike, kept = vectors[:, start:end], min(end, count) - start
        rotation, triangle = np.linalg.qr(alike.T @ _noise(kept, len(vectors)).T)
        rotation *= np.copysign(1, triangle.diagonal())
        columns[:, start : start + kept] = alike / roots[start:end] @ rotation
    return columns
