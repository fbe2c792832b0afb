"""The relative cost of each level, measured where the user did not state it.

Methods decide by these costs, and timings are noisy. So that one seed still gives one estimate,
measured ratios are rounded to a power of two, and a problem is measured only once.
"""

import math
from collections.abc import Mapping, MutableMapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Array
from ..definition.outputs import Solved
from ..definition.problem import Problem
from ..execution.solving import Executor, gather, solve
from .failures import Failures

QUICK_SECONDS = 1e-3
"""Where no level takes this long, overhead and noise would decide the ratios."""
FLOOR_SECONDS = 1e-4
"""Handling a solve takes about this long, so no level counts as cheaper."""
_BATCH, _TRIALS, _TRIAL_SECONDS = 16, 3, 0.02
"""Batches of 20 ms outlast the clock's noise, and these limits keep timing to 50 solves."""

_measured: MutableMapping[Problem, dict[int, float]] = WeakKeyDictionary()


def levels_to_time(problem: Problem) -> list[int]:
    """The levels without a cost, and the finest one with a cost to compare them with."""
    unstated = [k for k, level in enumerate(problem.levels) if level.cost is None]
    stated = [k for k, level in enumerate(problem.levels) if level.cost is not None]
    return sorted(unstated + stated[-1:]) if unstated and len(problem.levels) > 1 else []


def measure(
    problem: Problem, levels: Sequence[int], executor: Executor, failures: Failures
) -> dict[int, float]:
    """Seconds per solve on `levels`, at points drawn apart from any run's random stream."""
    known = _measured.setdefault(problem, {})
    requests = [
        (k, np.random.default_rng(k).standard_normal((2 + _BATCH * _TRIALS, problem.dims[k])))
        for k in levels
        if k not in known
    ]
    for (level, u), solved in zip(requests, gather(executor, requests, _time), strict=True):
        failures.notice(level, u, solved.failures)
        known[level] = solved.seconds
    return {level: known[level] for level in levels}


def _time(problem: Problem, level: int, u: Array) -> Solved:
    """The least seconds per point over a few batches, after one solve to warm up."""
    failures: dict[int, str] = {}
    timings: list[tuple[bool, float]] = []
    start, size = 0, 1
    for trial in range(2 + _TRIALS):
        solved = solve(problem, level, u[start : start + size])
        failures |= {start + row: message for row, message in solved.failures.items()}
        start += size
        if trial:
            # A solve that failed may have ended early, so its time counts only as a last resort.
            timings.append((bool(solved.failures), max(solved.seconds / size, 1e-9)))
            if min(timings)[1] > 1:
                break
            size = min(math.ceil(_TRIAL_SECONDS / min(timings)[1]), _BATCH)
    return Solved(np.empty((len(u), 0)), failures, min(timings)[1])


def relative_costs(problem: Problem, seconds: Mapping[int, float]) -> list[float]:
    """Costs with the finest at 1. NaN where a level has no stated cost, timing or size."""
    stated = [level.cost for level in problem.levels]
    finest = len(stated) - 1
    anchor = max((k for k, cost in enumerate(stated) if cost), default=finest)

    def ratio(level: int) -> float:
        if not seconds:
            # Only the check of the mesh will solve here, and timing would cost as much as it does.
            # No solver's work grows more slowly than 1 / size, so this errs on the dear side.
            own, other = (problem.levels[k].size or math.nan for k in (level, anchor))
            return other / own
        if max(seconds.values()) < QUICK_SECONDS:
            return 2.0 ** (level - anchor)
        timed = max(seconds[level], FLOOR_SECONDS) / max(seconds[anchor], FLOOR_SECONDS)
        return 2.0 ** round(math.log2(timed))

    costs = [cost or (stated[anchor] or 1.0) * ratio(k) for k, cost in enumerate(stated)]
    return [cost / costs[-1] for cost in costs[:-1]] + [1.0]
