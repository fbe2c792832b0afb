"""What one run hands to its result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..arrays import Array
from ..estimators.draws import Draws
from ..estimators.interface import Estimate
from ..results.progress import Progress

_MOST_NUMBERS = 4_000_000
"""Of the points that a result keeps in one set: 32 MB."""


@dataclass(frozen=True)
class UnsolvedExample:
    """One that stands for all of a run's failed solves."""

    where: str
    """Its level, its inputs and the solver's message, as a clause."""
    policy: str
    """`on_failure`, or empty if the estimate rests on none of them."""


@dataclass(frozen=True)
class RunRecord:
    """One run's estimate and what it spent. Sequences of numbers hold one per level."""

    estimate: Estimate
    steps: Sequence[Progress]
    evaluations: Sequence[int]
    cache_hits: Sequence[int]
    failed: Sequence[int]
    costs: Sequence[float]
    cost: float
    seconds: float
    failed_share: float = 0.0
    """The share of the estimate that rests on failed solves."""
    failed_solve: UnsolvedExample | None = None
    warnings: Sequence[str] = ()
    failures: Draws | None = None
    """Some of the draws that were solved and failed, with the solver's outputs."""
    failing_by_limit: Array | None = None
    """Where the estimate is a count of failures, how many of them failed each limit."""


def room_for_draws(dim: int, repeats: int) -> int:
    """How many one of `repeats` runs keeps. With 20,000 in all, a share is known to about 1%."""
    return max(math.ceil(min(20_000, _MOST_NUMBERS // dim) / repeats), 16)


def room_for_failures(dim: int, repeats: int = 1) -> int:
    """How many failure samples a result keeps, or one of its `repeats` runs.

    A run keeps four times its share, since one with a high estimate needs more of the room.
    """
    room = min(2000, _MOST_NUMBERS // dim)
    return min(room, math.ceil(4 * room / repeats))


def learned_errors(runs: Sequence[RunRecord]) -> dict[str, int] | None:
    counts = [run.estimate.learned_errors for run in runs if run.estimate.learned_errors]
    wrong, checks = sum(k for k, _ in counts), sum(n for _, n in counts)
    return {"wrong": wrong, "checks": checks} if checks else None
