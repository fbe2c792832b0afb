"""The one stream of records that feeds the terminal, the dashboard and a result's steps."""

from dataclasses import dataclass

from ..estimators.interface import Step


@dataclass(frozen=True)
class Progress:
    """A step, with the totals of its run at that moment. Tuples hold one count per level."""

    run: int
    """Which of the independent repeats this is, from 0."""
    index: int
    step: Step
    cost: float
    evaluations: tuple[int, ...]
    """Values that the method asked for."""
    cache_hits: tuple[int, ...]
    """Those of them that the cache served."""
    failed: tuple[int, ...]
    """Those of them whose solve failed."""
    seconds: float
