"""How one input's law changes with its mean and with its standard deviation.

The lognormal, Weibull, gamma and Fréchet laws keep their family and their lower end. The uniform
law, and every law without an end, is shifted and stretched. For any other law the two moments do
not say which change is meant.

A change is described by its *drift*: how fast the normal score z of a fixed value x moves.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...inputs.laws import FrozenLaw
from ...inputs.marginals import ClosedForm, General, Marginal
from ...inputs.summaries import moments

_FROM_LOWER_END = ("lognorm", "weibull_min", "gamma", "invweibull")
_SCORES = np.linspace(-12, 12, 2401)
"""Beyond these lies a probability of 1e-33. Differences on this grid are good to five digits."""
_NUDGE = 1e-3
"""The relative change of a shape parameter in a central difference."""
_STANDSTILL = 0.02
"""Far quantiles that move so much slower than the median have met an end. Gumbel's reach 0.3."""


@dataclass(frozen=True)
class LawChange:
    """The last axis of each array is for the mean and the standard deviation."""

    table: Array
    """(scores, 2): the drift."""
    moves_an_end: bool = False
    """If so, probability crosses the end of the support, where no sample can show it."""
    reshaped: tuple[Marginal, Marginal] | None = None
    """The law with its shape parameter nudged down and up, if that parameter has to change."""
    nudges: Array | None = None
    """(2,): how many times the way from the first of those to the second a unit change goes."""

    def drift(self, z: Array) -> Array:
        return np.column_stack([np.interp(z, _SCORES, column) for column in self.table.T])

    def drift_slope(self, z: Array) -> Array:
        return np.column_stack([np.interp(z, _SCORES, column) for column in self._slopes.T])

    @cached_property
    def _slopes(self) -> Array:
        return np.gradient(self.table, _SCORES, axis=0)


def law_change(law: Marginal) -> LawChange | None:
    """None where the moments do not exist, or do not say how the law changes."""
    if not isinstance(law, ClosedForm | General):
        return None
    stated = law if isinstance(law, ClosedForm) else law.law
    with np.errstate(all="ignore"):
        if stated.family in _FROM_LOWER_END:
            return _reshaped(law, stated.shapes[0], stated.scale)
        if stated.family == "uniform":
            x = (law.physical(_SCORES) - stated.loc) / stated.scale - 0.5
            slope = stated.scale * np.exp(-(_SCORES**2) / 2) / math.sqrt(2 * math.pi)
            return LawChange(np.column_stack([-1 / slope, -x * math.sqrt(12) / slope]), True)
        if isinstance(law, ClosedForm):
            if law.family not in ("norm", "gumbel_l", "gumbel_r"):
                return None
            return _shifted(replace(law, loc=0.0))
        return None if _has_an_end(law) else _shifted(law)


def _has_an_end(law: General) -> bool:
    """SciPy states none for some laws that have one, such as Pearson's type III."""
    if not law.law.end(-1) == law.law.end(1) == math.inf:
        return True
    low, middle, high = np.diff(law.physical(np.array([-6, -5.5, -0.25, 0.25, 5.5, 6])))[::2]
    return bool(min(low, high) < _STANDSTILL * middle)


def _shifted(law: Marginal) -> LawChange | None:
    x, (mean, variance) = law.physical(_SCORES), moments(law)
    if math.isnan(mean):
        return None
    speeds = np.column_stack([np.ones_like(x), (x - mean) / math.sqrt(variance)])
    return LawChange(-speeds / np.gradient(x, _SCORES)[:, None])


def _reshaped(law: ClosedForm | General, shape: float, scale: float) -> LawChange | None:
    """By the chain rule, from the changes with the shape and with the logarithm of the scale."""
    low, middle, high = (_standard(law, shape * (1 + k * _NUDGE)) for k in (-1, 0, 1))
    below, at, above = (np.array(moments(one)) ** [1, 0.5] for one in (low, middle, high))
    if not np.isfinite([below, at, above]).all():
        return None
    parameters = np.linalg.inv(scale * np.column_stack([above - below, at]))
    lower, logarithms, upper = (np.log(one.physical(_SCORES)) for one in (low, middle, high))
    speeds = np.column_stack([upper - lower, np.ones_like(upper)]) @ parameters
    drift = -speeds / np.gradient(logarithms, _SCORES)[:, None]
    return LawChange(drift, reshaped=(low, high), nudges=parameters[0])


def _standard(law: ClosedForm | General, shape: float) -> Marginal:
    """The same family with this shape, from 0 and with the scale 1."""
    if isinstance(law, ClosedForm):
        return ClosedForm(law.family, (shape,), 0.0, 1.0)
    assert isinstance(law.law, FrozenLaw)
    return General(replace(law.law, shapes=(shape,), loc=0.0, scale=1.0))
