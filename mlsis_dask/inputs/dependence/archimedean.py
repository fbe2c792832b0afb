"""The Clayton, Gumbel and Frank copulas, C(p) = ψ(t₁ + t₂ + …) with t = ψ⁻¹(p).

Given k members whose t sum to s, the next has the distribution function ψ⁽ᵏ⁾(s + t) / ψ⁽ᵏ⁾(s)
(Hofert, Mächler and McNeil, 2012). A probability p is held as y = -log p, which keeps its digits
both near 0 and near 1, and t and s are held as their logarithms. v is the y of that ratio.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import count, repeat
from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...arrays import Array, Indices
from .elliptical import FURTHEST


class Archimedean(ABC):
    def __init__(self, theta: float) -> None:
        self.theta = theta

    def scores(self, u: Array) -> Array:
        z, log_s = u.copy(), self._log_t(_to_y(u[0]))
        for k, terms in zip(range(1, len(u)), self._terms(), strict=False):
            log_t = self._solve(k, terms, log_s, _to_y(u[k]))
            z[k], log_s = _to_normal(self._y(log_t)), np.logaddexp(log_s, log_t)
        return z

    def independent(self, z: Array) -> Array:
        u, log_s = z.copy(), self._log_t(_to_y(z[0]))
        for k, terms in zip(range(1, len(z)), self._terms(), strict=False):
            log_t = self._log_t(_to_y(z[k]))
            with np.errstate(over="ignore"):
                u[k] = _to_normal(self._v(k, terms, log_s, log_t))
            log_s = np.logaddexp(log_s, log_t)
        return u

    def reordered(self, order: Indices) -> Self:
        """The members are exchangeable."""
        return self

    @abstractmethod
    def _log_t(self, y: Array) -> Array: ...

    @abstractmethod
    def _y(self, log_t: Array) -> Array: ...

    def _terms(self) -> Iterator[Any]:
        """For k = 1, 2, …, the logarithms of the coefficients of any polynomial in ψ⁽ᵏ⁾."""
        return repeat(None)

    @abstractmethod
    def _v(self, k: int, terms: Array, log_s: Array, log_t: Array) -> Array: ...

    @abstractmethod
    def _solve(self, k: int, terms: Array, log_s: Array, v: Array) -> Array:
        """The log t at which `_v` gives v."""


class Clayton(Archimedean):
    """ψ(t) = (1 + t)^(-1/θ)."""

    def _log_t(self, y: Array) -> Array:
        return _log_expm1(self.theta * y)

    def _y(self, log_t: Array) -> Array:
        return np.logaddexp(0, log_t) / self.theta

    def _v(self, k: int, terms: Array, log_s: Array, log_t: Array) -> Array:
        return (1 / self.theta + k) * np.logaddexp(0, log_t - np.logaddexp(0, log_s))

    def _solve(self, k: int, terms: Array, log_s: Array, v: Array) -> Array:
        return np.logaddexp(0, log_s) + _log_expm1(v / (1 / self.theta + k))


class Gumbel(Archimedean):
    """ψ(t) = exp(-t^α) with α = 1/θ, and |ψ⁽ᵏ⁾(t)| = ψ(t) Σ aⱼ t^(jα - k) over j from 1 to k."""

    def _log_t(self, y: Array) -> Array:
        return self.theta * np.log(y)

    def _y(self, log_t: Array) -> Array:
        return np.exp(log_t / self.theta)

    def _terms(self) -> Iterator[Array]:
        terms = np.zeros(1)
        for k in count(1):
            yield terms
            terms = _next_terms(terms + np.log(self._rates(k)), terms - math.log(self.theta))

    def _rates(self, k: int) -> Array:
        return k - np.arange(1, k + 1) / self.theta

    def _curve(self, k: int, terms: Array, log_s: Array) -> "_Curve":
        """v as a function of δ = log(1 + t/s)."""
        x, rates = self._y(log_s), self._rates(k)
        shares = _shares(terms[:, None] - rates[:, None] * log_s)

        def curve(delta: Array, rows: Any) -> tuple[Array, Array]:
            value, slope = _decay(shares[:, rows], rates, delta)
            rise = x[rows] * np.expm1(delta / self.theta)
            return value + rise, slope + (rise + x[rows]) / self.theta

        return curve

    def _v(self, k: int, terms: Array, log_s: Array, log_t: Array) -> Array:
        return self._curve(k, terms, log_s)(np.logaddexp(0, log_t - log_s), slice(None))[0]

    def _solve(self, k: int, terms: Array, log_s: Array, v: Array) -> Array:
        # Neither part of v exceeds it, and one of them is at least half of it.
        x, rates = self._y(log_s), self._rates(k)
        low = np.minimum(self.theta * np.log1p(v / (2 * x)), v / (2 * rates[0]))
        high = np.minimum(self.theta * np.log1p(v / x), v / rates[-1])
        return log_s + _log_expm1(_root(self._curve(k, terms, log_s), v, low, high, start=high))


class Frank(Archimedean):
    """ψ(t) = -log(1 - q) / θ with q = (1 - e^(-θ)) e^(-t), and θ |ψ⁽ᵏ⁾(t)| = q A(q) / (1 - q)ᵏ,
    where A is an Eulerian polynomial.
    """

    def _log_t(self, y: Array) -> Array:
        p, rest, whole = np.exp(-y), -np.expm1(-y), math.expm1(-self.theta)
        gap = np.exp(-self.theta * p) * np.expm1(-self.theta * rest) / whole
        return np.log(_minus_log(np.expm1(-self.theta * p) / whole, gap))

    def _y(self, log_t: Array) -> Array:
        t = np.exp(log_t)
        p = _minus_log1mexp(t + _minus_log1mexp(np.array(self.theta))) / self.theta
        return _minus_log(p, np.log1p(-math.expm1(self.theta) * np.expm1(-t)) / self.theta)

    def _terms(self) -> Iterator[Array]:
        terms = np.zeros(1)
        yield terms
        for n in count(1):
            yield terms
            ranks = np.log(np.arange(1, n + 1))
            terms = _next_terms(terms + ranks, terms + ranks[::-1])

    def _odds(self, log_s: Array) -> tuple[Array, Array]:
        """-log q and q / (1 - q) at s."""
        minus_log_q = np.exp(log_s) + _minus_log1mexp(np.array(self.theta))
        return minus_log_q, np.exp(-minus_log_q) / -np.expm1(-minus_log_q)

    def _curve(self, k: int, terms: Array, log_s: Array) -> "_Curve":
        """v as a function of t."""
        (minus_log_q, odds), rates = self._odds(log_s), np.arange(1.0, len(terms) + 1)
        shares = _shares(terms[:, None] - rates[:, None] * minus_log_q)

        def curve(t: Array, rows: Any) -> tuple[Array, Array]:
            value, slope = _decay(shares[:, rows], rates, t)
            rise = -odds[rows] * np.expm1(-t)
            return value + k * np.log1p(rise), slope + k * (odds[rows] - rise) / (1 + rise)

        return curve

    def _v(self, k: int, terms: Array, log_s: Array, log_t: Array) -> Array:
        return self._curve(k, terms, log_s)(np.exp(log_t), slice(None))[0]

    def _solve(self, k: int, terms: Array, log_s: Array, v: Array) -> Array:
        # The slope of v is at least 1, and greatest at t = 0.
        low = v / (len(terms) + k * self._odds(log_s)[1])
        return np.log(_root(self._curve(k, terms, log_s), v, low, v, start=low))


class Mirrored:
    """A pair with its second member turned round, which makes the dependence negative."""

    def __init__(self, pair: Archimedean) -> None:
        self._pair = pair

    def scores(self, u: Array) -> Array:
        return _mirror(self._pair.scores(_mirror(u)))

    def independent(self, z: Array) -> Array:
        return _mirror(self._pair.independent(_mirror(z)))

    def reordered(self, order: Indices) -> Self:
        """Frank's copula has equal tails, so it does not matter which member is turned."""
        return self


