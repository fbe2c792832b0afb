"""Choosing the cached values that today's model would give again."""

import logging
import math
from collections.abc import Mapping

from ..definition.problem import Problem
from ..execution.solving import Executor, gather, solve
from ..store.cache import Cache, LevelCache
from ..store.root import writing
from .failures import Failures

logger = logging.getLogger("mlsis_dask")

TOLERANCE = 1e-8
"""Relative to the typical size of g: above rounding, and below any change that could matter."""
CACHES_TRIED = 3
"""Each try costs a solve, and a model that is not deterministic leaves a cache in every run."""


def choose_caches(
    cache: Cache,
    problem: Problem,
    fingerprints: Mapping[int, str],
    executor: Executor,
    failures: Failures,
) -> list[str]:
    """Give each level the cache whose check point it reproduces, or a new one. Returns warnings."""
    stored = {level: cache.stored(level, digest) for level, digest in fingerprints.items()}
    warnings: dict[int, str] = {}
    for age in range(CACHES_TRIED):
        trials = [
            (found[age], check)
            for level, found in stored.items()
            if level not in cache.levels and age < len(found)
            if (check := found[age].check) and check.point.shape == (problem.dims[level],)
        ]
        requests = [(cached.level, check.point[None]) for cached, check in trials]
        for (cached, check), solved in zip(trials, gather(executor, requests, solve), strict=True):
            u = check.point[None]
            if solved.failures:
                # Try once more, so that a passing fault does not discard a whole cache.
                solved = gather(executor, [(cached.level, u)], solve)[0]
                failures.notice(cached.level, u, solved)
            with writing(cache.store.path):
                cached.load()
            value, margin = float(solved.values[0]), TOLERANCE * cached.scale
            if math.isclose(value, check.value, rel_tol=TOLERANCE, abs_tol=margin):
                cache.levels[cached.level] = cached
                warnings.pop(cached.level, None)
            else:
                warnings.setdefault(cached.level, _mismatch(cached.level, value, check.value))
    for level, found in stored.items():
        number = found[0].number + 1 if found else 0
        cache.levels.setdefault(level, LevelCache(cache, level, fingerprints[level], number))
    for warning in warnings.values():
        logger.warning("%s", warning)
    return list(warnings.values())


def _mismatch(level: int, now: float, then: float) -> str:
    return (
        f"Level {level} gives {now:.10g} at a stored point where it gave {then:.10g}, though its "
        "code and inputs look the same: a file or program that it uses has changed, or it is not "
        "deterministic. Its stored values are kept, but not used."
    )
