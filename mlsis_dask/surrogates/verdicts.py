"""A model that sees only on which side of a boundary each row lies.

It is a probit regression, fitted by expectation propagation (Minka 2001). Laplace's approximation
would not do: where a surface separates the rows, it stays in doubt everywhere. The features are the
standard normal inputs, weak products of them, and bumps at the latest rows for what bends sharply.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from ..arrays import Array, Mask
from .regression import inverse_root

_BLUR = 0.01
"""The probit's own noise, where the score falls by about 1 for each standard deviation."""
_PRIORS = ((0.03, 0.0), (0.1, 0.7))
"""The sizes of the products and of the bumps: for a nearly flat boundary, and for a bent one."""
_MOST_PRODUCTS = 10
"""With more inputs, their products would outnumber the rows."""
_BUMPS = 48
_SWEEPS, _DAMPING = 40, 0.5
"""All rows are updated at once, which would oscillate without damping."""


@dataclass(frozen=True)
class _Features:
    products: float
    bumps: float
    centres: Array
    root: Array
    """Whitens the bumps, so that they stand for a Gaussian process (Nyström's method)."""

    @classmethod
    def of(cls, points: Array, products: float, bumps: float) -> "_Features":
        centres = points[-_BUMPS:] if bumps else points[:0]
        covariance = _kernel(centres, centres) + 1e-6 * np.eye(len(centres))
        return cls(products, bumps, centres, inverse_root(covariance) if bumps else covariance)

    def __call__(self, points: Array) -> Array:
        dim = points.shape[1]
        # Failure lies about 4 standard deviations from the origin.
        parts = [np.full((len(points), 1), 4.0), points / np.sqrt(dim)]
        if dim <= _MOST_PRODUCTS:
            first, second = np.triu_indices(dim)
            parts.append(self.products / np.sqrt(dim) * points[:, first] * points[:, second])
        if self.bumps:
            parts.append(self.bumps * _kernel(points, self.centres) @ self.root.T)
        return np.hstack(parts)


def _kernel(a: Array, b: Array) -> Array:
    """Matérn 3/2, with a length of about twice the distance between two likely failures."""
    squares = (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T
    r = np.sqrt(np.maximum(squares, 0.0) * 3 / (8 * a.shape[1]))
    return (1 + r) * np.exp(-r)


@dataclass(frozen=True)
class VerdictModel:
    features: _Features
    coefficients: Array
    root: Array
    """Its square is the covariance of the coefficients, but for their common factor."""
    held_out: Array
    """(n,): each row's score over its standard deviation, as the other rows predict it."""

    def predict(self, points: Array) -> tuple[Array, Array]:
        """A score (N,) that is positive inside the boundary, and its standard deviation."""
        x = self.features(points)
        return x @ self.coefficients, np.sqrt(((x @ self.root.T) ** 2).sum(axis=1) + _BLUR**2)


def fit_verdicts(points: Array, inside: Mask) -> VerdictModel:
    """The model that best predicts held-out rows, from standard normal points (n, dim)."""
    rivals = [_fit(_Features.of(points, *prior), points, inside) for prior in _PRIORS]
    return min(rivals, key=lambda model: surprise(model.held_out, inside))


def surprise(scores: Array, inside: Mask) -> float:
    """Minus the log chance that standardised scores give to what was seen.

    No row counts as less likely than 1 in 100, so that one outlier does not decide.
    """
    return -float(log_ndtr(np.maximum(np.where(inside, scores, -scores), -2.33)).sum())


def _fit(features: _Features, points: Array, inside: Mask) -> VerdictModel:
    signs = np.where(inside, 1.0, -1.0)
    x = features(points) * signs[:, None]
    # Each row acts as a Gaussian factor on its score, with this precision and precision × mean.
    precision, pull = np.zeros((2, len(x)))
    for _ in range(_SWEEPS):
        root = inverse_root(np.eye(x.shape[1]) + (x.T * precision) @ x)
        whitened = x @ root.T
        centre = whitened.T @ pull
        variance = np.einsum("ij,ij->i", whitened, whitened)
        kept = np.maximum(1 - precision * variance, 1e-9)
        # The score without the row's own factor.
        mean, variance = (whitened @ centre - pull * variance) / kept, variance / kept
        spread = np.sqrt(variance + _BLUR**2)
        z = mean / spread
        hazard = np.exp(-0.5 * z**2 - 0.5 * np.log(2 * np.pi) - log_ndtr(z))
        curvature = np.clip(hazard * (z + hazard), 0.0, 1 - 1e-9) / spread**2
        new = curvature / (1 - curvature * variance)
        new_pull = new * mean + hazard / spread * (1 + new * variance)
        precision += _DAMPING * (new - precision)
        pull += _DAMPING * (new_pull - pull)
    # Doubt about a factor on all coefficients is none about the boundary, yet a Gaussian would turn
    # it into doubt about the verdicts far from there.
    coefficients = root.T @ centre
    along = root @ coefficients / np.linalg.norm(root @ coefficients)
    return VerdictModel(features, coefficients, root - np.outer(along, along @ root), signs * z)
