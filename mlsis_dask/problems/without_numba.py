"""The flow cell where numba cannot be had: the fast solver's system, solved by SciPy.

`stream` derives that five-point system for the stream function ψ.
"""

import logging
from functools import cache, lru_cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..arrays import Array

logger = logging.getLogger("mlsis_dask")

_MAX_CONTRAST = 1e6
"""Up to this ratio of permeabilities, differences of ψ give travel times to a relative 1e-8."""


@cache
def numba_works() -> bool:
    """Imports numba, which takes half a second, so this waits for the first solve."""
    try:
        import_module("numba")
    except ImportError as error:
        if _installed():
            _announce(f"cannot be imported ({error})")
        return False
    return True


@cache
def announce_missing_numba() -> None:
    """Called where the problem is made, so that a cluster's workers need not each say it."""
    if not _installed():
        _announce("is not installed")


def _installed() -> bool:
    try:
        return find_spec("numba") is not None
    except ImportError:
        return False


def _announce(cause: str) -> None:
    logger.warning("numba %s, so the flow cell uses a slower solver with the same values.", cause)


def velocity(permeability: Array) -> Array:
    """The velocity (2, 2, n, n) for a permeability (2, n, n), laid out as in `reference.darcy`."""
    from scipy.sparse.linalg import splu

    if not permeability.max() < _MAX_CONTRAST * permeability.min():
        from .reference import darcy

        return darcy(permeability)
    n = permeability.shape[-1]
    # A right triangle gives half of its 1/a to each of its short edges.
    lower, upper = 0.5 / permeability
    along_x, along_y = np.zeros((n, n + 1)), np.zeros((n + 1, n))
    along_x[:, :-1], along_y[1:] = lower, lower
    along_x[:, 1:] += upper
    along_y[:-1] += upper
    conductances = np.append(along_x, along_y)

    differences, wall_rises = _edges(n)
    weighted = differences.T * conductances
    psi = splu((weighted @ differences).tocsc(), "MMD_AT_PLUS_A").solve(-(weighted @ wall_rises))
    rises = differences @ psi + wall_rises
    x, y = np.split(rises * n / (conductances @ rises**2), 2)
    x, y = x.reshape(n, n + 1), y.reshape(n + 1, n)
    return np.array([[y[1:], y[:-1]], [-x[:, :-1], -x[:, 1:]]])


@lru_cache(maxsize=16)
def _edges(n: int) -> tuple[Any, Array]:
    """D and w such that D ψ + w are the rises along the edges, for ψ off the walls."""
    from scipy import sparse

    same = sparse.eye_array(n + 1)
    step = sparse.eye_array(n, n + 1, k=1) - sparse.eye_array(n, n + 1)
    rises = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)], format="csc")
    height = np.tile(np.arange(n + 1), n + 1)
    return rises[:, (height > 0) & (height < n)], rises @ (height == n)
