"""A quadratic model of g in one failure mode, fitted to values that are already paid for.

In many dimensions no failure sample lies near the most likely failure point: each has a norm of
about √n. Their values of g, however, fix the surface g = 0 far better than their positions do.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ...arrays import Array, Indices
from ...sampling.thinning import thin
from .clustering import capped_weights

_UNEXPLAINED = 0.2
"""The most of the variance of g that a useful model leaves, judged on samples left out."""
_CURVED = 10
"""The most inputs whose products are fitted, since the products grow as their square."""
_TERMS = 500
"""The most terms of a model with such products; more would take seconds."""


@dataclass(frozen=True)
class Surface:
    """g(u) ≈ constant + slope·u + uᵀ·curvature·u, up to a positive factor."""

    constant: float
    slope: Array
    curved: Indices
    """The coordinates that `curvature` is for."""
    curvature: Array
    unexplained: float

    def gradient(self, points: Array) -> Array:
        gradient = np.broadcast_to(self.slope, points.shape).copy()
        gradient[..., self.curved] += 2 * points[..., self.curved] @ self.curvature
        return gradient

    def descent(self, point: Array) -> Array:
        """The direction in which g falls fastest."""
        return unit(-self.gradient(point))

    def entry(self, direction: Array) -> float:
        """How far from the origin a ray passes from safe to failing; infinite if it never does."""
        part = direction[self.curved]
        a, b, c = part @ self.curvature @ part, self.slope @ direction, self.constant
        if b * b < 4 * a * c:
            return np.inf
        root = np.sqrt(b * b - 4 * a * c)
        with np.errstate(all="ignore"):
            distance = 2 * c / (root - b) if b < 0 else -(b + root) / (2 * a)
        return float(distance) if distance > 0 else np.inf

    def nearest_failure(self, start: Array) -> Array | None:
        """The failing point of least norm that a damped search from `start` finds."""
        direction = unit(start)
        best, least = (np.zeros_like(start) if self.constant <= 0 else None), np.inf
        # Full steps swing to and fro on a curved surface. Sixty quarter steps settle on a plane.
        for _ in range(60):
            distance = self.entry(direction)
            if distance == np.inf:
                break
            if distance < least:
                best, least = distance * direction, distance
            direction = unit(direction + 0.25 * self.descent(distance * direction))
        return best


def unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1.0)


def fit_surface(points: Array, values: Array, weights: Array, scores: Array) -> Surface | None:
    """The best of a few models; None where g is not smooth, or the samples are too few.

    `scores` (dim,) rank the coordinates by how much they seem to matter.
    """
    known = np.isfinite(values)
    # Fewer than 20 values cannot show whether even a plane fits.
    if known.sum() < 20 or values[known].min() == values[known].max():
        return None
    # More rows than these would slow the fit and hardly improve it.
    rows, weights = thin(capped_weights(weights[known]), max(800, 3 * points.shape[1]))
    points, values = points[known][rows], values[known][rows]
    values = values / (np.abs(values).max() or 1.0)
    count, dim = points.shape
    centre = weights @ points
    everything = np.arange(dim)
    leading = np.sort(np.argsort(-scores)[: min(_CURVED, int(np.sqrt(count / 3)))])
    products = leading[np.array(np.triu_indices(len(leading)))]
    squares = np.tile(np.setdiff1d(everything, leading), (2, 1))
    richest = [
        (everything, pairs)
        for pairs in (products, np.hstack([products, squares]))
        if dim + pairs.shape[1] <= min(0.8 * count, _TERMS)
    ]
    best = None
    # A model needs rows to spare beyond its terms, or leaving one out cannot judge it.
    for linear, pairs in [(everything, products[:, :0]), (leading, products), *richest[-1:]]:
        if len(linear) + pairs.shape[1] + 3 > 0.9 * count:
            continue
        axis = unit(centre) if best is None else best.descent(centre)
        surface = _fit(points, values, weights, axis, linear, pairs)
        if best is None or surface.unexplained < best.unexplained:
            best = surface
        if best.unexplained < 1e-10:
            break
    return best if best and best.unexplained < _UNEXPLAINED else None


def _fit(
    points: Array, values: Array, weights: Array, axis: Array, linear: Indices, pairs: Indices
) -> Surface:
    """In the coordinates `linear`: their values, the products `pairs` (2, k), the square along
    `axis`, and the squared radius, which stands for the mean curvature in all other directions.
    """
    used, axis, size = points[:, linear], axis[linear], len(linear)
    products = points[:, pairs[0]] * points[:, pairs[1]]
    terms = np.column_stack([used, (used @ axis) ** 2, (used**2).sum(axis=1), products])
    means, mean, root = weights @ terms, weights @ values, np.sqrt(weights)
    design, target = (terms - means) * root[:, None], (values - mean) * root

    # The ridge only settles terms that repeat each other, as they do in few dimensions.
    normal = design.T @ design
    lower = np.linalg.cholesky(normal + np.diag(1e-10 * np.diag(normal) + 1e-14))
    basis = solve_triangular(lower, design.T, lower=True, check_finite=False)
    fitted = solve_triangular(lower.T, basis @ target, check_finite=False)
    leverage = np.minimum((basis**2).sum(axis=0) + weights, 1 - 1e-9)
    left_out = (target - design @ fitted) / (1 - leverage)
    unexplained = (left_out @ left_out + 1e-28) / (target @ target + 1e-28)

    slope = np.zeros(points.shape[1])
    slope[linear] = fitted[:size]
    curvature = fitted[size] * np.outer(axis, axis) + fitted[size + 1] * np.eye(size)
    rows, columns = np.searchsorted(linear, pairs)
    curvature[rows, columns] += fitted[size + 2 :] / 2
    curvature[columns, rows] += fitted[size + 2 :] / 2
    return Surface(float(mean - means @ fitted), slope, linear, curvature, float(unexplained))
