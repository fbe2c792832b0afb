"""A design's runs: the method and the budget of each, and its result as a point of the curve."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.special import ndtri

from ..estimators.auto import Auto
from ..estimators.interface import Ending, Method
from ..estimators.monte_carlo import MonteCarlo
from ..results.result import Result
from .curve import Trial
from .runner import Point, Runner
from .search import Effort

logger = logging.getLogger("mlsis_dask")

_ROUGH_COV = 0.25
"""This gives β to about 0.06. `Auto` makes a few checks in any case, so more would save none."""
_PLAIN_SAMPLES = 16
"""Where half of these fail, they are all that is needed of a value."""
_FIRST_ALLOWANCE, _GROWTH = 100.0, 4.0
"""What a rough run may spend before it has any sign of failure, and how that grows if need be.

A learned model has that sign within some 50 solves. Where a model cannot fail, `Auto` would
search on for many thousands.
"""
_OUT_OF_REACH = 2.0
"""A run that has used its allowance, with β this far above the target so far, is not finished."""
_APPROXIMATE_ERROR = 1e-3
"""Stands for the error of a β that has none, and so sets how closely the target is met."""


class BudgetSpent(Exception):
    """The runs together have reached `max_cost`."""


@dataclass(frozen=True)
class Bounds:
    low: float
    high: float

    @property
    def examples(self) -> tuple[float, ...]:
        """Values at which to try the problem out. The inner one is not a point of symmetry."""
        return self.low, self.high, self.at(0.4)

    def at(self, position: float) -> float:
        """Positive bounds are divided by ratios, which suits those that are far apart."""
        if not 0 < position < 1:
            return self.high if position >= 1 else self.low
        if self.low > 0:
            return self.low ** (1 - position) * self.high**position
        return self.low * (1 - position) + self.high * position


@dataclass(frozen=True)
class TrialRun:
    trial: Trial
    point: Point
    rough: bool
    cut_short: bool

    def facts(self) -> dict[str, Any]:
        facts = self.point.facts() | {"rough": self.rough}
        stopped = {"reason": "failure seemed far rarer than the target", "warnings": ""}
        return facts | stopped if self.cut_short else facts


@dataclass
class DesignRuns:
    """The search's `TrialMaker`."""

    runner: Runner
    bounds: Bounds
    target: float
    done: list[TrialRun] = field(default_factory=list)
    _allowance: float = _FIRST_ALLOWANCE
    _spent: float = 0.0
    """By each repeat. Stored solves count too, so that a rerun takes the same course."""

    def __call__(self, position: float, effort: Effort) -> Trial:
        left = (self.runner.driver.settings.max_cost or math.inf) - self._spent
        if left < 1 and self.done:
            raise BudgetSpent
        value, cost = self.bounds.at(position), 0.0
        plain = effort == "rough" and self._is_auto and self._may_mostly_fail(position)
        if plain and left > 2 * _PLAIN_SAMPLES:
            point = self.runner.run(value, MonteCarlo(_PLAIN_SAMPLES), None, rough=True)
            cost, left = point.cost, left - self._charge(point)
            # No failure mode can be hidden from plain samples, so they need no confirming.
            trial = self._trial(position, point.result, rough=False)
            if point.result.probability >= 0.5 and trial.converged and trial.high < -1:
                self.done.append(TrialRun(trial, point, rough=True, cut_short=False))
                return trial

        method = self._method(effort)
        allowed = self._allowance if effort in ("rough", "wary") and self._is_auto else math.inf
        while True:
            most = min(allowed, left)
            budget = most if most < math.inf else None
            point = self.runner.run(value, method, budget, rough=method != self._asked)
            result, cost = point.result, cost + point.cost
            stopped = not result.converged and result._ending is Ending.BUDGET_SPENT
            if not stopped or most == left or result.beta > self.target + _OUT_OF_REACH:
                break
            # Going on is a replay, so it pays for nothing twice.
            allowed *= _GROWTH
        own, rough = self._charge(point), method != self._asked or stopped
        if result.converged and effort == "rough":
            self._allowance = max(self._allowance, 2 * own)
        trial = self._trial(position, result, rough=rough)
        self.done.append(TrialRun(trial, replace(point, cost=cost), rough, stopped and most < left))
        if stopped and most == left:
            raise BudgetSpent
        return trial

    def allow_more(self, blank: list[Trial]) -> bool:
        if not any(self.of(trial).cut_short for trial in blank):
            return False
        self._allowance *= _GROWTH
        if all(run.trial.blank for run in self.done):
            logger.warning(
                "No failure was found at the bounds or between them, so each run may now take "
                "%.0f solves. If the bounds may be wrong, stop and check them.",
                self._allowance,
            )
        return True

    def of(self, trial: Trial) -> TrialRun:
        return next(run for run in self.done if run.trial is trial)

    @property
    def _asked(self) -> Method:
        return self.runner.driver.settings.method

    @property
    def _is_auto(self) -> bool:
        return isinstance(self._asked, Auto)

    def _may_mostly_fail(self, position: float) -> bool:
        """True before anything is known, and at a bound unless β rises towards it."""
        measured = [run.trial for run in self.done if run.trial.measured]
        measured.sort(key=lambda trial: abs(trial.position - position))
        return not measured or (position in (0, 1) and not measured[0].exceeds(measured[-1]))

    def _charge(self, point: Point) -> float:
        own = point.result.cost / self.runner.driver.settings.repeats
        self._spent += own
        return own

    def _method(self, effort: Effort) -> Method:
        if effort in ("wary", "full") or not isinstance(self._asked, Auto):
            return self._asked
        cov = max(self._asked.cov, _ROUGH_COV * (effort == "rough"))
        return replace(self._asked, cov=cov, scouts=0)

    def _trial(self, position: float, result: Result, *, rough: bool) -> Trial:
        beta = result.beta - self.target
        high, low = (-float(ndtri(p)) - self.target for p in result.interval())
        if is_approximate(result):
            low, high = beta - 2 * _APPROXIMATE_ERROR, beta + 2 * _APPROXIMATE_ERROR
        trial = Trial(position, beta, low, high, rough, result.converged)
        return replace(trial, beta=math.inf) if trial.blank else trial


def is_approximate(result: Result) -> bool:
    """Whether the method gave an answer without an error bar, as FORM does."""
    return result.converged and result.interval() == (0, 1) and math.isfinite(result.beta)
