"""How the failure probability on the finest mesh responds to a shift of each margin."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp, ndtri

from ...arrays import Array
from ..draws import Draws
from ..interface import Curve, Estimate, Unmeasurable

_BEYOND_CURVE = 0.15
"""The relative standard error of a change of log P that lies beyond the run's curve."""
_PRIOR_SAMPLES = 3.0
"""A margin with fewer failure samples than this is mostly taken to have the tail of g."""
_EFFECT_VARIANCE = 2.0
"""Over the number of a margin's failure samples, this is the relative variance of its effect: at
most 1 for its share of the failures, and 1 for their mean depth."""


class ThresholdLaw:
    """P(g ≤ t) on the finest mesh. Its reliability index is taken as straight between the points
    of the run's curve, and beyond them."""

    def __init__(self, curve: Curve, estimate: Estimate) -> None:
        usable = (curve.probability < 1) & np.isfinite(curve.cov) & (curve.at != 0)
        at = np.append(curve.at[usable], 0.0)
        order = np.argsort(at)
        self._at = at[order]
        probability = np.append(curve.probability[usable], estimate.probability)
        self._index = ndtri(probability.clip(max=1 - 1e-9))[order]
        self._cov = np.append(curve.cov[usable], estimate.cov)[order].clip(min=estimate.cov)
        if not self._index[-1] > self._index[0]:
            raise Unmeasurable("the run does not show how the probability changes with g")
        self.cov, self.dof = estimate.cov, estimate.dof
        self._slope = np.ptp(self._index) / np.ptp(self._at)
        self.rate = float(np.ptp(log_ndtr(self._index)) / np.ptp(self._at))
        """The mean slope of log P against t."""

    def log_probability(self, t: float) -> float:
        inside = self._inside(t)
        index = np.interp(inside, self._at, self._index) + self._slope * (t - inside)
        return float(log_ndtr(index))

    def log_error(self, t: float) -> float:
        """The standard error of `log_probability`."""
        beyond = self.log_probability(t) - self.log_probability(self._inside(t))
        sampling = math.sqrt(math.log1p(np.interp(t, self._at, self._cov) ** 2))
        return math.hypot(sampling, _BEYOND_CURVE * beyond)

    def _inside(self, t: float) -> float:
        return float(np.clip(t, self._at[0], self._at[-1]))


@dataclass(frozen=True)
class Response:
    """A shift t of a margin m moves its limit state to m = t, so a positive one adds failures."""

    law: ThresholdLaw
    failures: Draws
    margins: Array
    """(M, L): each of the margins that make up g, at the failure samples."""
    combine: Callable[[Array], Array]
    """From such margins to g (M,)."""

    @cached_property
    def counts(self) -> Array:
        """(L,): the effective number of the samples that each margin fails."""
        own = self._shares[:, None] * (self.margins <= 0)
        return own.sum(axis=0) ** 2 / ((own**2).sum(axis=0) + 1e-300)

    @cached_property
    def rates(self) -> Array:
        """(L,): the slope of log P(m ≤ t) against t. That is 1 over the mean depth of failures."""
        own = self._shares[:, None] * (self.margins <= 0)
        depths = -(own * self.margins).sum(axis=0) / (own.sum(axis=0) + 1e-300)
        prior = _PRIOR_SAMPLES / self.law.rate
        return (self.counts + _PRIOR_SAMPLES) / (self.counts * depths + prior)

    def log_probability(self, shifts: Array) -> float:
        return self.law.log_probability(self._shift_of_g(shifts))

    def effects(self, shifts: Array, others: Array) -> Array:
        """(L,): the size of the change of log P if that margin alone had the other shift."""
        alone = np.where(np.eye(len(shifts), dtype=bool), others, shifts)
        return abs(np.array(list(map(self.log_probability, alone))) - self.log_probability(shifts))

    def log_error(self, shifts: Array) -> float:
        """The standard error of `log_probability`."""
        t = self._shift_of_g(shifts)
        uneven = self.effects(np.full(len(shifts), t), shifts)
        of_margins = math.sqrt(_EFFECT_VARIANCE * np.sum(uneven**2 / np.maximum(self.counts, 1)))
        return math.hypot(self.law.log_error(t), of_margins)

    @cached_property
    def _shares(self) -> Array:
        return self.failures.weights / self.failures.weights.sum()

    def _shift_of_g(self, shifts: Array) -> float:
        """The one shift of all margins that changes the probability as much as these do."""
        # On this scale the margins' tails are alike, and g has an exponential tail too.
        margins = self.margins * self.rates
        g = self.combine(margins)
        depth = -float(self._shares @ g.clip(max=0)) or 1.0

        def log_factor(t: Array | float) -> float:
            moved = g - self.combine(margins - t * self.rates)
            return float(logsumexp(moved / depth, b=self._shares))

        low, high = float(shifts.min()), float(shifts.max())
        if low == high or not log_factor(low) < (wanted := log_factor(shifts)):
            return low
        if not wanted < log_factor(high):
            return high
        return brentq(lambda t: log_factor(t) - wanted, low, high, xtol=1e-6 * (high - low))
