"""From a standard normal u to one input: x = F⁻¹(Φ(u)).

Φ(u) rounds to 1 above u = 8.3, so each tail is reached from its own side. The common families
have closed forms, which hold for any u and spare a worker the import of `scipy.stats`. Any other
keeps SciPy's quantiles as far out as they are accurate, and a table takes over there.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Protocol

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..arrays import Array
from ..errors import InputError
from .laws import Law, law_of
from .tails import Axis, Tail, from_density


def _log_exponential(u: Array) -> Array:
    """log(-log(1 - Φ(u))). Far on the left, -log(1 - Φ) equals Φ, which would underflow."""
    return np.where(u < -30, log_ndtr(u), np.log(-log_ndtr(-np.maximum(u, -30))))


_STANDARD_FORMS: dict[str, Callable[..., Array]] = {
    "norm": lambda u: u,
    "lognorm": lambda u, s: np.exp(s * u),
    "expon": lambda u: -log_ndtr(-u),
    "gumbel_l": _log_exponential,
    "gumbel_r": lambda u: -_log_exponential(-u),
    "weibull_min": lambda u, c: np.exp(_log_exponential(u) / c),
    "weibull_max": lambda u, c: -np.exp(_log_exponential(-u) / c),
    "invweibull": lambda u, c: np.exp(-_log_exponential(-u) / c),
}


CLOSED_FORMS = (*_STANDARD_FORMS, "uniform")


@dataclass(frozen=True)
class ClosedForm:
    family: str
    shapes: tuple[float, ...]
    loc: float
    scale: float

    def physical(self, u: Array) -> Array:
        if self.family == "uniform":
            gap = self.scale * ndtr(-abs(u))
            return np.where(u > 0, (self.loc + self.scale) - gap, self.loc + gap)
        return self.loc + self.scale * _STANDARD_FORMS[self.family](u, *self.shapes)


# Up to this |u|, a quantile found through 1 - q loses only three digits.
_ALWAYS_ACCURATE = 3.0
# Φ(-37.5) is the smallest probability that floating point holds to full precision.
_TESTED_U = (*np.arange(3.5, 9, 0.5), *np.geomspace(9, 37.5, 12))
_NUMERICAL_ERRORS = (ArithmeticError, RuntimeError, ValueError)


class General:
    """Any continuous distribution."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self._tails = {side: _tail(law, side) for side in (-1, 1)}

    def physical(self, u: Array) -> Array:
        x = np.empty_like(u)
        for side, (reach, tail) in self._tails.items():
            own = u > 0 if side > 0 else u <= 0
            near, far = own & (abs(u) <= reach), own & (abs(u) > reach)
            if near.any():
                x[near] = self.law.quantile(side, abs(u[near]))
            if far.any():
                x[far] = tail.quantile(abs(u[far])) if tail else self.law.quantile(side, reach)
            x[own] *= side
        return self.law.loc + self.law.scale * x

    def __mlsis_identity__(self) -> object:
        # The quantiles change if a user's density reads a global that has changed.
        return self.law.description(), self.physical(np.linspace(-9, 9, 19))


class Marginal(Protocol):
    """The law of one input."""

    def physical(self, u: Array) -> Array:
        """The values at standard normal `u`. They never fall as `u` rises."""


def _tail(law: Law, side: int) -> tuple[float, Tail | None]:
    """The |u| up to which SciPy's quantiles are used on this side, and the table for the rest."""
    reach = _ALWAYS_ACCURATE
    # Without a formula, SciPy's quantile and probability share one error, so no test can show it.
    if law.has_formula("cdf"):
        for u in takewhile(lambda u: _inverts(law, side, u), _TESTED_U):
            reach = u
    if reach == _TESTED_U[-1]:
        return reach, None
    origin, first = (_or_nan(law.quantile, side, u) for u in (reach - 1, reach))
    # Without a formula SciPy takes differences for the density, which are noise in a tail.
    sources = [from_density(lambda x: law.logpdf(side * x))] if law.has_formula("pdf") else []
    sources.append(lambda axis, t: -np.log(law.exceedance(side, axis.x(t))))
    for source in sources:
        with suppress(*_NUMERICAL_ERRORS):
            if tail := Tail.tabulate(Axis(origin, law.end(side)), reach, first, source):
                return reach, tail
    # The tail is too short or too rough for a table, so SciPy serves until 1 - q rounds to 1.
    return max(reach, 8), None


def _inverts(law: Law, side: int, u: float) -> bool:
    """Whether the quantile gives back its probability, as well as the rounding of x allows."""
    x = _or_nan(law.quantile, side, u)
    if not np.isfinite(x):
        return False
    rounding = 8 * abs(np.spacing(x)) * np.exp(_or_nan(law.logpdf, side * x))
    error = abs(_or_nan(law.exceedance, side, x) - ndtr(-u))
    return x == law.end(side) or error <= np.fmax(1e-8 * ndtr(-u), rounding)


def _or_nan(function: Callable[..., Any], *arguments: object) -> Any:
    try:
        return function(*arguments)
    except _NUMERICAL_ERRORS:
        return np.nan


def marginal(name: str, distribution: object) -> Marginal:
    """The law of a continuous SciPy distribution."""
    law = law_of(name, distribution)
    if law.family in CLOSED_FORMS:
        return ClosedForm(law.family, law.shapes, law.loc, law.scale)
    quartiles = np.array([_or_nan(law.quantile, side, 0.67) for side in (-1, 1)])
    if not (np.isfinite(quartiles).all() and quartiles.sum() > 0):
        raise InputError(f"input {name!r} has no quantiles: check its definition and parameters")
    return General(law)
