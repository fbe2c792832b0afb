"""What the displays are told: a record for each step, and the outlook between steps."""

from dataclasses import dataclass

from ..estimators.interface import Step


@dataclass(frozen=True)
class Progress:
    """A step, with the totals of its run at that moment. Tuples hold one count per level."""

    run: int
    """Which of the independent repeats this is, from 0."""
    index: int
    """The step's number in its run, from 0."""
    step: Step
    """What happened in the step."""
    cost: float
    """What the run has spent, in solves of the finest level."""
    evaluations: tuple[int, ...]
    """Values that the method asked for."""
    cache_hits: tuple[int, ...]
    """Those of them that the cache served."""
    failed: tuple[int, ...]
    """Those of them whose solve failed."""
    seconds: float
    """The time since the run began."""


@dataclass(frozen=True)
class Outlook:
    """How far all the runs of an estimate are at this moment, and what is still to come."""

    solves: tuple[int, ...]
    """The new solves that have arrived on each level, failed ones included."""
    cache_hits: tuple[int, ...]
    failed: tuple[int, ...]
    cost: float
    """Of those solves and cache hits."""
    expected_cost: float
    """At the end of all the runs."""
    is_forecast: bool
    """If not, `expected_cost` and `seconds_left` count only the solves asked for so far."""
    seconds_left: float
    """The solver's time until `expected_cost` is reached; NaN without a timed solve or a worker."""
