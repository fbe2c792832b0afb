"""Karhunen-Loève expansions for any covariance on any set of points, by Nyström's method.

The eigenproblem is solved on a few thousand nodes at most. A mode's value anywhere else is its
expectation given the nodes, so the field's variance is nowhere above the true one.
"""

from functools import cached_property

import numpy as np

from ...arrays import Array
from .covariances import Correlation

# Samples of a large set of points, for weighing nodes, choosing them and measuring shares. They
# give each of 4,000 nodes 50 points and 5 candidates, and the omitted share to about 1%.
_WEIGHED, _CANDIDATES, _MEASURED = 200_000, 20_000, 4000
_BLOCK = 2**19
"""Correlations worked out at once, so that only the table itself is large."""
_JITTER = 1e-9
"""Added to the diagonal, so that a smooth covariance has a Cholesky factor despite rounding and
the error of Matérn's spline. It lowers a share by about as much."""


class PointBasis:
    """The first `count` modes on `points` (P, d), which stand for `weights` (P,) of the domain."""

    def __init__(
        self, correlation: Correlation, points: Array, weights: Array, nodes: int, count: int
    ) -> None:
        self._correlation, self._count = correlation, count
        self._measured, (points, weights) = _discretised(correlation, points, weights, nodes)
        self._nodes, root = points, np.sqrt(weights)[:, None]
        values, vectors = np.linalg.eigh(root * correlation(points, points) * root.T)
        self._coefficients = root * _canonical(values[::-1], vectors[:, ::-1], count)

    @cached_property
    def shares(self) -> Array:
        """Measured on the points, since the eigenvalues overstate what holds between the nodes."""
        points, weights = self._measured
        known = self._coefficients.shape[1]
        return np.pad(self.table(points, known) ** 2 @ weights, (0, self._count - known))

    def table(self, points: Array, modes: int) -> Array:
        table, coefficients = np.zeros((modes, len(points))), self._coefficients[:, :modes].T
        size = max(_BLOCK // len(self._nodes), 1)
        for start in range(0, len(points), size):
            near = self._correlation(self._nodes, points[start : start + size])
            table[: len(coefficients), start : start + size] = coefficients @ near
        return table

    def project(self, frequencies: Array, modes: int) -> Array:
        known = self._coefficients[:, :modes].T @ np.exp(1j * (self._nodes @ frequencies.T))
        return np.pad(known, [(0, modes - len(known)), (0, 0)])


def share_of_nodes(correlation: Correlation, points: Array, weights: Array, count: int) -> float:
    """The share that all the modes on `count` nodes hold together, without finding the modes.

    It is the variance of the field's expectation given the nodes, which takes one Cholesky factor.
    """
    from scipy.linalg import cholesky, solve_triangular

    (points, weights), (nodes, _) = _discretised(correlation, points, weights, count)
    matrix = correlation(nodes, nodes)
    matrix[np.diag_indices(len(nodes))] += _JITTER
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    near = correlation(points, nodes).T
    table = solve_triangular(factor, near, lower=True, overwrite_b=True, check_finite=False)
    return float(np.einsum("ij,ij->j", table, table) @ weights)


def _discretised(
    correlation: Correlation, points: Array, weights: Array, nodes: int
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The points on which shares are measured, and the nodes, each with their weights."""
    weights = weights / weights.sum()
    measured = _thinned(points, weights, _MEASURED)
    if len(points) <= nodes:
        return measured, (points, weights)
    return measured, _farthest_nodes(*_thinned(points, weights, _WEIGHED), correlation, nodes)


def points_in_box(box: Array) -> Array:
    """Points that fill a box (d, 2) evenly: multiples of irrational numbers, modulo 1."""
    unit = np.arange(1, _WEIGHED + 1)[:, None] * np.sqrt([2, 3, 5])[: len(box)] % 1
    return box[:, 0] + unit * (box[:, 1] - box[:, 0])


def _fixed_uniforms(*shape: int) -> Array:
    """Arbitrary numbers in [0, 1), from the one generator whose stream NumPy never changes."""
    return np.random.RandomState(0).random_sample(shape)


def _thinned(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    if len(points) <= count:
        return points, weights
    # One draw from each equal slice of the weight; a fixed stride could fall in step with a grid.
    draws = (np.arange(count) + _fixed_uniforms(count)) / count
    chosen, times = np.unique(np.cumsum(weights[:-1]).searchsorted(draws), return_counts=True)
    return points[chosen], times / count


def _farthest_nodes(
    points: Array, weights: Array, correlation: Correlation, count: int
) -> tuple[Array, Array]:
    """Up to `count` nodes, each the farthest from those before, with the weight nearest to each."""
    from scipy.spatial import KDTree

    candidates = _thinned(points, weights, _CANDIDATES)[0]
    axes = np.ascontiguousarray((candidates / correlation.lengths).T)
    gaps = np.full(len(candidates), np.inf)
    chosen: list[int] = []
    while len(chosen) < count and gaps[node := int(gaps.argmax())] > 0:
        np.minimum(gaps, sum((x - x[node]) ** 2 for x in axes), out=gaps)
        chosen.append(node)
    owners = KDTree(axes.T[chosen]).query(points / correlation.lengths)[1]
    return candidates[chosen], np.bincount(owners, weights, len(chosen)).astype(float)


def _canonical(values: Array, vectors: Array, count: int) -> Array:
    """The first `count` eigenvectors over the roots of their `values`, alike in every process.

    LAPACK is free to choose signs, and any rotation among equal eigenvalues, which every symmetric
    mesh has. Both are fixed here by lining the vectors up with fixed ones. Modes that are lost in
    rounding are left out.
    """
    roots = np.sqrt(values[values > 1e-12 * values[0]])
    ends = np.flatnonzero(-np.diff(roots, append=-np.inf) > 5e-8 * roots[0]) + 1
    count = min(count, len(roots))
    columns = np.zeros((len(vectors), count))
    for start, end in zip([0, *ends], ends, strict=False):
        if start >= count:
            break
        alike, kept = vectors[:, start:end], min(int(end), count) - start
        rotation, triangle = np.linalg.qr(alike.T @ _fixed_uniforms(kept, len(vectors)).T)
        rotation *= np.copysign(1, triangle.diagonal())
        columns[:, start : start + kept] = alike / roots[start:end] @ rotation
    return columns
