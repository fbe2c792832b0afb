"""The way back from an input's values to its standard normal, for any law.

x never falls as u rises, so a bisection finds u. That needs nothing but the way forward, and so
agrees with it in the far tails, where SciPy's distribution functions may not.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..arrays import Array, Mask
from .marginals import Marginal

_FURTHEST = 37.0
"""Floats hold no probability beyond this |u|."""
_END = 8.5
"""The |u| that stands for the end of a bounded law, which values reach there to within rounding."""
_HALVINGS = 53
"""These narrow the whole axis down to 1e-14."""


def preimage(law: Marginal, x: Array, stepped: bool) -> tuple[Array, Array, Mask]:
    """The least and the greatest u at which the law gives x, and whether it can give x at all.

    Where it cannot, they are those of the nearest value that it can give.
    """
    with np.errstate(all="ignore"):
        before, after = _crossing(law, x)
        below, above = law.physical(before), law.physical(after)
        nearest = np.where(abs(below - x) < abs(above - x), below, above)
        if not stepped:
            spread = law.physical(np.ones_like(x)) - law.physical(-np.ones_like(x))
            possible = abs(nearest - x) <= 1e-9 * spread + 1e-12 * abs(x)
            inner = after.clip(-_END, _END)
            u = np.where(possible & (abs(after) < _FURTHEST - 1e-6), after, inner)
            return u, u, possible
        possible = abs(nearest - x) <= 1e-9 * abs(x) * (below != above) * (x != np.rint(x))
        possible |= nearest == x
        low = _crossing(law, nearest)[1]
        return low, np.maximum(_crossing(law, np.nextafter(nearest, np.inf))[0], low), possible


def _crossing(law: Marginal, x: Array) -> tuple[Array, Array]:
    """The u just before and just after the law's values reach x."""
    low, high = np.full(len(x), -_FURTHEST), np.full(len(x), _FURTHEST)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        reached = law.physical(middle) >= x
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return low, high


def draw_between(low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Standard normals, each given that it lies between its `low` and `high`."""
    side = np.where(low + high > 0, -1.0, 1.0)
    outer, inner = np.sort([log_ndtr(side * low), log_ndtr(side * high)], axis=0)
    log_chance = inner + np.log1p(rng.random(len(low)) * np.expm1(outer - inner))
    return (side * ndtri_exp(log_chance)).clip(low, high)
