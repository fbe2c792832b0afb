"""Serves a method's waves: looks in the cache, solves the rest, and keeps what returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, Indices
from ..estimators.interface import Request
from ..execution.solving import Executor, Solved
from ..store.digests import Keys, digests
from .failures import TRIAL_SOLVES, Failures

if TYPE_CHECKING:
    from ..store.cache import LevelCache

RECENT_POINTS = 2**17
"""How many of its latest points a run remembers on each level."""


@dataclass
class _Lookup:
    """The points that one wave asks of one level."""

    level: int
    u: Array
    keys: Keys
    rows: Indices
    """The rows of `u` that the run has not met lately, each point once."""
    values: Array
    """Their values, NaN until known."""
    names: list[complex]
    missing: Indices
    """Which of `rows` must be solved."""

    def unsolved(self) -> Array:
        return self.u if len(self.missing) == len(self.u) else self.u[self.rows[self.missing]]


class Evaluator:
    """Serves the waves of one run.

    With `remember`, a point that comes again within the run is not solved again, store or no store.
    """

    def __init__(
        self,
        executor: Executor,
        caches: Mapping[int, "LevelCache"],
        failures: Failures,
        *,
        remember: bool,
    ) -> None:
        self._executor = executor
        self._caches = caches
        self._failures = failures
        self._remember = remember
        self._recent: list[dict[complex, float]] = [{} for _ in failures.counts]
        self.cache_hits = [0] * len(failures.counts)

    def solve(self, requests: Sequence[Request], *, tolerant: bool = False) -> list[Array]:
        """The values for each request. With `tolerant`, a failed solve gives NaN."""
        level, u = requests[0]
        if not tolerant and self._failures.needs_trial(len(u)):
            # A model that cannot be solved is found out before a long wave is spent on it.
            (trial,) = self.solve([(level, u[:TRIAL_SOLVES])])
            rest, *others = self.solve([(level, u[TRIAL_SOLVES:]), *requests[1:]])
            return [np.concatenate([trial, rest]), *others]
        parts: dict[int, list[Array]] = {}
        for level, u in requests:
            parts.setdefault(level, []).append(u)
        lookups = [
            self._look_up(level, us[0] if len(us) == 1 else np.concatenate(us))
            for level, us in parts.items()
        ]
        self._solve_missing([lookup for lookup in lookups if len(lookup.missing)], tolerant)
        values = {lookup.level: self._finish(lookup, tolerant) for lookup in lookups}
        self._failures.require_successes()
        answers = []
        for level, u in requests:
            answers.append(values[level][: len(u)])
            values[level] = values[level][len(u) :]
        return answers

    def _look_up(self, level: int, u: Array) -> _Lookup:
        cache = self._caches.get(level)
        keys = digests(u if self._remember or cache else u[:0])
        names, rows = [], np.arange(len(u))
        if self._remember:
            names = keys.tolist()
            new = dict(zip(names, count()))
            for name in new.keys() & self._recent[level].keys():
                del new[name]
            if len(new) < len(u):
                rows = np.fromiter(new.values(), np.intp, len(new))
        values = cache.look_up(keys[rows]) if cache else np.full(len(rows), np.nan)
        return _Lookup(level, u, keys, rows, values, names, np.flatnonzero(np.isnan(values)))

    def _solve_missing(self, lookups: list[_Lookup], tolerant: bool) -> None:
        requests = [(lookup.level, lookup.unsolved()) for lookup in lookups]

        def deliver(index: int, start: int, solved: Solved) -> None:
            lookup, batch = lookups[index], slice(start, start + len(solved.values))
            places, u = lookup.missing[batch], requests[index][1][batch]
            lookup.values[places] = solved.values
            if cache := self._caches.get(lookup.level):
                cache.add(lookup.keys[lookup.rows[places]], u, solved.values)
            self._failures.notice(lookup.level, u, solved, tolerant)

        if requests:
            self._executor.run(requests, deliver)

    def _finish(self, lookup: _Lookup, tolerant: bool) -> Array:
        values, recent = lookup.values, self._recent[lookup.level]
        if self._remember and len(values) == len(lookup.u):
            recent.update(zip(lookup.names, values.tolist(), strict=True))
        elif self._remember:
            recent.update(zip(lookup.keys[lookup.rows].tolist(), values.tolist(), strict=True))
            values = np.fromiter(map(recent.__getitem__, lookup.names), float, len(lookup.u))
        if len(recent) > 2 * RECENT_POINTS:
            self._recent[lookup.level] = dict(
                islice(recent.items(), len(recent) - RECENT_POINTS, None)
            )
        self.cache_hits[lookup.level] += len(lookup.u) - len(lookup.missing)
        return self._failures.count_wave(lookup.level, lookup.u, values, tolerant)
