"""Karhunen-Loève expansions on a box, for covariances that are products over the axes.

The modes are then products of one-dimensional modes, and a sum over them on a tensor grid takes
one small matrix product per axis instead of a table of modes times points.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...arrays import Array, Indices

_BLOCK = 2**20
"""Entries of a table made at once, so that only the table itself is large."""


class Basis(Protocol):
    """The leading modes of a field with unit variance."""

    @property
    def shares(self) -> Array:
        """(M,): each eigenvalue as a share of the variance over the domain."""

    def table(self, points: Array, modes: int) -> Array:
        """(modes, P): the modes at `points` (P, d), each times the root of its eigenvalue."""

    def project(self, frequencies: Array, modes: int) -> Array:
        """(modes, K), complex: the coordinates of exp(iω·x) for each ω in `frequencies` (K, d)."""


class ExponentialAxis:
    """The modes of exp(−|x − y| / length) on an interval, in closed form.

    On [0, 1] they are cos(ωx − φ), with tan φ = 1 / (ω length) and ω − 2φ a multiple of π
    (Ghanem and Spanos, Stochastic Finite Elements, 1991). All are positive at the low end.
    """

    def __init__(self, low: float, high: float, length: float, count: int) -> None:
        self._low, self._width = low, high - low
        rate = self._width / length
        multiples = np.pi * np.arange(count)
        omega = multiples.copy()
        # The equation is rising and concave, so Newton's steps climb to each root from its left.
        for _ in range(100):
            excess = omega - multiples - 2 * np.arctan2(rate, omega)
            omega -= excess / (1 + 2 * rate / (omega**2 + rate**2))
        self._omega, self._phase = omega, np.arctan2(rate, omega)
        self.shares = 2 * rate / (omega**2 + rate**2)

    def table(self, points: Array, modes: int) -> Array:
        x = (points[:, 0] - self._low) / self._width
        shares = self.shares[:modes, None]
        waves = np.cos(self._omega[:modes, None] * x - self._phase[:modes, None])
        return np.sqrt(2 * shares / (1 + shares)) * waves

    def project(self, frequencies: Array, modes: int) -> Array:
        def mean_wave(rate: Array, phase: Array) -> Array:
            """The integral of exp(i (rate x + phase)) from 0 to 1."""
            return np.exp(1j * (rate / 2 + phase)) * np.sinc(rate / (2 * np.pi))

        rate, start = frequencies[:, 0] * self._width, frequencies[:, 0] * self._low
        omega, phase, shares = (x[:modes, None] for x in (self._omega, self._phase, self.shares))
        both = mean_wave(rate + omega, start - phase) + mean_wave(rate - omega, start + phase)
        return both / np.sqrt(2 * shares * (1 + shares))


@dataclass(frozen=True)
class GridSum:
    """The sum of the modes on a tensor grid."""

    index: Indices
    """(modes, d): the one-dimensional modes that each mode is a product of."""
    tables: tuple[Array, ...]
    """For each axis, its modes at its grid coordinates."""

    def __call__(self, xi: Array, out: Array | None = None) -> Array:
        """The field (N, n_1, ..., n_d) for coefficients (N, modes).

        Each sample has matrix products of its own, so its batch cannot change even its rounding.
        """
        *leading, last = self.tables
        field = np.zeros((len(xi), *map(len, self.tables)))
        field[:, *self.index.T] = xi
        for axis, table in enumerate(leading):
            before, after = field.shape[: axis + 1], field.shape[axis + 2 :]
            field = table.T @ field.reshape(*before, len(table), math.prod(after))
            field = field.reshape(*before, table.shape[1], *after)
        return np.matmul(field, last, out=out)


class ProductBasis:
    """Products of the axes' modes by falling eigenvalue; among equals, lower x index first."""

    def __init__(self, axes: Sequence[Basis], count: int) -> None:
        self._axes = axes
        # Rounded, so that the last bits on one host cannot put equal modes in another order.
        shares = [[float(f"{share:.9e}") for share in axis.shares] for axis in axes]

        def entry(index: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
            # Sorted factors make equal eigenvalues equal to the last bit.
            return -math.prod(sorted(s[k] for s, k in zip(shares, index, strict=True))), index

        frontier = [entry((0,) * len(axes))]
        found: list[tuple[float, tuple[int, ...]]] = []
        while frontier and len(found) < count:
            found.append(heapq.heappop(frontier))
            index = found[-1][1]
            # Raising no axis beyond the first raised one reaches every index exactly once.
            for axis, k in enumerate(index):
                if k + 1 < len(shares[axis]):
                    heapq.heappush(frontier, entry((*index[:axis], k + 1, *index[axis + 1 :])))
                if k:
                    break
        self.index = np.array([index for _, index in found], dtype=np.intp)
        self.shares = np.prod([a.shares[k] for a, k in zip(axes, self.index.T, strict=True)], 0)

    def on_grid(self, coordinates: Sequence[Array], modes: int) -> GridSum:
        """The sum of the first `modes` on the grid with these coordinates along each axis."""
        index = self.index[:modes]
        parts = zip(self._axes, coordinates, index.max(axis=0) + 1, strict=True)
        return GridSum(index, tuple(axis.table(x[:, None], used) for axis, x, used in parts))

    def table(self, points: Array, modes: int) -> Array:
        table, size = np.ones((modes, len(points))), max(_BLOCK // modes, 1)
        for start in range(0, len(points), size):
            factors = self.on_grid(list(points[start : start + size].T), modes)
            for factor, index in zip(factors.tables, factors.index.T, strict=True):
                table[:, start : start + size] *= factor[index]
        return table

    def project(self, frequencies: Array, modes: int) -> Array:
        product = np.ones((modes, len(frequencies)), dtype=complex)
        for axis, omega, index in zip(self._axes, frequencies.T, self.index[:modes].T, strict=True):
            product *= axis.project(omega[:, None], index.max() + 1)[index]
        return product
