"""Gaussian process regression (Rasmussen and Williams 2006).

The kernel is Matérn 5/2 with a length for each input, plus a plane, plus noise. The noise has a
second part that grows with a row's `remoteness`, so that a kink or a steep rise far from where
the model is needed does not shorten the lengths everywhere. Of more than `MOST_CURVED` inputs, only
the first `CURVED_OF_MANY` enter the Matérn kernel, and the others a second plane.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import blas
from scipy.optimize import minimize

from ..arrays import Array
from .regression import few_columns, inverse_root, leave_one_out

MOST_CURVED = 24
"""With more inputs a process has more lengths than a few hundred rows can settle."""
CURVED_OF_MANY = 10
_LEAST_NOISE = 1e-12
"""As a share of the kernel's variance. Less would leave the factorisation no correct digits."""
_LENGTH_SPREAD = 2.0
"""The prior standard deviation of a length's logarithm: wide, but it keeps few rows from
switching an input off."""


@dataclass(frozen=True)
class GaussianProcess:
    x: Array
    parameters: Array
    """The logarithms of four variances (the two planes, the noise and its second part) and of the
    lengths, followed by the `directions`."""
    root: Array
    """The inverse of the covariance matrix's Cholesky factor."""
    weights: Array
    amplitudes: Array
    overfits: ClassVar[bool] = False
    directions: ClassVar[int] = 0
    """Directions across the inputs along which the kernel may fall off faster."""

    @classmethod
    def fit(cls, x: Array, y: Array, remoteness: Array, start: Array | None) -> Self:
        """Maximise the marginal likelihood. Inputs (n, d) should have unit spread."""
        dim, far = _curved(x), remoteness**2
        planes = np.array([terms @ terms.T for terms in _plane_terms(x)])
        # A warm start is near the optimum already, and more steps gain next to nothing.
        steps = (30 if start is None else 12) * (1 + cls.directions)
        bounds = [(-8.0, 12.0), (-16.0, 12.0), (-25.0, 3.0), (-25.0, 3.0)] + [(-3.0, 7.0)] * dim
        parameters = minimize(
            _loss,
            cls._cold_start(x, y, remoteness) if start is None else start,
            (x, few_columns(y), planes, far),
            method="L-BFGS-B",
            jac=True,
            bounds=bounds + [(-20.0, 20.0)] * (dim * cls.directions),
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-4},
        ).x
        root = inverse_root(_covariance(parameters, x, planes, far)[0])
        whitened = root @ y
        return cls(x, parameters, root, root.T @ whitened, np.sqrt(np.mean(whitened**2, axis=0)))

    @classmethod
    def _cold_start(cls, x: Array, y: Array, remoteness: Array) -> Array:
        return np.r_[0.0, -3.0, -9.0, -9.0, np.full(_curved(x), _usual_length(_curved(x)))]

    def predict(self, x: Array) -> tuple[Array, Array]:
        *tilts, noise, _ = np.exp(self.parameters[:4])
        terms, known = (
            np.hstack(
                [t * np.sqrt(tilt) for t, tilt in zip(_plane_terms(rows), tilts, strict=True)]
            )
            for rows in (x, self.x)
        )
        cross = _matern(_scaled(self.parameters, x), _scaled(self.parameters, self.x))[0]
        cross += terms @ known.T
        mean = cross @ self.weights
        whitened = blas.dtrmm(1.0, self.root, cross.T, lower=True, overwrite_b=True)
        prior = 1 + np.einsum("ij,ij->i", terms, terms)
        variance = np.maximum(prior - np.einsum("ij,ij->j", whitened, whitened), 0.0)
        variance += noise + _LEAST_NOISE * (1 + sum(tilts))
        return mean, np.sqrt(variance)[:, None] * self.amplitudes

    def held_out(self, y: Array) -> tuple[Array, Array]:
        return leave_one_out(self.root, y)


class RidgeProcess(GaussianProcess):
    """For an output that bends sharply along a combination of inputs, as at a resonance."""

    directions = 2

    @classmethod
    def _cold_start(cls, x: Array, y: Array, remoteness: Array) -> Array:
        """Start along the directions in which a plain process's gradient varies most."""
        plain, dim = GaussianProcess.fit(x, y, remoteness, None), _curved(x)
        steps = 0.05 * np.eye(dim + 1, x.shape[1], -1)
        around = (x[:, None] + steps).reshape(-1, x.shape[1])
        values = plain.predict(around)[0].reshape(len(x), dim + 1, -1)
        slopes = values[:, 1:] - values[:, :1]
        slopes = (slopes - slopes.mean(axis=0)).transpose(0, 2, 1).reshape(-1, dim)
        axes = np.linalg.eigh(slopes.T @ slopes)[1][:, -cls.directions :]
        # The directions take over from the shortest length, and all lengths are doubled.
        lengths = plain.parameters[4:]
        directions = axes * np.exp(-lengths.min())
        return np.r_[plain.parameters[:4], np.minimum(lengths + 0.7, 7.0), directions.ravel()]


