"""A proposal for a failure domain that is a union of many nearly flat parts.

A limit on every member of a structure, or on every step of a time history, has such a domain. The
proposal has a standard normal law at the most likely point of each part (Au and Beck 2001).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from ..arrays import Array

_FARTHEST = 12.0
"""Beyond this distance from the origin the probability is below 1e-32."""
_STARTS = 256
"""Searches from this many points find each of a few dozen parts several times."""
_MOST_EVALUATIONS = 40_000
"""For one step of all searches. Beyond it, gradients by differences would take seconds."""
_DEFENCE = 0.03
"""The share of draws from the inputs' own law, which bounds every importance weight."""


@dataclass(frozen=True)
class ShiftedNormals:
    centres: Array
    """(K, n)"""
    shares: Array
    """(K,), with sum 1."""

    @property
    def dim(self) -> int:
        return int(self.centres.shape[1])

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        points = rng.standard_normal((count, dim))
        points[:, : self.dim] += self.centres[chosen]
        return points

    def log_ratio(self, points: Array) -> Array:
        """log(density / φ) at points (N, n)."""
        offsets = np.log(self.shares) - 0.5 * np.einsum("ij,ij->i", self.centres, self.centres)
        parts = (points[k : k + 1024] for k in range(0, len(points), 1024))
        return np.concatenate([logsumexp(u @ self.centres.T + offsets, axis=1) for u in parts])


def fit_half_spaces(
    g: Callable[[Array], Array], directions: Array, rng: np.random.Generator
) -> ShiftedNormals | None:
    """The proposal for a g that costs next to nothing. None if no part of the domain is found.

    The parts are looked for both ways along each row of `directions` (K, n).
    """
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    units = (directions / np.maximum(lengths, 1e-300))[lengths[:, 0] > 0]
    # Neighbouring entries of a long vector mostly lie within a few degrees of each other.
    cells = np.round(units * np.sqrt(directions.shape[1]) / 0.1)
    units = units[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
    units, dim = np.vstack([units, -units]), directions.shape[1]
    units = units[g(_FARTHEST * units) <= 0] if len(units) else units
    if not len(units):
        return None
    near, width = np.zeros((len(units), 1)), _FARTHEST
    while (width := width / 2) > 0.02:
        near += width * (g((near + width) * units) > 0)[:, None]
    centres = near * units
    if max(len(centres), _STARTS) * dim <= _MOST_EVALUATIONS:
        # Scattering the starts tells apart the parts that lie in one direction.
        centres = np.resize(centres, (max(len(centres), _STARTS), dim))
        centres = centres + rng.standard_normal(centres.shape)
        for _ in range(3):
            centres = _tangent_points(g, centres)
    distances = np.linalg.norm(centres, axis=1)
    # A part that several searches found, or that neighbours overlap, must not count as several.
    gaps = distances**2 + distances[:, None] ** 2 - 2 * centres @ centres.T
    shares = softmax(log_ndtr(-distances) - np.log(np.exp(-0.5 * gaps).sum(axis=1)))
    kept = shares > 1e-4 / len(shares)
    shares = np.append(shares[kept] * (1 - _DEFENCE) / shares[kept].sum(), _DEFENCE)
    return ShiftedNormals(np.vstack([centres[kept], np.zeros(dim)]), shares)


def _tangent_points(g: Callable[[Array], Array], points: Array) -> Array:
    """For each point, the most likely point of the plane that g is tangent to there."""
    values, sizes, normals = gradients(g, points)
    along = np.einsum("ij,ij->i", normals, points)[:, None] - values / (sizes + 1e-100)
    return np.where(sizes > 0, normals * along.clip(-_FARTHEST, _FARTHEST), points)


def gradients(g: Callable[[Array], Array], points: Array) -> tuple[Array, Array, Array]:
    """g (N, 1) at points (N, n), and its gradient's length (N, 1) and direction, by differences."""
    count, dim = points.shape
    # A long step, since a learned model is smooth but its last digits are not.
    step = 1e-2
    around = points[:, None] + step * np.eye(dim + 1, dim, -1)
    values = g(around.reshape(-1, dim)).reshape(count, dim + 1)
    slopes = (values[:, 1:] - values[:, :1]) / step
    sizes = np.hypot.reduce(slopes, axis=1, keepdims=True)
    return values[:, :1], abs(sizes), slopes / np.maximum(abs(sizes), 1e-300)
