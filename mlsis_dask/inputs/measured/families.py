"""The families that can be fitted, each with two parameters.

Beside its maximum-likelihood fit to exact values, a family gives the parameters that they allow:
their confidence distribution. That is exact for the normal and lognormal families. The others use
the same form, a chi-squared law for the spread with the degrees of freedom that match the Fisher
information. Parameters may be arrays, which broadcast against the values or scores.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...arrays import Array
from ..marginals import ClosedForm

Parameters = tuple[Any, Any]

_LARGEST_SHAPE = 1e8
"""Beyond this shape, rounding spoils the gamma density, and the law is normal in all but name."""
_GUMBEL_SLOPE = 1 - np.euler_gamma
"""How far the best location of a Gumbel law moves with its scale."""
_GUMBEL_DOF = math.pi**2 / 12
"""What one value tells of a Gumbel law's scale, against one of a normal law's."""


class Unfit(ValueError):
    """The family cannot hold the values. The message says why."""


@dataclass(frozen=True)
class LocationScale:
    """A normal or Gumbel law of the values or of their logarithms, by location and scale."""

    scipy_name: str
    side: int
    """1 for the Gumbel law of largest values, -1 for that of smallest values, 0 for the normal."""
    logarithmic: bool = False

    @property
    def positive(self) -> bool:
        """Whether the family holds only values above 0."""
        return self.logarithmic

    def fit(self, values: Array) -> Parameters:
        if self.logarithmic:
            values = np.log(values)
        mean = _mean(values)
        std = math.sqrt(_mean((values - mean) ** 2))
        if not std:
            raise Unfit("the values differ too little for it")
        if not self.side:
            return mean, std
        location, scale = _fit_gumbel(self.side * (values - mean) / std)
        return mean + self.side * std * location, std * scale

    def allowed(self, fit: Parameters, count: int, first: Array, second: Array) -> Parameters:
        """The parameters at these probabilities of the spread's and the location's confidence."""
        location, scale = fit
        if not self.side:
            scales = scale * _scale_ratio(count, 1.0, first)
            return location + scales * special.ndtri(second) / math.sqrt(count), scales
        scales = scale * _scale_ratio(count, _GUMBEL_DOF, first)
        scatter = scales * np.log(special.gammaincinv(count, second) / count)
        return location + self.side * (_GUMBEL_SLOPE * (scales - scale) + scatter), scales

    def moved(self, parameters: Parameters, shift: Any, stretch: Any) -> Parameters:
        """The law with e^stretch times the spread, and shifted by so many of its new spreads."""
        scale = parameters[1] * np.exp(stretch)
        return parameters[0] + shift * scale, scale

    def quantile(self, parameters: Parameters, score: Array) -> Array:
        """The value whose probability of not being exceeded is Φ(score)."""
        standard = ClosedForm(("norm", "gumbel_r", "gumbel_l")[self.side], (), 0.0, 1.0)
        y = parameters[0] + parameters[1] * standard.physical(score)
        return np.exp(np.clip(y, -700, 700)) if self.logarithmic else y

    def logpdf(self, parameters: Parameters, values: Array) -> Array:
        location, scale = parameters
        y = np.log(np.maximum(values, 1e-300)) if self.logarithmic else values
        t = (y - location) / scale
        if self.side:
            standard = -self.side * t - np.exp(np.minimum(-self.side * t, 600))
        else:
            standard = -0.5 * (t**2 + math.log(2 * math.pi))
        if self.logarithmic:
            return np.where(values > 0, standard - np.log(scale) - y, -np.inf)
        return standard - np.log(scale)

    def log_tails(self, parameters: Parameters, values: Array) -> tuple[Array, Array]:
        """The logarithms of the probabilities below and above each value."""
        y = np.log(np.maximum(values, 1e-300)) if self.logarithmic else values
        t = np.clip((y - parameters[0]) / parameters[1], -1e100, 1e100)
        if not self.side:
            return special.log_ndtr(t), special.log_ndtr(-t)
        short = -np.exp(np.clip(-self.side * t, -600, 600))
        long = np.log(-np.expm1(short))
        return (short, long) if self.side > 0 else (long, short)

    def scipy_arguments(self, parameters: Parameters) -> tuple[float, ...]:
        location, scale = parameters
        if not self.logarithmic:
            return location, scale
        return 1 / scale if self.side else scale, 0.0, math.exp(location)


@dataclass(frozen=True)
class Gamma:
    """The gamma law from 0, by shape and scale."""

    scipy_name: str = "gamma"
    positive = True

    def fit(self, values: Array) -> Parameters:
        from scipy.optimize import brentq

        mean = _mean(values)
        if not values.min() / mean:
            raise Unfit("the values span too many orders of magnitude for it")
        gap = _mean(values / mean - 1 - np.log(values / mean))
        if 2 * gap * _LARGEST_SHAPE < 1:
            raise Unfit("the values differ too little for it")
        # log k - ψ(k) lies between 1 / 2k and 1 / k.
        shape = brentq(lambda k: math.log(k) - special.digamma(k) - gap, 0.4 / gap, 1 / gap)
        return shape, mean / shape

    def allowed(self, fit: Parameters, count: int, first: Array, second: Array) -> Parameters:
        shape, scale = fit
        dof = 2 * shape * (shape * special.polygamma(1, shape) - 1)
        shapes = shape / _scale_ratio(count, dof, first) ** 2
        return shapes, count * shape * scale / special.gammaincinv(count * shapes, second)

    def moved(self, parameters: Parameters, shift: Any, stretch: Any) -> Parameters:
        """The spread is the coefficient of variation, and the shift moves the mean's logarithm."""
        shape = parameters[0] * np.exp(-2 * stretch)
        factor = np.exp(np.clip(shift / np.sqrt(shape), -200, 200))
        return shape, parameters[0] * parameters[1] * factor / shape

    def quantile(self, parameters: Parameters, score: Array) -> Array:
        shape, score = np.broadcast_arrays(parameters[0], score)
        tail, upper = special.ndtr(-np.minimum(abs(score), 37.5)), score > 0
        standard = np.empty(score.shape)
        standard[upper] = special.gammainccinv(shape[upper], tail[upper])
        standard[~upper] = special.gammaincinv(shape[~upper], tail[~upper])
        return parameters[1] * standard

    def logpdf(self, parameters: Parameters, values: Array) -> Array:
        shape, scale = parameters
        t = np.maximum(values / scale, 1e-300)
        density = (shape - 1) * np.log(t) - t - special.gammaln(shape) - np.log(scale)
        return np.where(values > 0, density, -np.inf)

    def log_tails(self, parameters: Parameters, values: Array) -> tuple[Array, Array]:
        shape, t = parameters[0], np.maximum(values, 0) / parameters[1]
        below, above = special.gammainc(shape, t), special.gammaincc(shape, t)
        return np.log(np.maximum(below, 1e-300)), np.log(np.maximum(above, 1e-300))

    def scipy_arguments(self, parameters: Parameters) -> tuple[float, ...]:
        return parameters[0], 0.0, parameters[1]


