"""The laws of `distributions`, which here also take arrays, as a conditional input needs.

The functions there enter stored fingerprints with their code, so they stay as they are.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from scipy import special, stats

from ..errors import InputError
from . import distributions

_ARGUMENTS = """
Args:
    mean: The variable's mean. Inside a `conditional`, each argument may be an array.
    std, cov: Its standard deviation, or that over the mean's magnitude; give one of them.
"""


def _with_arrays(for_numbers: Callable[..., Any], for_arrays: Callable[[Any, Any], Any]) -> Any:
    """Impossible entries give parameters that SciPy does not allow, which the caller reports."""

    @wraps(for_numbers, assigned=("__name__", "__qualname__", "__annotations__"))
    def law(mean: Any, *, std: Any = None, cov: Any = None) -> Any:
        if not any(isinstance(x, np.ndarray) and x.ndim for x in (mean, std, cov)):
            return for_numbers(mean, std=std, cov=cov)
        if (std is None) == (cov is None):
            raise InputError(f"{for_numbers.__name__}: give exactly one of std and cov")
        mean = np.asarray(mean, dtype=float)
        spread = abs(mean) * cov if std is None else std
        with np.errstate(all="ignore"):
            return for_arrays(mean, np.where(spread > 0, spread, np.nan))

    law.__doc__ = f"{for_numbers.__doc__}\n{_ARGUMENTS}"
    law.for_numbers = for_numbers  # type: ignore[attr-defined]
    return law


def _lognormal(mean: Any, std: Any) -> Any:
    log_variance = np.log1p((std / mean) ** 2)
    return stats.lognorm(np.sqrt(log_variance), scale=mean * np.exp(-log_variance / 2))


def _gumbel(mean: Any, std: Any) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _weibull(mean: Any, std: Any) -> Any:
    from scipy.optimize.elementwise import find_root

    def excess(log_shape: Any, target: Any) -> Any:
        power = np.exp(-log_shape)
        return np.log((special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)) / target)

    targets, where = np.unique(np.log1p((std / mean) ** 2), return_inverse=True)
    found = find_root(excess, (-4.0, 13.0), args=(targets,), tolerances={"xatol": 1e-12})
    shape = np.exp(found.x)[where]
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def _gamma(mean: Any, std: Any) -> Any:
    return stats.gamma((mean / std) ** 2, scale=std * (std / mean))


def _uniform(mean: Any, std: Any) -> Any:
    return stats.uniform(mean - math.sqrt(3) * std, 2 * math.sqrt(3) * std)


normal = _with_arrays(distributions.normal, stats.norm)
lognormal = _with_arrays(distributions.lognormal, _lognormal)
gumbel = _with_arrays(distributions.gumbel, _gumbel)
weibull = _with_arrays(distributions.weibull, _weibull)
gamma = _with_arrays(distributions.gamma, _gamma)
uniform = _with_arrays(distributions.uniform, _uniform)
