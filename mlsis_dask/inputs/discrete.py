"""Discrete laws: the standard normal axis is cut into one step for each value.

The edges of the steps come from the probabilities summed inwards from each end, so that they keep
their digits in both tails. A law with too many values for such a table is searched instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri_exp, zeta

from ..arrays import Array
from ..errors import InputError
from .laws import check_parameters, is_a, refuse_family

_WIDTHS = (2**6, 2**10, 2**14, 2**18)
"""How many values on each side of the median are tried for the table. The last takes 8 MB."""
_NEGLIGIBLE = -230.0
"""The logarithm of a tail's probability at |u| = 21, where a table may end."""
_TOLERABLE = -50.0
"""The same at |u| = 9.7, which is accepted where a law cannot be searched."""
_LARGEST = 2.0**53
"""Floats hold every whole number up to this one."""


@dataclass(frozen=True, eq=False)
class Steps:
    values: Array
    edges: Array
    """The u between each value and the next."""

    @classmethod
    def of(cls, values: Array, log_chances: Array) -> "Steps":
        possible = log_chances > -np.inf
        values, log_chances = values[possible], log_chances[possible] - logsumexp(log_chances)
        below = np.logaddexp.accumulate(log_chances)[:-1]
        above = np.logaddexp.accumulate(log_chances[::-1])[-2::-1]
        edges = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
        return cls(values.astype(float), np.maximum.accumulate(edges))

    @property
    def whole(self) -> bool:
        return bool(((self.values == np.rint(self.values)) & (abs(self.values) <= _LARGEST)).all())

    def physical(self, u: Array) -> Array:
        return self.values[np.searchsorted(self.edges, u)]

    def __mlsis_identity__(self) -> object:
        # The last bits of the edges depend on the machine.
        return self.values, self.edges.round(8) + 0.0


@dataclass(frozen=True, eq=False)
class Counts:
    """A law on the whole numbers, shifted by `loc`. Its parameters may differ between points."""

    variable: Any
    loc: Any = 0

    @property
    def whole(self) -> bool:
        # An array of floats may be whole for one batch of points and not for the next.
        loc = np.asarray(self.loc)
        return loc.dtype.kind in "iu" or (not loc.ndim and float(loc).is_integer())

    @property
    def searchable(self) -> bool:
        """Without a formula SciPy sums the probabilities, which takes for ever in a long tail."""
        return self._has("cdf") or self._has("sf") or self._family == "zipf"

    def physical(self, u: Array) -> Array:
        # 1 - cdf rounds to 0 soon after this u, and a search further out would never end.
        u = u.clip(-37, 37 if self._has("sf") or self._family == "zipf" else 7.9)
        cdf, sf = self._tails()
        tail = ndtr(-abs(u))

        def reaches(k: Array) -> Any:
            return np.where(u > 0, sf(k) <= tail, cdf(k) >= tail)

        least, most = self.variable.support()
        least, most = np.maximum(least, -_LARGEST) - 1, np.minimum(most, _LARGEST)
        with np.errstate(all="ignore"):  # SciPy works out higher moments too, which may not exist.
            start = np.floor(np.nan_to_num(self.variable.mean(), posinf=0)).clip(least + 1, most)
        high = np.broadcast_to(start, u.shape).astype(float)
        low, step = high - 1, 1.0
        while True:
            down, up = (low > least) & reaches(low), (high < most) & ~reaches(high)
            if not (down | up).any():
                break
            low, high = (
                np.where(down, np.maximum(low - step, least), np.where(up, high, low)),
                np.where(up, np.minimum(high + step, most), np.where(down, low, high)),
            )
            step *= 4
        while (high - low > 1).any():
            middle = low + np.ceil((high - low) / 2)
            reached = reaches(middle) | (middle == high)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high + self.loc

    @property
    def _family(self) -> str | None:
        return getattr(getattr(self.variable, "dist", None), "name", None)

    def _has(self, function: str) -> bool:
        if not hasattr(self.variable, "dist"):
            return self.variable._overrides(f"_{function.replace('sf', 'ccdf')}_formula")
        kinds = type(self.variable.dist).__mro__
        own = [kind for kind in kinds if kind.__name__ not in ("rv_discrete", "rv_generic")]
        return any(f"_{function}" in vars(kind) for kind in own)

    def _tails(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        if self._family == "zipf":
            # SciPy has no formula for this tail, which is too long to be summed.
            a = self.variable.args[0] if self.variable.args else self.variable.kwds["a"]
            return lambda k: 1 - zeta(a, k + 1) / zeta(a), lambda k: zeta(a, k + 1) / zeta(a)
        return self.variable.cdf, getattr(self.variable, "sf", None) or self.variable.ccdf

    def __mlsis_identity__(self) -> object:
        return self.physical(np.linspace(-7, 7, 29))


def is_discrete(given: object) -> bool:
    return is_a(getattr(given, "dist", given), "rv_discrete") or is_a(given, "DiscreteDistribution")


def counts_of(name: str, given: Any) -> Counts:
    """A discrete SciPy distribution without its shift, which need not be a whole number."""
    if is_a(given, "DiscreteDistribution"):
        return Counts(given)
    if not hasattr(given, "dist"):
        if given.numargs:
            refuse_family(name)
        return Counts(given())
    count, keywords = given.dist.numargs, dict(given.kwds)
    loc = keywords.pop("loc", given.args[count] if len(given.args) > count else 0)
    if np.ndim(loc) or loc != 0:
        given = given.dist(*given.args[:count], **keywords)
    return Counts(given, loc)


def discrete_law(name: str, given: Any) -> Steps | Counts:
    counts = counts_of(name, given)
    law = counts.variable
    check_parameters(name, law.support())
    check_parameters(name, (np.multiply(counts.loc, 0.0),) * 2)
    if is_a(getattr(law, "dist", None), "rv_sample"):
        if not np.isfinite(law.dist.xk).all():
            raise InputError(f"input {name!r} has a value that is not finite")
        return Steps.of(law.dist.xk + counts.loc, np.log(law.dist.pk))
    least, most = law.support()
    centre = np.nan_to_num(law.mean() if counts.searchable else least, posinf=least, neginf=0)
    centre = np.clip(np.floor(centre), least, most)
    for width in _WIDTHS:
        values = np.arange(max(centre - width, least), min(centre + width, most) + 1)
        log_chances = law.logpmf(values)
        cut = log_chances[[0, -1]][[values[0] > least, values[-1] < most]]
        beyond = cut.max(initial=-np.inf) + np.log(width)
        last_resort = width == _WIDTHS[-1] and not counts.searchable
        # SciPy's own probabilities of large counts are not more exact than this.
        complete = abs(logsumexp(log_chances)) < 1e-6
        if complete and beyond < (_TOLERABLE if last_resort else _NEGLIGIBLE):
            return Steps.of(values + counts.loc, log_chances)
    if not counts.searchable or not len(cut):
        raise InputError(
            f"input {name!r} cannot be tabulated: its {len(values):,} values from {values[0]:g} "
            f"to {values[-1]:g} have a probability of {np.exp(logsumexp(log_chances)):.12g} in "
            "all. Check its definition, or for a very long tail use a continuous law."
        )
    return counts
