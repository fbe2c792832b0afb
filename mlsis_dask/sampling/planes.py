"""The direction in which a limit state falls, by regression.

The mean of M failure samples misses that direction by about √(n / M) in n dimensions. A
regression also uses the values, and the points that did not fail, so its error is smaller by the
share of g that a plane leaves unexplained. Only the level sets of g matter, so the regression is
on whichever smooth transform of g is most nearly linear in the inputs (canonical correlation).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri

from ..arrays import Array

_ROUND = 20
"""From this many dimensions on, the radius varies almost independently of any one direction."""


@dataclass(frozen=True)
class Plane:
    direction: Array
    """(n,), the unit vector along which g falls."""
    error: float
    """The expected squared error of `direction`."""
    unexplained: float
    """The share of the variance that the fit leaves, corrected for the number of coefficients."""


def normal_scores(values: Array) -> Array:
    """The standard normal quantiles of the values' ranks. Ties share one."""
    ordered = np.sort(values)
    ranks = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return ndtri(ranks / (2 * len(values)))


def _transforms(values: Array) -> Array:
    """An orthonormal basis (N, k) of centred, increasing functions of the values."""
    columns = [normal_scores(values), values]
    if len(values) >= 100:
        columns += [np.minimum(values, knot) for knot in np.quantile(values, [0.25, 0.5, 0.75])]
    basis = np.array(columns).T
    basis = basis - basis[0]
    basis /= np.maximum(abs(basis).max(axis=0), np.finfo(float).tiny)
    left, sizes, _ = np.linalg.svd(basis - basis.mean(axis=0), full_matrices=False)
    return left[:, sizes > 1e-4]


def fit_plane(points: Array, values: Array, *, radial: bool = False) -> Plane | None:
    """Regress values (N,) on points (N, n). None where the data cannot settle a direction.

    With `radial`, a term in the squared radius takes up curvature that all directions share.
    """
    finite = np.isfinite(values)
    design, values = points[finite], values[finite]
    dim = points.shape[1]
    if radial and dim >= _ROUND:
        design = np.column_stack([design, np.einsum("ij,ij->i", design, design) / np.sqrt(2 * dim)])
    spare = len(values) - design.shape[1] - 1
    if spare < 12 + dim // 10 or (response := _transforms(values)).shape[1] == 0:
        return None
    design -= design.mean(axis=0)
    factor, singular = lapack.dpotrf(design.T @ design, lower=True)
    if singular:
        return None
    root = lapack.dtrtri(factor, lower=True)[0]
    explained = root @ (design.T @ response)
    shares, mixes = np.linalg.eigh(explained.T @ explained)
    residual = max(1 - shares[-1], 0.0) / spare
    slopes = (root.T @ (explained @ mixes[:, -1]))[:dim]
    noise = residual * np.einsum("ij,ij->j", root, root)[:dim]
    # Slopes within their own noise are mostly those of idle inputs.
    kept = np.clip(1 - 2 * noise / np.maximum(slopes**2, np.finfo(float).tiny), 0, 1)
    signal = slopes @ slopes - noise.sum()
    slopes *= kept
    if not slopes.any() or signal <= 0:
        return None
    if (response @ mixes[:, -1]) @ normal_scores(values) > 0:
        slopes = -slopes
    return Plane(slopes / np.linalg.norm(slopes), noise.sum() / signal, residual * len(values))
