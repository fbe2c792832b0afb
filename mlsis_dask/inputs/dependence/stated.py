"""A copula as the user states it, and the parameter that gives it its rank correlation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr

from ... import checks
from ...arrays import Array, Indices
from ...errors import InputError
from ..nataf import cholesky
from .archimedean import Clayton, Frank, Gumbel, Mirrored
from .elliptical import GaussianCopula, StudentCopula

_ELLIPTICAL = ("Gaussian", "Student")
_STRONGEST = 0.99
"""The greatest τ of the other families. Frank's θ is 398 there, and e^θ soon overflows."""
_WEAKEST = 1e-9
"""Below this |τ| they are taken as independence, since their formulas divide by it."""


class Rosenblatt(Protocol):
    def scores(self, u: Array) -> Array: ...

    def independent(self, z: Array) -> Array: ...

    def reordered(self, order: Indices) -> "Rosenblatt": ...


@dataclass(frozen=True)
class Copula:
    """The dependence within a group of inputs. The functions of `copulas` make one."""

    family: str
    measure: str
    """Either "tau" or "spearman"."""
    value: float | tuple[tuple[float, ...], ...]
    df: float | None = None

    def __repr__(self) -> str:
        df = "" if self.df is None else f", df={self.df:g}"
        return f"copulas.{self.family.lower()}({self.measure}={self.value}{df})"

    def __str__(self) -> str:
        value = "by pairs" if isinstance(self.value, tuple) else f"{self.value:g}"
        df = "" if self.df is None else f", df {self.df:g}"
        return f"{self.family} copula ({self.measure} {value}{df})"

    def transform(self, members: list[str], order: Indices) -> Rosenblatt:
        """The transform that takes `members`, as the user listed them, in this `order`."""
        if self.family in _ELLIPTICAL:
            normal = np.sin(np.pi / 2 * self._pairs(members, order, self._tau))
            fault = "of this copula is not positive definite"
            factor = cholesky(normal, [members[k] for k in order], fault)
            return GaussianCopula(factor) if self.df is None else StudentCopula(factor, self.df)
        assert isinstance(self.value, float)
        if self.value < 0 and len(members) > 2:
            raise InputError(f"a negative {self.measure} is possible for two inputs only")
        if abs(self.value) < _WEAKEST:
            return GaussianCopula(np.eye(len(members)))
        return _pair(self.family, self._tau(self.value), None)

    def score_correlation(self, members: list[str], order: Indices) -> Array:
        """The Pearson correlations of the members' normal scores."""

        def of_pair(value: float) -> float:
            return _mean(_pair(self.family, self._tau(value), self.df), lambda z: z[0] * z[1])

        return self._pairs(members, order, of_pair)

    def _pairs(self, members: list[str], order: Indices, entry: Callable[[float], float]) -> Array:
        size = len(members)
        if isinstance(self.value, tuple) and len(self.value) != size:
            raise InputError(
                f"{self.measure} has {len(self.value)} rows, but the group has {size} inputs"
            )
        stated = np.broadcast_to(self.value, (size, size))[np.ix_(order, order)]
        matrix, apart = np.eye(size), ~np.eye(size, dtype=bool)
        distinct, where = np.unique(stated[apart], return_inverse=True)
        matrix[apart] = np.array([entry(float(value)) for value in distinct])[where]
        return matrix

    def _tau(self, value: float) -> float:
        return value if self.measure == "tau" else _tau_for(self.family, value, self.df)


