"""Correlated inputs by the Nataf transform.

Each input is x = T(z) for a standard normal z, and the z are correlated so that the x get the
Pearson correlation that was asked for. Expand each standardised T in orthonormal Hermite
polynomials, with coefficients a and b. By Mehler's formula, a correlation r between two z then
gives their x the correlation Σ aₖ bₖ rᵏ. That series rises with r and has no singularity at
r = ±1, unlike the bivariate density that is usually integrated.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from .. import checks
from ..arrays import Array
from ..errors import InputError
from .kinds import has_steps
from .marginals import Marginal

MAX_CORRELATED = 5000  # Each matrix of this size takes 200 MB.
_TERMS = 256  # A transform with a kink, such as a triangular law's, converges slowly.
_DOUBT = 1e-4  # The most by which a correlation may miss its value.
_ROUNDING = 1e-9  # A computed matrix may be this far from symmetric, but a mistyped one is further.


def pearson_matrix(correlation: Any, names: list[str], random: list[str]) -> Array:
    """The checked matrix over the `random` scalars, from pairs of names or from a matrix.

    A matrix may also cover all `names`, if it leaves the constants and fields uncorrelated.
    """
    checks.whole("with a correlation, the number of inputs", len(names), high=MAX_CORRELATED)
    if isinstance(correlation, Mapping):
        matrix = _from_pairs(correlation, names)
    else:
        matrix = _from_rows(correlation, names, random)
    covered = names if len(matrix) == len(names) else random
    identity = np.eye(len(matrix))
    fixed = ~np.isin(covered, random)
    faults = {
        "it must be a finite number": ~np.isfinite(matrix),
        "the diagonal must be 1. Is this a covariance matrix?": identity * abs(matrix - 1)
        > _ROUNDING,
        "it must lie strictly between -1 and 1": (1 - identity) * abs(matrix) >= 1,
        "the matrix is not symmetric: the mirrored entry is {}": abs(matrix - matrix.T) > _ROUNDING,
        "a constant or a field cannot be correlated": fixed * abs(matrix - identity) > _ROUNDING,
    }
    for fault, where in faults.items():
        for i, j in np.argwhere(where)[:1]:
            entry = _entry(covered, i, j, matrix[i, j])
            raise InputError(f"{entry}, but {fault.format(matrix[j, i])}")
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1)
    return matrix[np.ix_(~fixed, ~fixed)]


def _from_pairs(pairs: Mapping[Any, Any], names: list[str]) -> Array:
    matrix = np.eye(len(names))
    index = {name: k for k, name in enumerate(names)}
    for pair, value in pairs.items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise InputError(f"a correlation's key must be a pair such as ('R', 'S'), not {pair!r}")
        for name in pair:
            if name not in index:
                advice = checks.suggestion(name, names)
                raise InputError(f"the correlation {pair!r} names no input {name!r}. {advice}")
        i, j = index[pair[0]], index[pair[1]]
        matrix[i, j] = checks.number(f"the correlation {pair!r}", value)
        if pair[::-1] not in pairs:
            matrix[j, i] = matrix[i, j]
    return matrix


def _from_rows(rows: Any, names: list[str], random: list[str]) -> Array:
    labels = list(getattr(rows, "columns", ()))
    if set(labels) & set(names) and labels not in (names, random):
        raise InputError(f"the correlation's columns are {labels}, but the inputs are {random}")
    try:
        matrix = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        raise InputError("correlation must be a square matrix of numbers, or a dict") from None
    if matrix.shape not in ((len(random),) * 2, (len(names),) * 2):
        raise InputError(
            f"correlation has shape {matrix.shape}, but it needs a row and a column for each of "
            f"the {len(random)} distributions"
        )
    return matrix


def normal_factor(pearson: Array, marginals: Mapping[str, Marginal]) -> Array | None:
    """The Cholesky factor of the normals' correlation matrix, or None if that is the identity."""
    names, laws = list(marginals), list(marginals.values())
    rows, columns = np.nonzero(np.triu(pearson, 1))
    if not len(rows):
        return None
    cholesky(pearson, names, "is not positive definite")
    expansions: dict[Marginal, Array] = {}
    for k in np.union1d(rows, columns):
        if laws[k] not in expansions:
            expansions[laws[k]] = expansion(names[k], laws[k])
    series = np.array([expansions.get(law, np.zeros(_TERMS)) for law in laws])
    # The share of each input's variance that lies beyond the last term: 0 unless it has steps.
    beyond = (1 - (series**2).sum(axis=1)).clip(0)
    series = series[:, : np.flatnonzero(abs(series).max(axis=0) > 1e-8)[-1] + 1]
    normal = np.eye(len(names))
    for i in np.unique(rows):
        others = columns[slice(*np.searchsorted(rows, [i, i + 1]))]
        products, wanted = (series[i] * series[others]).T, pearson[i, others]
        low, high = polyval(-1, products), polyval(1, products)
        # Between two laws with steps, the missing terms add at most doubt · |r|^_TERMS.
        doubt = np.sqrt(beyond[i] * beyond[others])
        for k in np.flatnonzero(doubt > _DOUBT):
            edge = (_DOUBT / doubt[k]) ** (1 / _TERMS)
            low[k], high[k] = polyval([-edge, edge], products[:, k])
        for k in np.flatnonzero((wanted <= low) | (wanted >= high))[:1]:
            raise InputError(
                f"{_entry(names, i, others[k], wanted[k])}, but their distributions can reach "
                f"only correlations between {low[k]:.4f} and {high[k]:.4f}"
                + (" that can be computed. Use a copula." if doubt[k] > _DOUBT else "")
            )
        normal[i, others] = normal[others, i] = _invert(products, wanted)
    return cholesky(normal, names, "is out of reach for these distributions")


