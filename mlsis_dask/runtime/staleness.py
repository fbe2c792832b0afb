"""Choosing the cached values that today's model would give again."""

import logging
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ..execution.solving import Executor, gather, solve
from ..store.cache import Cache, Shelf
from ..store.root import writing
from .failures import Failures

if TYPE_CHECKING:
    from ..definition.problem import Problem

logger = logging.getLogger("mlsis_dask")

TOLERANCE = 1e-8
"""Relative to the typical size of g: above rounding, and below any change that could matter."""
EDITIONS_TRIED = 3


def choose_shelves(
    cache: Cache,
    problem: "Problem",
    fingerprints: Mapping[int, str],
    executor: Executor,
    failures: Failures,
) -> list[str]:
    """Give each level the shelf whose witness it reproduces, or a new one. Returns warnings."""
    stored = {level: cache.editions(level, mark) for level, mark in fingerprints.items()}
    doubts: dict[int, str] = {}
    for age in range(EDITIONS_TRIED):
        trials = [
            (shelves[age], witness)
            for level, shelves in stored.items()
            if level not in cache.shelves and age < len(shelves)
            if (witness := shelves[age].witness) and witness.point.shape == (problem.dims[level],)
        ]
        requests = [(shelf.level, witness.point[None]) for shelf, witness in trials]
        for (shelf, witness), solved in zip(trials, gather(executor, requests, solve), strict=True):
            u = witness.point[None]
            if solved.failures:
                # A passing fault should not cost a whole cache.
                solved = gather(executor, [(shelf.level, u)], solve)[0]
                failures.notice(shelf.level, u, solved)
            with writing(cache.store.path):
                shelf.load()
            value, margin = float(solved.values[0]), TOLERANCE * shelf.scale
            if math.isclose(value, witness.value, rel_tol=TOLERANCE, abs_tol=margin):
                cache.shelves[shelf.level] = shelf
                doubts.pop(shelf.level, None)
            else:
                doubts.setdefault(shelf.level, _doubt(shelf.level, value, witness.value))
    for level, shelves in stored.items():
        edition = shelves[0].edition + 1 if shelves else 0
        cache.shelves.setdefault(level, Shelf(cache, level, fingerprints[level], edition))
    for doubt in doubts.values():
        logger.warning("%s", doubt)
    return list(doubts.values())


def _doubt(level: int, now: float, then: float) -> str:
    return (
        f"Level {level} gives {now:.10g} at a stored point where it gave {then:.10g}, though its "
        "code and inputs look the same: a file or program that it uses has changed, or it is not "
        "deterministic. Its stored values are kept, but not used."
    )