def _mirror(rows: Array) -> Array:
    return np.vstack([rows[:1], -rows[1:]])


_Curve = Callable[[Array, Any], tuple[Array, Array]]
"""A rising function and its slope, for the points that the second argument picks."""


def _root(curve: _Curve, target: Array, low: Array, high: Array, start: Array) -> Array:
    """Newton's method on logarithmic axes, which bisects where a step would leave the bracket.

    Each point stops by itself, so that its last bits do not depend on the others.
    """
    found, rows = np.empty_like(target), np.arange(len(target))
    x, low, high = np.log(start), np.log(low) - 1e-6, np.log(high) + 1e-6
    for attempt in range(100):
        value, slope = curve(np.exp(x), rows)
        excess = np.log(value / target[rows])
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        step = excess * value / (slope * np.exp(x))
        # The error after a step is about the square of that step.
        going = abs(step) > 1e-8
        x = x - step
        found[rows] = x
        # After 30 steps Newton's method is going in circles, and bisection alone ends the search.
        x = np.where((low < x) & (x < high) & (attempt < 30), x, (low + high) / 2)
        x, low, high, rows = x[going], low[going], high[going], rows[going]
        if not len(rows):
            break
    return np.exp(found)


def _decay(shares: Array, rates: Array, x: Array) -> tuple[Array, Array]:
    """-log Σ shareⱼ exp(-rateⱼ x), and its slope. `shares` are logarithms."""
    if len(rates) == 1:
        return rates[0] * x, np.full_like(x, rates[0])
    exponents = -rates[:, None] * x
    top = (shares + exponents).max(axis=0)
    parts = np.exp(shares + exponents - top)
    total, lost = _total(parts), _total(-np.exp(shares) * np.expm1(exponents))
    value = np.where(lost < 0.5, -np.log1p(-np.minimum(lost, 0.5)), -top - np.log(total))
    return value, _total(rates[:, None] * parts) / total


def _shares(logs: Array) -> Array:
    logs = logs - logs.max(axis=0)
    return logs - np.log(_total(np.exp(logs)))


def _total(rows: Array) -> Array:
    """The sum of the rows in their order. NumPy's takes another order for a single point."""
    return sum(rows[1:], rows[0])


def _next_terms(same_power: Array, next_power: Array) -> Array:
    return np.logaddexp(np.append(same_power, -np.inf), np.append(-np.inf, next_power))


def _to_y(z: Array) -> Array:
    return -log_ndtr(z.clip(-FURTHEST, FURTHEST))


def _to_normal(y: Array) -> Array:
    return ndtri_exp(-y).clip(-FURTHEST, FURTHEST)


def _log_expm1(x: Array) -> Array:
    return x + np.log(-np.expm1(-x))


def _minus_log(p: Array, rest: Array) -> Array:
    """-log p, from whichever of p and `rest` = 1 - p is smaller."""
    return np.where(p < 0.5, -np.log(np.maximum(p, 1e-300)), -np.log1p(-np.minimum(rest, 0.75)))


def _minus_log1mexp(x: Array) -> Array:
    return _minus_log(-np.expm1(-x), np.exp(-x))
