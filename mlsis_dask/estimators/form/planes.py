"""The probability of a union of wedges in standard normal space. No solve is made here.

A wedge is where all of some planes are passed, and mostly has just one. Each wedge is sampled
within the half-space that touches it, and a point that lies in n wedges counts 1 / n (Owen, Maximov
and Chertkov, 2019). That is exact for one plane, and good to about 0.1% for a few.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from ...arrays import Array, Mask

_POINTS = 2**17
"""Quasi-random points for all wedges together."""
_NUDGE = 0.02
"""Of a plane's distance, in a central difference."""
_NEGLIGIBLE = 1e-7
"""A wedge that is so much less likely than another is not sampled."""


@dataclass(frozen=True)
class Wedge:
    """The points with normals · u ≥ distances."""

    normals: Array
    """(m, dim), unit vectors."""
    distances: Array
    """(m,), negative for a plane that the origin has passed."""

    @property
    def point(self) -> Array:
        return nearest_point(self.normals, self.distances)

    @property
    def bound(self) -> tuple[Array, float]:
        """The normal and the distance of the least half-space that holds the wedge."""
        if len(self.distances) > 1 and (distance := float(np.linalg.norm(point := self.point))):
            return point / distance, distance
        return self.normals[self.distances.argmax()], float(self.distances.max())

    @property
    def distance(self) -> float:
        return self.bound[1]


def multipliers(products: Array, slack: Array) -> Array:
    """Lagrange's, for one plane that must be met or for several that must be passed."""
    if len(slack) == 1:
        return slack / products[0]
    from scipy.optimize import nnls

    lower = np.linalg.cholesky(products + 1e-9 * np.trace(products) * np.eye(len(slack)))
    return nnls(lower.T, np.linalg.solve(lower, slack))[0]


def nearest_point(normals: Array, distances: Array) -> Array:
    return multipliers(normals @ normals.T, distances) @ normals


class Union:
    def __init__(self, wedges: Sequence[Wedge]) -> None:
        chances = ndtr([-wedge.distance for wedge in wedges])
        self._wedges = wedges
        self._kept = np.flatnonzero(chances >= _NEGLIGIBLE * self._floor(chances)).tolist()
        sizes = [len(wedges[k].distances) for k in self._kept]
        self._starts = np.cumsum([0, *sizes])
        self._normals = np.vstack([wedges[k].normals for k in self._kept])
        self._distances = np.concatenate([wedges[k].distances for k in self._kept])
        self._depths, self._points = _quasi_random(self._normals, len(sizes))
        self._heights = self._points @ self._normals.T

    def shares(self) -> Array:
        """Each wedge's part of the union's probability."""
        parts = np.zeros(len(self._wedges))
        for place, k in enumerate(self._kept):
            chance, inside, others = self._sample(place, self._wedges[k])
            parts[k] = chance * np.mean(inside / (1 + others))
        return parts

    def slopes(self) -> list[Array]:
        """For each wedge, the derivatives of the union's probability by its planes' distances."""
        slopes = [np.zeros(len(wedge.distances)) for wedge in self._wedges]
        for place, k in enumerate(self._kept):
            wedge = self._wedges[k]
            for plane, nudge in enumerate(_NUDGE * np.eye(len(wedge.distances))):
                for side in (1, -1):
                    moved = replace(wedge, distances=wedge.distances + side * nudge)
                    chance, inside, others = self._sample(place, moved)
                    slopes[k][plane] += (
                        side * chance * np.mean(inside & (others == 0)) / (2 * _NUDGE)
                    )
        return slopes

    def _floor(self, chances: Array) -> float:
        """A lower bound on the union's probability. Only a lone plane's chance is exact."""
        return float(max(chances * [len(wedge.distances) == 1 for wedge in self._wedges]))

    def _sample(self, place: int, wedge: Wedge) -> tuple[float, Mask, Array]:
        """The chance of a wedge's half-space; for points in it, if they are in the wedge, and in
        how many others.
        """
        axis, distance = wedge.bound
        along = -ndtri_exp(self._depths + log_ndtr(-distance))
        heights = self._heights + np.outer(along - self._points @ axis, self._normals @ axis)
        inside = (heights[:, slice(*self._starts[place : place + 2])] > wedge.distances - 1e-9).all(
            axis=1
        )
        passed = heights >= self._distances
        if len(self._distances) > len(self._kept):
            passed = np.logical_and.reduceat(passed, self._starts[:-1], axis=1)
        return float(ndtr(-distance)), inside, passed.sum(axis=1) - passed[:, place]


def _quasi_random(normals: Array, wedges: int) -> tuple[Array, Array]:
    """Logarithms of uniform numbers (N,), and points (N, dim) that are normal along `normals`."""
    if len(normals) == 1:
        return np.array([-1.0]), 0 * normals
    from scipy.stats import qmc

    axes = np.linalg.svd(normals, full_matrices=False)[2]
    count = np.clip(min(_POINTS // wedges, 2**22 // normals.shape[1]), 128, None)
    uniform = qmc.Sobol(len(axes) + 1, rng=0).random_base2(int(np.log2(count))).clip(1e-12)
    return np.log(uniform[:, 0]), ndtri(uniform[:, 1:]) @ axes
