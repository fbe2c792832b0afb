"""The Gaussian and Student copulas, from the Cholesky factor of their correlation matrix."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ...arrays import Array, Indices

FURTHEST = 20.0
"""Copulas other than the Gaussian stop at this |u|, which has a probability of 3e-89. Further
out, the square of a Student variable would overflow."""


class GaussianCopula:
    def __init__(self, factor: Array) -> None:
        self.factor = factor

    def scores(self, u: Array) -> Array:
        # BLAS rounds a point differently according to its batch. SciPy's sparse product adds the
        # terms one by one, but has a routine of its own for a single point, which is avoided.
        count = u.shape[1]
        return (self._sparse[: len(u), : len(u)] @ (u if count > 1 else u.repeat(2, 1)))[:, :count]

    def independent(self, z: Array) -> Array:
        from scipy.linalg import solve_triangular

        return solve_triangular(self.factor[: len(z), : len(z)], z, lower=True)

    def reordered(self, order: Indices) -> Self:
        """The same copula for these members, in this order."""
        factor: Any = np.linalg.cholesky(self.factor[order] @ self.factor[order].T)
        return type(self)(factor)

    @cached_property
    def _sparse(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array(self.factor)

    def __getstate__(self) -> dict[str, Any]:
        return {"factor": self.factor}


class StudentCopula:
    """Given k uncorrelated Student variables t, the next has k more degrees of freedom, and the
    scale √((ν + |t|²) / (ν + k)).
    """

    def __init__(self, factor: Array, df: float) -> None:
        self._linear, self._df = GaussianCopula(factor), df

    def scores(self, u: Array) -> Array:
        t, radius = np.empty_like(u), np.full(u.shape[1], np.sqrt(self._df))
        for k, row in enumerate(u):
            t[k] = radius / np.sqrt(self._df + k) * _student(row, self._df + k)
            radius = np.minimum(np.hypot(radius, t[k]), 1e100)
        return np.vstack([u[:1], _normal(self._linear.scores(t)[1:], self._df)])

    def independent(self, z: Array) -> Array:
        t = self._linear.independent(_student(z, self._df))
        u, radius = z.copy(), np.full(z.shape[1], np.sqrt(self._df))
        for k in range(1, len(z)):
            radius = np.hypot(radius, t[k - 1])
            u[k] = _normal(t[k] * np.sqrt(self._df + k) / radius, self._df + k)
        return u

    def reordered(self, order: Indices) -> Self:
        return type(self)(self._linear.reordered(order).factor, self._df)


def _student(z: Array, df: float) -> Array:
    """Both this and `_normal` go by the smaller tail, which keeps its digits."""
    return np.copysign(stdtrit(df, ndtr(-np.minimum(abs(z), FURTHEST))), z)


def _normal(t: Array, df: float) -> Array:
    return np.copysign(np.minimum(-ndtri(stdtr(df, -abs(t))), FURTHEST), t)
