"""Bayesian regression on the inputs and their squares, for hundreds of inputs.

The terms' prior variances are found from the evidence by MacKay's updates (Tipping 2001). In the
sparse kind each term has its own, so terms that do nothing fade out. In the dense kind all inputs
share one and all squares another, which suits a sum of many terms of like size.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..arrays import Array
from .regression import few_columns, inverse_root, leave_one_out

_LEAST_NOISE = 1e-10
"""As a share of the values' variance. Less would leave the factorisation no correct digits."""
_POOLING = 0.5
"""In the sparse kind, the usual variance weighs half as much as a term's own evidence. Without
that, chance would single out some of the terms."""


@dataclass(frozen=True)
class DenseRegression:
    parameters: Array
    """The prior variances of the terms, over the variance of the noise."""
    root: Array
    """The inverse of the Cholesky factor of the rows' covariance matrix."""
    whitened: Array
    """(n, 2d + 2): `root` times the rows' terms, each scaled by its prior standard deviation."""
    coefficients: Array
    amplitudes: Array
    overfits: ClassVar[bool] = False

    @classmethod
    def fit(cls, x: Array, y: Array, remoteness: Array, start: Array | None) -> Self:
        """Inputs (n, d) should have unit spread."""
        count, dim = x.shape
        terms, unit = _terms(x), few_columns(y)
        unit = unit / np.maximum(np.sqrt(np.mean(unit**2, axis=0)), 1e-300)
        # A cold start expects a plane, with the squares and the noise at a tenth of its size.
        ratios = np.r_[1e2, 1.0, np.full(dim, 1e2 / dim), np.full(dim, 1 / dim)]
        ratios = ratios if start is None else start
        # The updates converge fast, and the last digits of a variance change no prediction.
        for _ in range(12 if start is None else 5):
            root = inverse_root((terms * ratios) @ terms.T + np.eye(count))
            whitened, errors = root @ terms, root @ unit
            determined = ratios * np.einsum("ij,ij->j", whitened, whitened) + 1e-300
            squares = ratios**2 * np.mean((whitened.T @ errors) ** 2, axis=1)
            freedom = max(count - determined.sum(), 1e-6)
            noise = max(np.sum((root.T @ errors) ** 2) / unit.shape[1] / freedom, _LEAST_NOISE)
            variances = squares / determined
            for kind in (slice(2, 2 + dim), slice(2 + dim, None)):
                variances[kind] = cls._variances(squares[kind], determined[kind])
            ratios = np.clip(variances / noise, 1e-8, 1 / _LEAST_NOISE)
        scaled = terms * np.sqrt(ratios)
        root = inverse_root(scaled @ scaled.T + np.eye(count))
        whitened, errors = root @ scaled, root @ y
        return cls(ratios, root, whitened, whitened.T @ errors, np.sqrt(np.mean(errors**2, axis=0)))

    @staticmethod
    def _variances(squares: Array, determined: Array) -> Array:
        """From the coefficients' squares, and how far from 0 to 1 the rows determine each."""
        return np.full(len(squares), squares.sum() / determined.sum())

    def predict(self, x: Array) -> tuple[Array, Array]:
        scaled = _terms(x) * np.sqrt(self.parameters)
        known = scaled @ self.whitened.T
        variance = np.einsum("ij,ij->i", scaled, scaled) - np.einsum("ij,ij->i", known, known)
        spread = np.sqrt(1 + np.maximum(variance, 0.0))
        return scaled @ self.coefficients, spread[:, None] * self.amplitudes

    def held_out(self, y: Array) -> tuple[Array, Array]:
        return leave_one_out(self.root, y)


class SparseRegression(DenseRegression):
    overfits = True

    @staticmethod
    def _variances(squares: Array, determined: Array) -> Array:
        usual = np.median(squares / determined)
        return (squares / determined + _POOLING * usual) / (1 + _POOLING)


def relevance(parameters: Array) -> Array:
    """(d,): how much of the values' variance each input and its square explain."""
    return parameters[2:].reshape(2, -1).sum(axis=0)


def _terms(x: Array) -> Array:
    """A constant, the squared radius, the inputs and their squares, all of about unit variance."""
    squares = (x**2 - 1) / np.sqrt(2)
    return np.column_stack([np.ones(len(x)), squares.sum(axis=1) / x.shape[1] ** 0.5, x, squares])