FittedFamily = LocationScale | Gamma

FAMILIES: dict[str, FittedFamily] = {
    "normal": LocationScale("norm", 0),
    "lognormal": LocationScale("lognorm", 0, logarithmic=True),
    "gumbel": LocationScale("gumbel_r", 1),
    "weibull": LocationScale("weibull_min", -1, logarithmic=True),
    "gamma": Gamma(),
    "gumbel_min": LocationScale("gumbel_l", -1),
    "frechet": LocationScale("invweibull", 1, logarithmic=True),
}
USUAL = ("normal", "lognormal", "gumbel", "weibull", "gamma")


def _mean(values: Array) -> float:
    """Summed without rounding, so that neither the order nor the memory's layout changes a bit."""
    return math.fsum(values.tolist()) / len(values)


def _fit_gumbel(values: Array) -> Parameters:
    """The Gumbel law of largest values, for values with mean 0 and variance 1."""
    from scipy.optimize import brentq

    least = float(values.min())

    def excess(scale: float) -> float:
        weights = np.exp((least - values) / scale)
        return scale + float(np.sum(weights * values) / np.sum(weights))

    # The weighted mean rises from the least value to 0 as the scale grows.
    scale = brentq(excess, -1e-9 * least, -2 * least, xtol=1e-14)
    return least - scale * math.log(_mean(np.exp((least - values) / scale))), scale


def _scale_ratio(count: int, dof_per_value: float, probability: Array) -> Array:
    """Quantiles of the true scale over its maximum-likelihood estimate."""
    half = dof_per_value / 2
    return np.sqrt(half * count / special.gammainccinv(half * (count - 1), probability))