def _usual_length(dim: int) -> float:
    """The logarithm of twice the typical distance between two rows."""
    return math.log(2 * math.sqrt(2 * dim))


def _curved(x: Array) -> int:
    return x.shape[1] if x.shape[1] <= MOST_CURVED else CURVED_OF_MANY


def _plane_terms(x: Array) -> tuple[Array, Array]:
    """The terms of the two planes. The squared radius takes up what curvature the second has."""
    curved, flat = np.hsplit(x, [_curved(x)])
    count = max(flat.shape[1], 1)
    radius = (np.einsum("ij,ij->i", flat, flat) - flat.shape[1]) / math.sqrt(2 * count)
    first = np.column_stack([np.ones(len(x)), curved / math.sqrt(curved.shape[1])])
    return first, np.column_stack([radius, flat / math.sqrt(count)])


def _matern(a: Array, b: Array) -> tuple[Array, Array]:
    """The kernel between scaled inputs, and 3/5 of its slope by minus half the squared distance."""
    r = a @ (-10 * b.T)
    r += 5 * np.einsum("ij,ij->i", a, a)[:, None]
    r += 5 * np.einsum("ij,ij->i", b, b)
    np.sqrt(np.maximum(r, 0.0, out=r), out=r)
    decay = np.exp(-r)
    slope = (1 + r) * decay
    r *= r
    r *= decay / 3
    r += slope
    return r, slope


def _scaled(parameters: Array, x: Array) -> Array:
    """The inputs over their lengths, followed by their parts along the directions."""
    x = x[:, : _curved(x)]
    lengths, directions = np.split(parameters[4:], [x.shape[1]])
    return np.hstack([x * np.exp(-lengths), x @ directions.reshape(x.shape[1], -1)])


def _covariance(parameters: Array, x: Array, planes: Array, far: Array) -> tuple[Array, Array]:
    tilts, (noise, far_noise) = np.exp(parameters[:2]), np.exp(parameters[2:4])
    scaled = _scaled(parameters, x)
    matrix, slope = _matern(scaled, scaled)
    matrix += np.tensordot(tilts, planes, 1)
    matrix.flat[:: len(x) + 1] += noise + far_noise * far + _LEAST_NOISE * (1 + tilts.sum())
    return matrix, slope


def _loss(parameters: Array, x: Array, y: Array, planes: Array, far: Array) -> tuple[float, Array]:
    """Minus the log posterior for one column, with its gradient. Amplitudes are profiled out."""
    dim, tilts, (noise, far_noise) = _curved(x), np.exp(parameters[:2]), np.exp(parameters[2:4])
    matrix, slope = _covariance(parameters, x, planes, far)
    root = inverse_root(matrix)
    whitened = root @ y
    squares = np.mean(whitened**2, axis=0) + 1e-300
    weights = root.T @ (whitened / np.sqrt(squares * y.shape[1]))
    unusual = (parameters[4 : 4 + dim] - _usual_length(dim)) / _LENGTH_SPREAD
    loss = 0.5 * len(x) * np.log(squares).mean() - np.log(root.diagonal()).sum()

    by_matrix = 0.5 * (root.T @ root - weights @ weights.T)
    diagonal, by_distance, scaled = by_matrix.diagonal(), by_matrix * slope, _scaled(parameters, x)
    by_scaled = 10 / 3 * (by_distance @ scaled - by_distance.sum(axis=1)[:, None] * scaled)
    gradient = np.r_[
        tilts * (np.tensordot(planes, by_matrix, 2) + _LEAST_NOISE * diagonal.sum()),
        noise * diagonal.sum(),
        far_noise * diagonal @ far,
        unusual / _LENGTH_SPREAD - (scaled * by_scaled)[:, :dim].sum(axis=0),
        (x[:, :dim].T @ by_scaled[:, dim:]).ravel(),
    ]
    return float(loss + 0.5 * unusual @ unusual), gradient
