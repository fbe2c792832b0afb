"""What the kinds of regression have in common."""

from typing import ClassVar, Protocol

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array


class Regression(Protocol):
    """A fit to centred values (n, K), whose columns differ only in their amplitude."""

    overfits: ClassVar[bool]
    """Whether it tunes so many hyperparameters that `held_out` understates its errors."""

    @classmethod
    def fit(cls, x: Array, y: Array, remoteness: Array, start: Array | None) -> "Regression": ...

    @property
    def parameters(self) -> Array:
        """Its hyperparameters, from which a fit to a few more rows can start."""

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Means and standard deviations (N, K) at inputs (N, d)."""

    def held_out(self, y: Array) -> tuple[Array, Array]:
        """The errors (n, J) of predicting each row of any values `y` from all other rows.

        Also their variances (n,), up to a factor. The hyperparameters stay as they are.
        """


def inverse_root(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor, with as much added to the diagonal as it needs."""
    for jitter in (0.0, 1e-13, 1e-10, 1e-7, 1e-4):
        padded = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        factor, failed = lapack.dpotrf(padded, lower=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    raise np.linalg.LinAlgError("the covariance matrix is not positive definite")


def leave_one_out(root: Array, y: Array) -> tuple[Array, Array]:
    """`held_out` in closed form (Dubrule 1983), from the `inverse_root` of the rows' covariance."""
    variances = 1 / np.einsum("ij,ij->j", root, root)
    return root.T @ (root @ y) * variances[:, None], variances


def few_columns(y: Array) -> Array:
    """Evenly spaced columns that vary. Eight settle the hyperparameters that all of them share."""
    varying = np.flatnonzero(np.ptp(y, axis=0))
    return y[:, varying[:: -(-len(varying) // 8)]] if len(varying) else y
