"""SciPy distributions from a mean and a standard deviation, as engineers state them.

Stored solves are found by the last bit of their inputs, and NumPy may round a function otherwise
than `math` does. So numbers keep to `math`, and only the arrays of a conditional input use NumPy.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import optimize, special, stats

from .. import checks
from ..errors import InputError

__all__ = ["gamma", "gumbel", "lognormal", "normal", "uniform", "weibull"]

_ARGUMENTS = """
Args:
    mean: The variable's mean. Inside a `conditional`, each argument may be an array.
    std, cov: Its standard deviation, or that over the mean's magnitude; give one of them.
"""
_LOG_SHAPES = (-4.0, 13.0)
"""The logarithms of Weibull shapes that span all coefficients of variation from 1e-5 to 1e5."""


class ByMoments(Protocol):
    def __call__(self, mean: Any, *, std: Any = None, cov: Any = None) -> Any: ...


def _by_moments(*, positive: bool = False) -> Callable[[Callable[[Any, Any], Any]], ByMoments]:
    """Let a law of `mean` and `std` take `cov` too, and check its arguments.

    In an array, an impossible entry gives parameters that SciPy refuses, which the caller reports.
    """

    def decorate(family: Callable[[Any, Any], Any]) -> ByMoments:
        name = family.__name__

        def law(mean: Any, *, std: Any = None, cov: Any = None) -> Any:
            if (std is None) == (cov is None):
                raise InputError(f"{name}: give exactly one of std and cov")
            if not any(isinstance(x, np.ndarray) and x.ndim for x in (mean, std, cov)):
                return family(*_checked_moments(name, mean, std, cov, positive))
            mean = np.asarray(mean, dtype=float)
            spread = abs(mean) * cov if std is None else std
            with np.errstate(all="ignore"):
                return family(mean, np.where(spread > 0, spread, np.nan))

        law.__name__ = law.__qualname__ = name
        law.__doc__ = f"{family.__doc__}\n{_ARGUMENTS}"
        return law

    return decorate


@_by_moments()
def normal(mean: Any, std: Any) -> Any:
    """The normal distribution with this mean and `std` or `cov`."""
    return stats.norm(mean, std)


@_by_moments(positive=True)
def lognormal(mean: Any, std: Any) -> Any:
    """The lognormal distribution. The moments are those of the variable, not of its logarithm."""
    library: Any = math if isinstance(mean, float) else np
    log_variance = library.log1p((std / mean) ** 2)
    return stats.lognorm(library.sqrt(log_variance), scale=mean * library.exp(-log_variance / 2))


@_by_moments()
def gumbel(mean: Any, std: Any) -> Any:
    """The Gumbel distribution of largest values, with this mean and `std` or `cov`."""
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


@_by_moments(positive=True)
def weibull(mean: Any, std: Any) -> Any:
    """The Weibull distribution of smallest values from 0, with this mean and `std` or `cov`."""
    shape = _weibull_shape(std / mean)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


@_by_moments(positive=True)
def gamma(mean: Any, std: Any) -> Any:
    """The gamma distribution from 0, with this mean and `std` or `cov`."""
    return stats.gamma((mean / std) ** 2, scale=std * (std / mean))


@_by_moments()
def uniform(mean: Any, std: Any) -> Any:
    """The uniform distribution on mean ± √3 std. For given bounds, use `scipy.stats.uniform`."""
    half_width = math.sqrt(3) * std
    return stats.uniform(mean - half_width, 2 * half_width)


def _weibull_shape(cov: Any) -> Any:
    """The shape k at which Γ(1 + 2/k) / Γ(1 + 1/k)² equals 1 + cov²."""

    def log_ratio(inverse: Any) -> Any:
        return special.gammaln(1 + 2 * inverse) - 2 * special.gammaln(1 + inverse)

    if type(cov) is float:
        target = math.log1p(checks.number("weibull: cov", cov, above=1e-5, below=1e5) ** 2)
        root = optimize.brentq(lambda x: log_ratio(math.exp(-x)) - target, *_LOG_SHAPES, xtol=1e-14)
        return math.exp(root)
    from scipy.optimize.elementwise import find_root

    targets, where = np.unique(np.log1p(cov**2), return_inverse=True)
    found = find_root(
        lambda x, target: np.log(log_ratio(np.exp(-x)) / target),
        _LOG_SHAPES,
        args=(targets,),
        tolerances={"xatol": 1e-12},
    )
    return np.exp(found.x)[where]


def _checked_moments(
    family: str, mean: object, std: object, cov: object, positive: bool
) -> tuple[float, float]:
    centre = checks.number(f"{family}: mean", mean, above=0 if positive else -math.inf)
    if cov is not None:
        if centre == 0:
            raise InputError(f"{family}: cov says nothing where the mean is 0. Give std instead.")
        std = abs(centre) * checks.number(f"{family}: cov", cov, above=0)
    spread = checks.number(f"{family}: std", std, above=0)
    if positive:
        checks.number(f"{family}: std / mean", spread / centre, above=1e-100, below=1e100)
    return centre, spread
