"""What `mlsis check` expects a run of the study to cost, in solves and in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..results.formats import amount, rough_duration
from ..runtime.costs import relative_costs
from .invocation import Invocation


@dataclass(frozen=True)
class Case:
    basis: str
    cost: tuple[float, float]
    """The range for all the repeats, in solves of the finest level."""
    seconds: tuple[float, float]
    capped: bool
    """Whether `max_cost` has lowered the range."""

    def __str__(self) -> str:
        cost = " to ".join(dict.fromkeys(map(amount, self.cost)))
        time = " to ".join(dict.fromkeys(map(rough_duration, self.seconds)))
        time = "under a second" if self.seconds[1] < 1 else time
        end = "; max_cost may end the run before it converges" if self.capped else ""
        return f"{cost} solves in {time}, {self.basis}{end}"


@dataclass(frozen=True)
class RunForecast:
    workers: int | None
    """None for a running cluster, which a check does not contact. Times are then for one worker."""
    repeats: int
    cases: list[Case]
    """The usual one first."""

    def lines(self, several_levels: bool) -> list[str]:
        runs = f"{self.repeats:,} runs" if self.repeats > 1 else "a run"
        workers = "1 worker" if self.workers in (None, 0, 1) else f"{self.workers:,} workers"
        head = f"Forecast for {runs} on {workers}"
        if self.workers is None:
            head += " (the scheduler was not asked how many it has)"
        if several_levels:
            head += ", in solves of the finest level"
        note = "Times count the solver alone, as timed here. Solves that a store holds take none."
        return [f"{head}:", *(f"  {case}" for case in self.cases), note] if self.cases else []


def forecast(invocation: Invocation, seconds: Sequence[float]) -> RunForecast:
    """`seconds` is the time of one solve on each level."""
    problem, workers = invocation.problem, invocation.workers()
    repeats, budget = invocation.settings.repeats, invocation.settings.max_cost or math.inf
    costs = relative_costs(problem, {k: max(time, 1e-9) for k, time in enumerate(seconds)})
    cases = []
    for own in invocation.settings.method.forecasts(problem.dim, costs):
        ends = (own.low, own.high) if own.low == own.high else map(_rounded, (own.low, own.high))
        low, high = (repeats * min(end, budget) for end in ends)
        busy = min(workers or 1, own.wave * repeats)
        time = math.ceil(low / busy) * seconds[-1], math.ceil(high / busy) * seconds[-1]
        cases.append(Case(own.basis, (low, high), time, capped=budget < own.high))
    return RunForecast(workers, repeats, cases)


def _rounded(cost: float) -> float:
    """More than two digits would claim more than a forecast knows."""
    return float(f"{cost:.2g}")
