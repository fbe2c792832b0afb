"""The probability of a union of wedges in standard normal space. No solve is made here.

A wedge is where all of some planes are passed, and mostly has just one. Each wedge is sampled on
its own, and a point that lies in n wedges counts 1 / n (Owen, Maximov and Chertkov, 2019). That is
exact for one plane, and good to about 0.1% for a few.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from ...arrays import Array, Mask

_POINTS = 2**16
"""Quasi-random points for all wedges together."""
_NUDGE = 0.02
"""Of a plane's distance, in a central difference."""
_NEGLIGIBLE = 1e-7
"""A wedge that is so much less likely than another is not sampled."""
_SAME = 0.003
"""Planes as near as this are one. It is what six printed digits leave of equal entries."""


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


def reach(distance: float, share: float) -> float:
    """The distance of a plane with this share of the probability of one at `distance`."""
    return -float(ndtri_exp(log_ndtr(-distance) + np.log(share)))


def multipliers(products: Array, slack: Array) -> Array:
    """Lagrange's, for one plane that must be met or for several that must be passed."""
    if len(slack) == 1:
        return slack / products[0]
    from scipy.optimize import nnls

    lower = np.linalg.cholesky(products + 1e-9 * np.trace(products) * np.eye(len(slack)))
    return nnls(lower.T, np.linalg.solve(lower, slack))[0]


def nearest_point(normals: Array, distances: Array) -> Array:
    return multipliers(normals @ normals.T, distances) @ normals


def lies_behind(normal: Array, distance: float, normals: Array, distances: Array) -> Mask:
    """For each of some planes, whether this one stays behind it up to three standard deviations
    from its own nearest point."""
    cosines = normals @ normal
    gaps = distance * cosines - 3 * np.sqrt(abs(1 - cosines**2)) - distances
    return (cosines > 0) & (gaps > -_SAME)


def uncovered(wedges: Sequence[Wedge], groups: Sequence[int]) -> list[int]:
    """The places of the wedges, but for planes that lie behind a likelier one of their group."""
    kept = [k for k, wedge in enumerate(wedges) if len(wedge.distances) > 1]
    planes = sorted(set(range(len(wedges))) - set(kept), key=lambda k: wedges[k].distance)
    normals = np.array([wedges[k].normals[0] for k in planes])
    distances = np.array([wedges[k].distance for k in planes])
    own = np.array([groups[k] for k in planes])
    shown = np.zeros(len(planes), dtype=bool)
    for k, normal in enumerate(normals):
        behind = lies_behind(normal, distances[k], normals[:k], distances[:k])
        shown[k] = not (shown[:k] & (own[:k] == own[k]) & behind).any()
    return sorted(kept + np.array(planes, dtype=int)[shown].tolist())


class Union:
    def __init__(self, wedges: Sequence[Wedge]) -> None:
        chances = ndtr([-wedge.distance for wedge in wedges])
        self._wedges = wedges
        self._kept = np.flatnonzero(chances >= _NEGLIGIBLE * self._floor(chances)).tolist()
        sizes = [len(wedges[k].distances) for k in self._kept]
        self._starts = np.cumsum([0, *sizes])
        self._normals = np.vstack([wedges[k].normals for k in self._kept])
        self._distances = np.concatenate([wedges[k].distances for k in self._kept])
        self._points = _quasi_random(self._normals, len(sizes))
        self._heights = self._points @ self._normals.T

    def shares(self) -> Array:
        """Each wedge's part of the union's probability."""
        parts = np.zeros(len(self._wedges))
        for place, k in enumerate(self._kept):
            weights, others = self._sample(place, self._wedges[k])
            parts[k] = np.mean(weights / (1 + others))
        return parts

    def slopes(self) -> list[Array]:
        """For each wedge, the derivatives of the union's probability by its planes' distances."""
        slopes = [np.zeros(len(wedge.distances)) for wedge in self._wedges]
        for place, k in enumerate(self._kept):
            wedge = self._wedges[k]
            for plane, nudge in enumerate(_NUDGE * np.eye(len(wedge.distances))):
                for side in (1, -1):
                    moved = replace(wedge, distances=wedge.distances + side * nudge)
                    weights, others = self._sample(place, moved)
                    slopes[k][plane] += side * np.mean(weights * (others == 0)) / (2 * _NUDGE)
        return slopes

    def _floor(self, chances: Array) -> float:
        """A lower bound on the union's probability. Only a lone plane's chance is exact."""
        return float(max(chances * [len(wedge.distances) == 1 for wedge in self._wedges]))

    def _sample(self, place: int, wedge: Wedge) -> tuple[Array, Array]:
        """Weights of points in a wedge, whose mean is its probability, and in how many others each
        point lies. The points are moved past one plane after another (Genz, 1992).
        """
        heights, weights = self._heights, np.ones(len(self._points))
        axes = np.empty((0, self._points.shape[1]))
        for plane in np.argsort(-self._wedges[self._kept[place]].distances):
            normal, column = wedge.normals[plane], self._starts[place] + plane
            axis, short = normal - axes @ normal @ axes, wedge.distances[plane] - heights[:, column]
            if (length := np.linalg.norm(axis)) < 1e-6:
                weights *= short < 1e-9
                continue
            axes = np.vstack([axes, axis := axis / length])
            along = self._points @ axis
            log_chance = log_ndtr(-along - short / length)
            moved = -ndtri_exp(log_chance + log_ndtr(-along))
            heights = heights + np.outer(moved - along, self._normals @ axis)
            weights *= np.exp(log_chance)
        passed = heights >= self._distances
        if len(self._distances) > len(self._kept):
            passed = np.logical_and.reduceat(passed, self._starts[:-1], axis=1)
        return weights, passed.sum(axis=1) - passed[:, place]


def _quasi_random(normals: Array, wedges: int) -> Array:
    """Points (N, dim) that are standard normal along `normals`."""
    if len(normals) == 1:
        return 0 * normals
    from scipy.stats import qmc

    axes = np.linalg.svd(normals, full_matrices=False)[2]
    count = np.clip(min(_POINTS // wedges, 2**22 // normals.shape[1]), 128, None)
    return ndtri(qmc.Sobol(len(axes), rng=0).random_base2(int(np.log2(count))).clip(1e-12)) @ axes
