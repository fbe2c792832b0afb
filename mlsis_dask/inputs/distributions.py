"""SciPy distributions from a mean and a standard deviation, as engineers state them.

Each helper takes the mean and either `std` or `cov`, the coefficient of variation std / |mean|.
"""

import math
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from .. import checks
from ..errors import InputError

__all__ = ["gamma", "gumbel", "lognormal", "normal", "uniform", "weibull"]


def normal(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """The normal distribution with this mean and `std` or `cov`."""
    return stats.norm(*_moments("normal", mean, std, cov))


def lognormal(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """The lognormal distribution. The moments are those of the variable, not of its logarithm."""
    mean, std = _moments("lognormal", mean, std, cov, above=0)
    log_variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))


def gumbel(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """The Gumbel distribution of largest values, with this mean and `std` or `cov`."""
    mean, std = _moments("gumbel", mean, std, cov)
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def weibull(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """The Weibull distribution of smallest values from 0, with this mean and `std` or `cov`."""
    mean, std = _moments("weibull", mean, std, cov, above=0)
    target = math.log1p(checks.number("weibull: cov", std / mean, above=1e-5, below=1e5) ** 2)

    def excess(log_shape: float) -> float:
        power = math.exp(-log_shape)
        return special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - target

    shape = math.exp(optimize.brentq(excess, -4, 13, xtol=1e-14))
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def gamma(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """The gamma distribution from 0, with this mean and `std` or `cov`."""
    mean, std = _moments("gamma", mean, std, cov, above=0)
    return stats.gamma((mean / std) ** 2, scale=std * (std / mean))


def uniform(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """The uniform distribution on mean ± √3 std. For given bounds, use `scipy.stats.uniform`."""
    mean, std = _moments("uniform", mean, std, cov)
    half_width = math.sqrt(3) * std
    return stats.uniform(mean - half_width, 2 * half_width)


def _moments(
    family: str, mean: object, std: object, cov: object, above: float = -math.inf
) -> tuple[float, float]:
    centre = checks.number(f"{family}: mean", mean, above=above)
    if (std is None) == (cov is None):
        raise InputError(f"{family}: give exactly one of std and cov")
    if cov is not None:
        if centre == 0:
            raise InputError(f"{family}: cov says nothing where the mean is 0. Give std instead.")
        std = abs(centre) * checks.number(f"{family}: cov", cov, above=0)
    spread = checks.number(f"{family}: std", std, above=0)
    if above == 0:
        checks.number(f"{family}: std / mean", spread / centre, above=1e-100, below=1e100)
    return centre, spread