def stated(family: str, tau: Any, spearman: Any, df: float | None = None) -> Copula:
    """A copula from a user's arguments, which are checked."""
    who = f"the {family} copula"
    if (tau is None) == (spearman is None):
        raise InputError(f"{who} needs exactly one of tau and spearman")
    measure, given = ("tau", tau) if spearman is None else ("spearman", spearman)
    name = f"{who}'s {measure}"
    if isinstance(given, list | tuple) or np.ndim(given):
        if family not in _ELLIPTICAL:
            raise InputError(
                f"{name} must be one number, which holds for every pair. The Gaussian and Student "
                "copulas take a matrix."
            )
        return Copula(family, measure, _matrix(name, given), df)
    value = checks.number(name, given, -1, 1)
    if value < 0 and family in ("Clayton", "Gumbel"):
        raise InputError(
            f"{name} is {value:g}, but this family has no negative dependence. The Gaussian, "
            "Student and Frank copulas have."
        )
    if family not in _ELLIPTICAL:
        most = _STRONGEST if measure == "tau" else _spearman(family, _STRONGEST, None)
        if abs(value) > most:
            raise InputError(f"{name} is {value:g}, beyond this family's limit of {most:.6g}")
    return Copula(family, measure, value, df)


def _matrix(name: str, given: Any) -> tuple[tuple[float, ...], ...]:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be a number or a square matrix of them, not {given!r:.80}")
    if not (np.allclose(matrix, matrix.T, 0, 1e-9) and np.allclose(matrix.diagonal(), 1, 0, 1e-9)):
        raise InputError(f"{name} must be symmetric, with ones on its diagonal")
    for value in matrix[np.triu_indices(len(matrix), 1)]:
        checks.number(f"each entry of {name}", value, -1, 1)
    return tuple(map(tuple, ((matrix + matrix.T) / 2).tolist()))


def _pair(family: str, tau: float, df: float | None) -> Rosenblatt:
    """The copula of two members. An Archimedean one serves for any number of them."""
    if family in _ELLIPTICAL or abs(tau) < _WEAKEST:
        angle = math.pi / 2 * tau
        factor = np.array([[1, 0], [math.sin(angle), math.cos(angle)]])
        return GaussianCopula(factor) if df is None else StudentCopula(factor, df)
    if family == "Frank":
        frank = Frank(_frank_theta(abs(tau)))
        return frank if tau > 0 else Mirrored(frank)
    return Clayton(2 * tau / (1 - tau)) if family == "Clayton" else Gumbel(1 / (1 - tau))


def _frank_theta(tau: float) -> float:
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def excess(theta: float) -> float:
        if theta < 0.1:  # The integrand loses its digits here, so its series is used.
            return theta / 9 - theta**3 / 900 + theta**5 / 52920 - tau
        integral = quad(lambda t: t / math.expm1(t) - 1 + t / 2, 0, theta, epsrel=1e-12)[0]
        return 4 * integral / theta**2 - tau

    return _rounded(brentq(excess, 0, 500, xtol=1e-20))


@lru_cache(maxsize=4096)
def _tau_for(family: str, spearman: float, df: float | None) -> float:
    """Kendall's τ of the family's member with this Spearman's ρ."""
    from scipy.optimize import brentq

    # For the Gaussian copula this is exact. In the other families τ lies below ρ too.
    if family == "Gaussian" or abs(spearman) < _WEAKEST:
        return 2 / math.pi * math.asin(2 * math.sin(math.pi / 6 * spearman))
    most = 1 if family == "Student" else _STRONGEST
    tau = brentq(lambda tau: _spearman(family, tau, df) - abs(spearman), 0, most, xtol=1e-13)
    return math.copysign(_rounded(tau), spearman)


def _spearman(family: str, tau: float, df: float | None) -> float:
    return 1 - 6 * _mean(_pair(family, tau, df), lambda z: (ndtr(z[0]) - ndtr(z[1])) ** 2)


def _mean(pair: Rosenblatt, function: Callable[[Array], Array]) -> float:
    """The mean of a smooth function of two scores, to about eight digits by the trapezoid rule."""
    u = np.mgrid[-7:7:71j, -7:7:71j].reshape(2, -1)
    return float(np.average(function(pair.scores(u)), weights=np.exp(-(u**2).sum(axis=0) / 2)))


def _rounded(parameter: float) -> float:
    """A search ends on other last bits on another machine, where solves should still be found."""
    return float(f"{parameter:.10g}")
