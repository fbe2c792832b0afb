"""From a standard normal u to one input: x = F⁻¹(Φ(u)).

Φ(u) rounds to 1 above u = 8.3, so each tail is reached from its own side. The common families
have closed forms, which hold for any u and spare a worker the import of `scipy.stats`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..arrays import Array
from ..errors import InputError


class Marginal(Protocol):
    def physical(self, u: Array) -> Array:
        """x for u of any shape."""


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


@dataclass(frozen=True, eq=False)
class General:
    law: Any

    def physical(self, u: Array) -> Array:
        x, upper = np.empty_like(u), u > 0
        x[upper] = self.law.isf(ndtr(-u[upper]))
        x[~upper] = self.law.ppf(ndtr(u[~upper]))
        return x

    def __mlsis_identity__(self) -> object:
        return self.physical(np.linspace(-6, 6, 49))


def marginal(name: str, law: Any) -> Marginal:
    from scipy import stats

    if not isinstance(getattr(law, "dist", None), stats.rv_continuous):
        raise InputError(f"input {name!r} must be a continuous SciPy distribution, not {law!r}")
    family = law.dist.name
    if family in (*_STANDARD_FORMS, "uniform") and type(law.dist) is type(getattr(stats, family)):
        shapes, loc, scale = law.dist._parse_args(*law.args, **law.kwds)
        return ClosedForm(family, tuple(map(float, shapes)), float(loc), float(scale))
    return General(law)