def _invert(products: Array, wanted: Array) -> Array:
    """The r at which each column's power series takes its wanted value, by bisection."""
    if len(products) == 2:
        return wanted / products[1]
    r = np.zeros_like(wanted)
    for halvings in range(1, 50):
        r += np.sign(wanted - polyval(r, products, tensor=False)) / 2**halvings
    return r


def expansion(name: str, law: Marginal) -> Array:
    """Hermite coefficients of the input, scaled to mean 0 and variance 1."""
    stepped = has_steps(law)
    # The grid places a step to within half its spacing, so a law with steps needs a finer one.
    z, root_weights = _grid(2**19 + 1 if stepped else 4097)
    with np.errstate(all="ignore"):
        x = law.physical(z)
        if x[0] == x[-1]:
            raise InputError(f"input {name!r} cannot have a correlation: it has only one value")
        x = x - x[len(x) // 2]
        weighted = (x - root_weights**2 @ x) * root_weights
        weighted /= np.linalg.norm(weighted)
    if not weighted[abs(z) > z[-1] - 1] @ weighted[abs(z) > z[-1] - 1] < 1e-6:
        raise InputError(
            f"input {name!r} cannot have a Pearson correlation: its tails are so heavy that its "
            "variance is infinite or cannot be computed"
        )
    if stepped:
        return np.array([row @ weighted for row in _polynomials(z, root_weights)])
    coefficients = _basis() @ weighted
    # A kink in T leaves a little variance beyond the last term; without it, r = 1 would not give 1.
    return coefficients / np.linalg.norm(coefficients)


def _grid(count: int) -> tuple[Array, Array]:
    """Equally spaced z, and the roots of their weights."""
    z = np.linspace(-16, 16, count)
    return z, np.sqrt(np.exp(-(z**2) / 2) * (z[1] - z[0]) / math.sqrt(2 * math.pi))


def _polynomials(z: Array, root_weights: Array) -> Iterator[Array]:
    """The orthonormal Hermite polynomials, times the roots of the weights."""
    before, now = root_weights, z * root_weights
    yield before
    for k in range(1, _TERMS):
        yield now
        before, now = now, (z * now - math.sqrt(k) * before) / math.sqrt(k + 1)


@cache
def _basis() -> Array:
    return np.array(list(_polynomials(*_grid(4097))))


def cholesky(matrix: Array, names: list[str], fault: str) -> Array:
    from scipy.linalg.lapack import dpotrf

    factor, failed = dpotrf(matrix, lower=True)
    if failed:
        last = failed - 1
        partners = [repr(names[k]) for k in np.flatnonzero(matrix[last, :last])]
        raise InputError(
            f"the correlation matrix {fault}: the correlations of {names[last]!r} with "
            f"{', '.join(partners[:10])} cannot hold together with those of the inputs before it"
        )
    return factor


def _entry(names: list[str], i: int, j: int, value: float) -> str:
    return f"the correlation of {names[i]!r} and {names[j]!r} (entry [{i}, {j}]) is {value:g}"
