"""Serves a method's waves: finds what is known, solves the rest, and applies the limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, Indices, Mask
from ..definition.outputs import Layout, Solved
from ..definition.problem import splits
from ..estimators.interface import Method, Request
from ..store.digests import Keys, digests
from .failures import TRIAL_SOLVES, Failures
from .memory import MOST_NUMBERS, RECENT_POINTS, Remembered
from .retries import Retries
from .scales import FIRST_SOLVES, Scales
from .session import Session
from .tally import RunTally

if TYPE_CHECKING:
    from ..store.table import FailedSolve

_LONG_WAVE = 4096
"""A first wave that is longer begins with a short one, which shows how wide the outputs are."""


@dataclass
class _Lookup:
    """The points that one wave asks of one level, and what is known of them so far."""

    level: int
    u: Array
    columns: Array
    keys: Keys
    """The digests of `columns`. Both are empty if nothing is to be remembered or stored."""
    missing: Indices
    """The rows of which nothing is known yet. Of those with equal columns, only one is listed."""
    g: Array
    """NaN, except where a store holds g alone."""
    source: Indices | None = None
    """For each row, the one whose solve it shares, if any do."""
    outputs: list[tuple[Indices, Array]] = field(default_factory=list)
    messages: dict[int, str] = field(default_factory=dict)
    failed_before: dict[int, "FailedSolve"] = field(default_factory=dict)
    recalled: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    """The rows that the run remembered."""
    stored: list[Indices] = field(default_factory=list)
    """The rows that this wave added to the table."""
    solves: int = 0

    def found(self, places: Indices, values: Array) -> None:
        """The outputs for these places in `missing`."""
        if len(places):
            self.outputs.append((self.missing[places], values))
            self.missing = np.delete(self.missing, places)


class Evaluator:
    """Serves the waves of one run.

    If the method revisits points, one that comes again within the run is not solved again, store or
    no store.
    """

    def __init__(
        self, session: Session, method: Method, failures: Failures, scales: Scales, tally: RunTally
    ) -> None:
        self._session, self._failures, self._scales = session, failures, scales
        self._tally = tally
        self._splits = splits(session.problem)
        self._learns = method.learns_from_earlier_rows
        revisits = method.revisits_points or self._learns
        self._remember = [revisits or split.repeats_itself for split in self._splits]
        self._recent = [Remembered() for _ in self._splits]
        self._recent_failures: list[dict[complex, str]] = [{} for _ in self._splits]
        self._failing = Remembered()
        """The first points of the finest level with g ≤ 0, for the result's failure samples."""
        self._retries = [Retries() for _ in self._splits]
        self._opened = [split.output is not None for split in self._splits]
        self.cache_hits = [0] * len(self._splits)
        self.failing_by_limit = np.zeros(len(self._splits[-1].limits.named))
        """How many of the finest level's points each limit failed; NaN if that is not known."""

    def solve(self, requests: Sequence[Request], *, tolerant: bool = False) -> list[Array]:
        """The values for each request. With `tolerant`, a failed solve gives NaN."""
        level, u = requests[0]
        if size := self._part_size(level, len(u), tolerant):
            first = self.solve([(level, u[:size])], tolerant=tolerant)
            size = self._widest(level)
            *parts, last = np.split(u[len(first[0]) :], range(size, len(u) - len(first[0]), size))
            first += [self.solve([(level, part)], tolerant=tolerant)[0] for part in parts]
            rest, *others = self.solve([(level, last), *requests[1:]], tolerant=tolerant)
            return [np.concatenate([*first, rest]), *others]
        by_level: dict[int, list[Array]] = {}
        for level, u in requests:
            by_level.setdefault(level, []).append(u)
        lookups = [
            self._look_up(level, us[0] if len(us) == 1 else np.concatenate(us), tolerant)
            for level, us in by_level.items()
        ]
        for x in lookups:
            self._tally.found(x.level, len(x.u) - len(x.missing) - len(x.failed_before))
        self._solve_missing(lookups, tolerant)
        values = {lookup.level: self._finish(lookup, tolerant) for lookup in lookups}
        self._failures.require_successes()
        answers = []
        for level, u in requests:
            answers.append(values[level][: len(u)])
            values[level] = values[level][len(u) :]
        return answers

    def outputs(self, level: int, u: Array) -> Array:
        """(N, width) at points that were solved, with NaN where they are no longer known."""
        split, stored = self._splits[level], self._session.stored.get(level)
        keys = digests(split.columns(u))
        values = np.full((len(u), self._session.layouts[level].width), np.nan)
        finders = [self._recent[level].find, *([stored.table.find] if stored else [])]
        for find in finders + [self._failing.find] * (split is self._splits[-1]):
            rows, found = find(keys)
            if len(rows):
                values[rows] = found
        if stored and split.gives_g and values.size:
            rows = np.flatnonzero(np.isnan(values[:, 0]))
            values[rows, 0] = stored.g_alone(u[rows, : split.inputs.dims[level]], self._scales)
        return values

    def _part_size(self, level: int, count: int, tolerant: bool) -> int:
        """How many of a request's points to solve before the rest, or 0 for all at once."""
        opening, self._opened[level] = not self._opened[level], True
        # A model that cannot be solved is found out before a long wave is spent on it.
        if not tolerant and self._failures.needs_trial(count):
            return TRIAL_SOLVES
        if opening and count > _LONG_WAVE:
            return FIRST_SOLVES
        return self._widest(level) if count > self._widest(level) else 0

    def _widest(self, level: int) -> int:
        """The most points whose outputs are held at once."""
        return max(FIRST_SOLVES, 2 * MOST_NUMBERS // max(1, self._session.layouts[level].width))

    def _look_up(self, level: int, u: Array, tolerant: bool) -> _Lookup:
        stored, remember = self._session.stored.get(level), self._remember[level]
        columns = self._splits[level].columns(u) if remember or stored else u[:0]
        keys = digests(columns)
        lookup = _Lookup(level, u, columns, keys, np.arange(len(u)), np.full(len(u), np.nan))
        if remember:
            lookup.recalled, values = self._recent[level].find(keys)
            lookup.found(lookup.recalled, values)
            lookup.messages = _take(lookup, self._recent_failures[level])
            self._failures.notice(level, u, lookup.messages, tolerant)
        if stored:
            lookup.found(*stored.table.find(keys[lookup.missing]))
            if stored.has_g_alone:
                lookup.g[lookup.missing] = stored.g_alone(u[lookup.missing], self._scales)
                lookup.missing = lookup.missing[np.isnan(lookup.g[lookup.missing])]
        if remember:
            _merge_equal_rows(lookup)
        # A failed solve that would end the run is always tried again.
        if stored and (tolerant or not np.isnan(self._failures.stand_in)):
            lookup.failed_before = _take(lookup, stored.table.failed)
        return lookup

    def _solve_missing(self, lookups: list[_Lookup], tolerant: bool) -> None:
        doubtful = [(x, self._retries[x.level]) for x in lookups if x.failed_before]
        trials = [retries.trials(lookup.failed_before) for lookup, retries in doubtful]
        for (lookup, _), rows in zip(doubtful, trials, strict=True):
            lookup.missing = np.sort(np.append(lookup.missing, np.array(rows, dtype=np.intp)))
        self._solve(lookups, tolerant)
        for (lookup, retries), rows in zip(doubtful, trials, strict=True):
            before = lookup.failed_before
            for row in rows:
                retries.note(before.pop(row), lookup.messages.get(row))
            lasting = {row: x.message for row, x in before.items() if retries.is_lasting(x)}
            lookup.messages |= lasting
            self._failures.notice(lookup.level, lookup.u, lasting, tolerant)
            lookup.missing = np.array([row for row in before if row not in lasting], dtype=np.intp)
        self._solve([lookup for lookup, _ in doubtful], tolerant)

    def _solve(self, lookups: list[_Lookup], tolerant: bool) -> None:
        lookups = [lookup for lookup in lookups if len(lookup.missing)]
        requests = [
            (x.level, x.u if len(x.missing) == len(x.u) else x.u[x.missing]) for x in lookups
        ]

        def deliver(index: int, start: int, solved: Solved) -> None:
            lookup, batch = lookups[index], slice(start, start + len(solved.values))
            rows, u = lookup.missing[batch], requests[index][1][batch]
            self._session.agree(lookup.level, solved.layout)
            lookup.solves += len(rows)
            self._tally.arrived(lookup.level, solved)
            lookup.messages |= {int(rows[k]): message for k, message in solved.failures.items()}
            good = np.delete(np.arange(len(rows)), list(solved.failures))
            if len(good):
                lookup.outputs.append((rows[good], solved.values[good]))
            if lookup.level in self._session.stored:
                self._store(lookup, rows, good, solved)
            self._failures.notice(lookup.level, u, solved.failures, tolerant)

        if requests:
            self._session.executor.run(requests, deliver)

    def _store(self, lookup: _Lookup, rows: Indices, good: Indices, solved: Solved) -> None:
        level, stored = lookup.level, self._session.stored[lookup.level]
        table, layout, seconds = stored.table, solved.layout, solved.seconds / len(rows)
        for k, message in solved.failures.items():
            table.add_failed(lookup.columns[rows[k]], seconds, message)
        rows, values = rows[good], solved.values[good]
        # The solves that the scales will come from are always kept whole, for a rerun to find.
        if len(rows) > table.room(layout) and self._scales.are_set(level):
            margins = self._splits[level].margins(lookup.u[rows], layout.named(values))
            g = self._splits[level].limits.g(self._scales.applied(level, margins))
            whole = np.arange(len(rows)) < table.room(layout)
            needed: Mask = whole | ~(g > 0) | self._learns
            whole |= needed & (np.cumsum(needed) <= table.room(layout, reserve=True))
            stored.add_g_alone(lookup.u[rows[~whole]], g[~whole], self._scales)
            rows, values = rows[whole], values[whole]
        if len(rows):
            table.add(lookup.keys[rows], seconds, lookup.columns[rows], values, layout)
            lookup.stored.append(rows)

    def _finish(self, lookup: _Lookup, tolerant: bool) -> Array:
        level, g, layout = lookup.level, lookup.g, self._session.layouts[lookup.level]
        values, known = np.empty((len(g), layout.width)), np.zeros(len(g), dtype=bool)
        for rows, found in lookup.outputs:
            values[rows], known[rows] = found, True
        if self._remember[level]:
            self._keep_in_memory(lookup, values, known)
        if lookup.source is not None:
            values, known = values[lookup.source], known[lookup.source]
            shared = enumerate(lookup.source.tolist()) if lookup.messages else ()
            messages = {row: lookup.messages[k] for row, k in shared if k in lookup.messages}
            self._failures.notice(level, lookup.u, messages, tolerant)
        if level == len(self._splits) - 1 and (g <= 0).any():
            self.failing_by_limit += np.nan
        if known.any():
            chosen = slice(None) if known.all() else known
            g[chosen] = self._apply_limits(
                level, lookup.u[chosen], values[chosen], layout, tolerant
            )
        if lookup.stored:
            rows = np.concatenate(lookup.stored)
            row = rows[np.nan_to_num(np.abs(g[rows]), nan=np.inf).argmin()]
            table = self._session.stored[level].table
            table.offer_check_point(complex(lookup.keys[row]), abs(float(g[row])))
        self.cache_hits[level] += len(g) - lookup.solves
        return self._failures.count_wave(level, lookup.u, g, tolerant)

    def _keep_in_memory(self, lookup: _Lookup, values: Array, known: Mask) -> None:
        new = known.copy()
        new[lookup.recalled] = False
        self._recent[lookup.level].add(lookup.keys[new], values[new])
        failed = self._recent_failures[lookup.level]
        failed.update({complex(lookup.keys[row]): text for row, text in lookup.messages.items()})
        for key in list(islice(failed, max(0, len(failed) - RECENT_POINTS))):
            del failed[key]

    def _apply_limits(
        self, level: int, u: Array, values: Array, layout: Layout, tolerant: bool
    ) -> Array:
        split = self._splits[level]
        if split.gives_g:
            return values[:, 0]
        margins = split.margins(u, layout.named(values))
        self._scales.set_from(level, margins)
        each = np.array(split.limits.each(self._scales.applied(level, margins)))
        g = each.min(axis=0)
        gaps = np.flatnonzero(np.isnan(g)).tolist()
        self._failures.notice(
            level, u, {k: split.limits.why_nan(margins, k) for k in gaps}, tolerant
        )
        if split is self._splits[-1] and len(rows := np.flatnonzero(g <= 0)):
            self.failing_by_limit += (each[:, rows] <= 0).sum(axis=1)
            if len(rows := rows[: self._failing.room(values)]):
                self._failing.add(digests(split.columns(u[rows])), values[rows])
        return g


def _take(lookup: _Lookup, known: dict) -> dict:
    """By row, what `known` holds under the keys of missing rows. Those are missing no longer."""
    if not known:
        return {}
    pairs = zip(lookup.missing.tolist(), lookup.keys[lookup.missing].tolist(), strict=True)
    taken = {row: known[key] for row, key in pairs if key in known}
    lookup.missing = np.setdiff1d(lookup.missing, list(taken), assume_unique=True)
    return taken


def _merge_equal_rows(lookup: _Lookup) -> None:
    """Points that differ only in what the solver does not read share one solve."""
    keys = lookup.keys[lookup.missing]
    if len(set(keys.tolist())) < len(keys):
        _, first, copy_of = np.unique(keys, return_index=True, return_inverse=True)
        lookup.source = np.arange(len(lookup.u))
        lookup.source[lookup.missing] = lookup.missing[first[copy_of]]
        lookup.missing = lookup.missing[np.sort(first)]
