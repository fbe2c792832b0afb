"""Smooth pieces of a function with kinks or jumps, each fitted to its own rows.

The least of several margins is such a function, and so is a deflection before and after cracking.
A piece grows from the neighbours of one row, by taking in every row that it predicts better than
the pieces before it do. Of several such starts, the one that explains the most is kept.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask

_MOST_REGIMES = 8
_MOST_PRODUCTS = 8
"""With more inputs, their products would outnumber the rows of a piece."""
_STARTS = 16
_BENDS = (1e-4, 0.05)
"""The prior size of the products' coefficients beside the slope: for a plane, and for a curve."""
_LEAST_NOISE = 1e-4
"""As a share of the values' spread. It keeps a few rows from fitting exactly by chance."""


@dataclass(frozen=True)
class Regime:
    coefficients: Array
    covariance: Array
    noise: float
    rows: Mask
    """(n,): those that belong to it."""
    held_out: Array
    """(2, n): what `predict` would give for each row if it had seen only the others."""

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean (N,) at standard normal points, and its standard deviation."""
        x = _terms(points)
        variance = np.einsum("ij,ij->i", x @ self.covariance, x)
        return x @ self.coefficients, np.sqrt(np.maximum(variance, 0.0) + self.noise**2)


def _terms(points: Array) -> Array:
    first, second = np.triu_indices(points.shape[1] if points.shape[1] <= _MOST_PRODUCTS else 0)
    return np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])


def fit_regimes(points: Array, values: Array) -> list[Regime]:
    """The pieces of finite values (n,), the one that explains the most first."""
    count, dim = points.shape
    x, spread = _terms(points), float(np.quantile(abs(values - np.median(values)), 0.9))
    # A row that no piece explains could lie anywhere among the values.
    explained = -np.log(np.hypot(spread or 1.0, values)) - 1.5
    left = np.ones(count, dtype=bool)
    regimes: list[Regime] = []
    while len(regimes) < _MOST_REGIMES and left.sum() >= dim + 3 and spread:
        free = np.flatnonzero(left)
        seeds = free[np.linspace(0, len(free) - 1, _STARTS).astype(np.intp)]
        distances = ((points[seeds, None] - points[free]) ** 2).sum(axis=2)
        members = np.zeros((_STARTS, count), dtype=bool)
        nearest = free[np.argsort(distances, axis=1, kind="stable")[:, : 2 * dim + 4]]
        np.put_along_axis(members, nearest, True, axis=1)
        regime, densities = _grown(x, values / spread, members, explained + np.log(spread), dim)
        densities -= np.log(spread)
        # Each slope must be paid for by the rows that it explains.
        if (
            np.maximum(densities - explained, 0.0).sum() < 2 * (dim + 2)
            or regime.rows.sum() < dim + 3
        ):
            break
        explained, left = np.maximum(explained, densities), left & ~regime.rows
        scaled = spread * regime.coefficients, spread**2 * regime.covariance, spread * regime.noise
        regimes.append(Regime(*scaled, regime.rows, spread * regime.held_out))
    return regimes


def _grown(x: Array, y: Array, members: Mask, rival: Array, dim: int) -> tuple[Regime, Array]:
    """The best piece from these starts (S, n), and the log density that it gives to each row."""
    starts, size = len(members), x.shape[1]
    bends = np.resize(_BENDS, starts)[:, None]
    noise, slope, products = np.full((starts, 1), 0.03), np.ones((starts, 1)), np.arange(size) > dim
    pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    for step in range(9):
        prior = np.where(products, (bends * slope) ** -2.0, 1e-4)[:, None] * np.eye(size)
        precision = (members @ pairs).reshape(starts, size, size) / noise[:, None] ** 2 + prior
        covariance = np.linalg.inv(precision)
        coefficients = np.einsum("spq,sq->sp", covariance, (members * y) @ x / noise**2)
        variance = np.maximum(covariance.reshape(starts, -1) @ pairs.T, 0.0)
        residuals = y - coefficients @ x.T
        kept = np.where(members, np.maximum(1 - variance / noise**2, 1e-6), 1.0)
        errors, deviations = residuals / kept, np.sqrt(variance / kept + noise**2)
        densities = -0.5 * (errors / deviations) ** 2 - np.log(deviations) - 0.92
        if step == 8:
            break
        fitted = members
        if step < 2:
            # The neighbours may lie on two pieces, so the quarter that fits worst leaves.
            misfit = np.where(members, abs(errors) / deviations, np.inf)
            count = max(3 * int(members[0].sum()) // 4, dim + 3)
            members = members & (misfit.argsort(axis=1, kind="stable").argsort(axis=1) < count)
        else:
            members = densities > rival
        fitted = fitted & members
        freedom = np.maximum((fitted * kept).sum(axis=1, keepdims=True), 0.5)
        noise = np.sqrt((fitted * residuals**2).sum(axis=1, keepdims=True) / freedom)
        noise = np.maximum(noise, _LEAST_NOISE)
        slope = np.linalg.norm(coefficients[:, 1 : dim + 1], axis=1, keepdims=True) + 1e-3
    best = int(np.maximum(densities - rival, 0.0).sum(axis=1).argmax())
    held_out = np.array([y - errors[best], deviations[best]])
    regime = Regime(
        coefficients[best], covariance[best], float(noise[best, 0]), members[best], held_out
    )
    return regime, densities[best]
