"""The check of one stored point, which finds a change of the solver that no fingerprint shows."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..arrays import Array
from ..definition.outputs import Solved
from ..definition.problem import Problem, splits
from ..execution.solving import BatchFunction, Executor, gather, solve, solve_columns
from ..store.cache import LevelCache
from ..store.table import Table
from .failures import Failures

TOLERANCE = 1e-8
"""Relative to an output's typical size: above rounding, and below any change that could matter."""
_ROUNDING = 1e-12
"""Relative to a vector's largest entry. An entry that should be 0 holds noise of that size."""
TRIED = 3
"""Each try costs a solve, and a model that is not deterministic leaves a table in every run."""


def choose_tables(
    candidates: Mapping[int, Iterator[Table]], executor: Executor, failures: Failures
) -> tuple[dict[int, Table], dict[int, str]]:
    """For each level, the first table whose check point the solver repeats, or else a warning."""
    chosen: dict[int, Table] = {}
    warnings: dict[int, str] = {}
    for _ in range(TRIED):
        trials = []
        for level, tables in candidates.items():
            if level in chosen or (table := next(tables, None)) is None:
                continue
            if check := table.check_point():
                trials.append((table, *check))
            else:
                chosen[level] = table
        requests = [(table.level, columns) for table, columns, _ in trials]
        answers = _solve_twice(executor, requests, solve_columns)
        for (table, columns, then), solved in zip(trials, answers, strict=True):
            if solved.failures:
                failures.notice_stored(table.level, columns[0], solved.failures[0])
            if difference := _difference(table, then[0], solved):
                warnings.setdefault(table.level, _mismatch(table.level, difference))
            else:
                chosen[table.level] = table
    return chosen, {level: text for level, text in warnings.items() if level not in chosen}


def choose_caches(
    candidates: Mapping[int, Iterator[LevelCache]],
    problem: Problem,
    executor: Executor,
    failures: Failures,
) -> tuple[dict[int, LevelCache], dict[int, str]]:
    """The same for the caches of format 1, which hold g at standard normal points."""
    chosen: dict[int, LevelCache] = {}
    warnings: dict[int, str] = {}
    for _ in range(TRIED):
        trials = [
            (cached, check)
            for level, caches in candidates.items()
            if level not in chosen and (cached := next(caches, None))
            if (check := cached.check) and check.point.shape == (problem.dims[level],)
        ]
        requests = [(cached.level, check.point[None]) for cached, check in trials]
        answers = _solve_twice(executor, requests, solve)
        for (cached, check), solved in zip(trials, answers, strict=True):
            level, u, now = cached.level, check.point[None], math.nan
            failures.notice(level, u, solved.failures)
            if not solved.failures:
                split = splits(problem)[level]
                now = float(split.limits.g(split.margins(u, solved.layout.named(solved.values)))[0])
            if math.isclose(now, check.value, rel_tol=TOLERANCE, abs_tol=TOLERANCE * cached.scale):
                chosen[level] = cached
            else:
                difference = f"{now:.10g} at a stored point where it gave {check.value:.10g}"
                warnings.setdefault(level, _mismatch(level, difference))
    return chosen, {level: text for level, text in warnings.items() if level not in chosen}


def _solve_twice(
    executor: Executor, requests: list[tuple[int, Array]], function: BatchFunction
) -> Iterable[Solved]:
    """A solve that fails is tried once more, so that a passing fault discards nothing."""
    for request, solved in zip(requests, gather(executor, requests, function), strict=True):
        yield gather(executor, [request], function)[0] if solved.failures else solved


def _difference(table: Table, then: Array, solved: Solved) -> str:
    if solved.failures:
        return "no value at a stored point where it gave one"
    if solved.layout != table.layout:
        return f"the outputs {solved.layout} where it gave {table.layout}"
    sizes = table.layout.vectors(np.array([table.typical_outputs(), then, solved.values[0]]))
    for name, (typical, old, new) in sizes.items():
        margin = TOLERANCE * typical + _ROUNDING * typical.max()
        for k in np.flatnonzero(~np.isclose(new, old, rtol=TOLERANCE, atol=margin)):
            entry = f"{name}[{k}]" if len(old) > 1 else name
            return f"{entry} = {new[k]:.10g} at a stored point where it gave {old[k]:.10g}"
    return ""


def _mismatch(level: int, difference: str) -> str:
    return (
        f"Level {level} gives {difference}, though its code or version and its inputs look the "
        "same: a file or program that it uses has changed, or it is not deterministic. Its stored "
        "values are kept, but not used."
    )
