"""The check of one stored point, which finds a change of the solver that no fingerprint shows."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

import numpy as np

from ..arrays import Array
from ..definition.outputs import Solved
from ..definition.problem import Problem, splits
from ..definition.split import SplitLevel
from ..execution.solving import BatchFunction, Executor, gather, solve, solve_columns
from ..store.cache import LevelCache
from ..store.table import StoredTable
from .failures import Failures
from .long_numbers import rows_with_long_numbers

TOLERANCE = 1e-8
"""Relative to an output's typical size: above rounding, and below any change that could matter."""
_ROUNDING = 1e-12
"""Relative to a vector's largest entry. An entry that should be 0 holds noise of that size."""
TRIED = 3
"""Each try costs a solve, and a model that is not deterministic leaves a table in every run."""
_CHANGED = "a file or program that it uses has changed, or it is not deterministic"
_CUT_OFF = (
    "an earlier release wrote a number of more than 20 characters there, which the program may "
    f"have cut off. Then the earlier results are wrong. Otherwise {_CHANGED}"
)


def choose_tables(
    candidates: Mapping[int, Iterator[StoredTable]],
    problem: Problem,
    executor: Executor,
    failures: Failures,
) -> tuple[dict[int, StoredTable], dict[int, str]]:
    """For each level, the first table whose checks the solver repeats, or else a warning."""
    chosen: dict[int, StoredTable] = {}
    warnings: dict[int, str] = {}
    for _ in range(TRIED):
        tried = {k: next(tables, None) for k, tables in candidates.items() if k not in chosen}
        trials = [
            (table, *check)
            for level, table in tried.items()
            if table is not None
            for check in _checks(table, splits(problem)[level])
        ]
        requests = [(table.level, columns[None]) for table, columns, *_ in trials]
        answers = _solve_twice(executor, requests, solve_columns)
        for (table, columns, then, cause), solved in zip(trials, answers, strict=True):
            if solved.failures:
                failures.notice_stored(table.level, columns, solved.failures[0])
            if difference := _difference(table, then, solved):
                warnings.setdefault(table.level, _mismatch(table.level, difference, cause))
                tried[table.level] = None
        chosen |= {level: table for level, table in tried.items() if table is not None}
    return chosen, {level: text for level, text in warnings.items() if level not in chosen}


def _checks(table: StoredTable, split: SplitLevel) -> list[tuple[Array, Array, str]]:
    """The inputs and outputs of rows to solve again, and what a difference there would mean."""
    if (point := table.check_point()) is None:
        return []
    checks = []
    if len(rows := rows_with_long_numbers(table, split)):
        checks = [(*row, _CUT_OFF) for row in zip(*table.read(rows), strict=True)]
    columns, outputs = point[0][0], point[1][0]
    if any(np.array_equal(columns, other) for other, *_ in checks):
        return checks
    return [*checks, (columns, outputs, _CHANGED)]


def choose_cache(
    candidates: Iterator[LevelCache], problem: Problem, executor: Executor, failures: Failures
) -> tuple[LevelCache | None, str]:
    """The same for one level's caches of format 1, which hold g at standard normal points."""
    warning = ""
    for cached in islice(candidates, TRIED):
        level, check = cached.level, cached.check
        if not check or check.point.shape != (problem.dims[level],):
            continue
        split, u, now = splits(problem)[level], check.point[None], math.nan
        [solved] = _solve_twice(executor, [(level, u)], solve)
        failures.notice(level, u, solved.failures)
        if not solved.failures:
            now = float(split.limits.g(split.margins(u, solved.layout.named(solved.values)))[0])
        if math.isclose(now, check.value, rel_tol=TOLERANCE, abs_tol=TOLERANCE * cached.scale):
            return cached, ""
        difference = f"{now:.10g} at a stored point where it gave {check.value:.10g}"
        warning = warning or _mismatch(level, difference)
    return None, warning


def _solve_twice(
    executor: Executor, requests: list[tuple[int, Array]], function: BatchFunction
) -> Iterable[Solved]:
    """A solve that fails is tried once more, so that a passing fault discards nothing."""
    for request, solved in zip(requests, gather(executor, requests, function), strict=True):
        yield gather(executor, [request], function)[0] if solved.failures else solved


def _difference(table: StoredTable, then: Array, solved: Solved) -> str:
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


def _mismatch(level: int, difference: str, cause: str = _CHANGED) -> str:
    return (
        f"Level {level} gives {difference}, though its code or version and its inputs look the "
        f"same: {cause}. Its stored values are kept, but not used."
    )
