"""`design`: the value of a number at which the failure probability meets a target."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from scipy.special import ndtr, ndtri

from .. import checks
from ..definition.problem import Problem
from ..errors import InputError
from ..results import studies
from ..results.result import Result
from ..results.studies import figure
from ..runtime.settings import Settings, checked_settings
from .curve import Root, Trial, crossings, turn
from .family import Family, as_family
from .runner import open_runner
from .search import NoRoot, Search
from .sweeping import as_dataset
from .trials import Bounds, BudgetSpent, DesignRuns, is_approximate

if TYPE_CHECKING:
    from xarray import Dataset

logger = logging.getLogger("mlsis_dask")

_MOST_BETA = 30.0
"""Beyond this, the square of a probability underflows."""


class Design:
    """The value that meets a target. Check `converged` first: without it, `value` is NaN."""

    def __init__(self, result: Result, interval: "Interval") -> None:
        self.result = result
        """The estimate at `value`; without one, that which came closest to the target."""
        self._study = result.to_dict()["study"]
        self._interval = interval

    @property
    def value(self) -> float:
        """The value at which `result` meets the target, within its interval."""
        return float(self._study["value"]) if self.converged else math.nan

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval of the exact value, for the sampling error, within the bounds.

        Without convergence it is the range that the runs had left, or NaN if they found none.
        """
        return self._interval(checks.number("level", level, above=0, below=1))

    @property
    def cost(self) -> float:
        """The new solves of all the runs, in solves of the finest level."""
        return float(self._study["cost"])

    @property
    def converged(self) -> bool:
        """Whether a value was found."""
        return bool(self._study["converged"])

    @property
    def reason(self) -> str:
        """Why there is no value; empty if there is one."""
        return str(self._study["reason"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the curve and about `result`, in plain words."""
        return tuple(self._study["warnings"])

    @property
    def data(self) -> "Dataset":
        """Every run of the search, as `sweep` gives them. `rough` marks the cheap ones."""
        return as_dataset(self._study)

    def to_dict(self) -> dict[str, Any]:
        """Fit for strict JSON: a number that is not finite is None."""
        return self.result.to_dict()["study"]

    def __str__(self) -> str:
        return studies.text(self._study)

    def __repr__(self) -> str:
        if not self.converged:
            return f"Design(converged=False, reason={self.reason!r})"
        low, high = self.interval()
        doubts = f", warnings={len(self.warnings)}" if self.warnings else ""
        return (
            f"Design(value={self.value:.6g}, interval=({low:.6g}, {high:.6g}), "
            f"cost={self.cost:.6g}, converged=True{doubts})"
        )


def design(
    make_problem: Callable[[float], Problem],
    bounds: tuple[float, float],
    *,
    beta: float | None = None,
    probability: float | None = None,
    **options: Any,
) -> Design:
    """Find the value within `bounds` at which `make_problem(value)` meets a target.

    The runs of the search share their solves, with or without a store.

    Args:
        make_problem: A function that takes a value and returns a `Problem`.
        bounds: The lowest and the highest value to try.
        beta: The reliability index to meet.
        probability: The failure probability to meet, in place of `beta`.
        **options: Those of `estimate`, with `method`, whose accuracy decides that of the value.
            `max_cost` is for all the runs together.

    Returns:
        A `Design`, also where no value was found.
    """
    family, within = as_family(make_problem), checked_bounds(bounds)
    target = checked_target(beta, probability)
    found = run_design(family, within, target, checked_settings(**options))
    if not found.converged:
        logger.warning("The design has no answer: %s", found.reason)
    return found


@dataclass(frozen=True)
class Interval:
    bounds: Bounds
    root: Root | None = None
    positions: tuple[float, float] | None = None
    """What is known without a root."""

    def __call__(self, level: float) -> tuple[float, float]:
        ends = self.root.interval(level) if self.root else self.positions
        return (self.bounds.at(ends[0]), self.bounds.at(ends[1])) if ends else (math.nan, math.nan)


def checked_bounds(bounds: Any) -> Bounds:
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be two numbers, (lower, upper), not {bounds!r:.80}"
        ) from None
    low, high = checks.number("the lower bound", low), checks.number("the upper bound", high)
    if not low < high:
        raise InputError(f"the lower bound, {low:g}, must be less than the upper, {high:g}")
    return Bounds(low, high)


def checked_target(beta: object, probability: object) -> float:
    """The target as a reliability index."""
    if (beta is None) == (probability is None):
        raise InputError("give the target as exactly one of beta and probability")
    if beta is None:
        least = float(ndtr(-_MOST_BETA))
        return 0.0 - float(ndtri(checks.number("probability", probability, above=least, below=1)))
    return checks.number("beta", beta, above=-8, below=_MOST_BETA)


def run_design(family: Family, bounds: Bounds, target: float, settings: Settings) -> Design:
    with open_runner(family, bounds.examples, settings) as runner:
        runs = DesignRuns(runner, bounds, target)
        search, root, reason, doubts = Search(runs), None, "", []
        try:
            root = search.root(search.centre())
            search.survey(root.centre)
            search.confirm_turn()
            root = search.root_so_far(root.centre)
        except NoRoot as end:
            reason = _why(end, runs)
            if end.cause == "outside":
                with suppress(BudgetSpent):
                    search.confirm_turn()
        except BudgetSpent:
            spent = f"max_cost = {settings.max_cost:g} was reached"
            if root:
                doubts.append(f"{spent} before the curve was checked to be monotone.")
            else:
                reason = f"{spent} before a run had met the target and shown the slope there"

        if root:
            point, interval = runs.of(root.centre).point, Interval(bounds, root)
            if is_approximate(point.result):
                interval = Interval(bounds, positions=(0.0, 1.0))
                doubts.append("The method gives no error bar, so the interval is the whole range.")
            elif not {0.0, 1.0}.isdisjoint(root.interval(0.95)):
                doubts.append("The interval ends at a bound, and the exact value may lie beyond.")
        else:
            # A value's latest run is its most thorough one.
            latest = {run.trial.position: run for run in runs.done}
            point = min(reversed(latest.values()), key=lambda run: run.trial.distance).point
            ends = [(a.position, b.position) for a, b in crossings(search.trials)]
            interval = Interval(bounds, positions=ends[0] if ends else None)
        rows = [run.facts() for run in runs.done]
        study = {
            "converged": not reason,
            "reason": reason,
            "warnings": _on_turns(search, runs) + doubts + runner.warnings_of([point]),
            "value": point.value if root else None,
            "interval": interval(0.95),
            "target": {"beta": target, "probability": ndtr(-target)},
            "bounds": (bounds.low, bounds.high),
            "cost": sum(row["cost"] for row in rows),
            "points": sorted(rows, key=lambda row: row["value"]),
        }
        result = runner.with_study("design", point, study)
        runner.keep(result)
        runner.show(result)
        return Design(result, interval)


def _why(end: NoRoot, runs: DesignRuns) -> str:
    points = [runs.of(trial).point for trial in end.trials]
    labels = [runs.runner.family.label(point.value) for point in points]
    if end.cause == "outside" and not end.trials[0].blank:
        trial, beta = end.trials[0], points[0].result.beta
        side = "above" if trial.beta > 0 else "below"
        advice = " Widen the bounds on that side." if trial.position in (0, 1) else ""
        if not trial.measured:
            return f"the target lies outside the bounds: β is {side} it at every value tried"
        return (
            f"the target lies outside the bounds: β is {side} it at every value tried, and "
            f"closest at {labels[0]}, with β = {beta:.3f}.{advice}"
        )
    if end.cause == "jump":
        return (
            f"β jumps past the target, from {points[0].result.beta:.3f} at {labels[0]} to "
            f"{points[1].result.beta:.3f} at {labels[1]}, so no value meets it"
        )
    if end.cause == "unsettled":
        return (
            f"none of {len(runs.done)} runs met the target. The curve may have a jump there, or "
            "the method's intervals may be too narrow"
        )
    why = points[0].result.reason or "it saw too few failures"
    if end.cause == "blank":
        return (
            "no run gave a probability, so the target probably lies outside the bounds, or beyond "
            f"the method's reach. At {labels[0]}: {why}"
        )
    return f"the run at {labels[0]} has no answer: {why}"


def _on_turns(search: Search, runs: DesignRuns) -> list[str]:
    def at(trial: Trial) -> str:
        return figure(runs.of(trial).point.value)

    passes = [f"between {at(a)} and {at(b)}" for a, b in crossings(search.trials)]
    if len(passes) > 1:
        return [f"The curve is not monotone. It meets the target {', and '.join(passes)}."]
    if three := turn(search.trials):
        shown = ", ".join(f"{trial.beta + runs.target:.2f} at {at(trial)}" for trial in three)
        return [f"The curve is not monotone: β is {shown}. Other values may meet the target."]
    return []
