"""Serves a method's waves. `Evaluator._wave` is the way of one, in four steps:

1. Look each point up: in the run's memory, and then in the store.
2. Solve the missing ones. Each batch goes to the store as it arrives.
3. Try again those that failed in an earlier run, unless their fault proves to last.
4. Turn the outputs into g by the limits, and apply the policy for failed solves.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..definition.outputs import Solved
from ..definition.problem import splits
from ..estimators.interface import Method, Request
from ..store.digests import digests
from .failures import TRIAL_SOLVES, Failures
from .lookup import Lookup
from .memory import MOST_NUMBERS, KnownOutputs
from .retries import Retries
from .scales import FIRST_SOLVES, Scales
from .session import Session
from .tally import RunTally

_LONG_WAVE = 4096
"""A first wave that is longer begins with a short one, which shows how wide the outputs are."""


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
        tables = {level: stored.table for level, stored in session.stored.items()}
        self._known = [KnownOutputs(tables.get(split.index)) for split in self._splits]
        self._retries = [Retries() for _ in self._splits]
        self._opened = [split.output is not None for split in self._splits]
        """Whether a level has had a wave, or is known to give just one number."""
        self.failing_by_limit = np.zeros(len(self._splits[-1].limits.named))
        """How many of the finest level's points each limit failed; NaN if that is not known."""

    def solve(self, requests: Sequence[Request], *, tolerant: bool = False) -> list[Array]:
        """The values for each request. With `tolerant`, a failed solve gives NaN."""
        (level, u), parts = requests[0], []
        while size := self._part_size(level, len(u), tolerant):
            parts += self._wave([(level, u[:size])], tolerant)
            u = u[size:]
        last, *others = self._wave([(level, u), *requests[1:]], tolerant)
        return [np.concatenate([*parts, last]), *others]

    @property
    def cache_hits(self) -> list[int]:
        return (self._failures.evaluations - self._tally.solves).tolist()

    def outputs(self, level: int, u: Array) -> Array:
        """(N, width) at points that were solved, with NaN where they are no longer known."""
        split, stored = self._splits[level], self._session.stored.get(level)
        values = np.full((len(u), self._session.layouts[level].width), np.nan)
        for rows, found in self._known[level].find(digests(split.columns(u))):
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
        # The outputs of a wave are held all at once.
        most = max(FIRST_SOLVES, 2 * MOST_NUMBERS // max(1, self._session.layouts[level].width))
        return most if count > most else 0

    def _wave(self, requests: Sequence[Request], tolerant: bool) -> list[Array]:
        by_level: dict[int, list[Array]] = {}
        for level, u in requests:
            by_level.setdefault(level, []).append(u)
        lookups = [
            self._look_up(level, us[0] if len(us) == 1 else np.concatenate(us), tolerant)
            for level, us in by_level.items()
        ]
        self._solve(lookups)
        self._solve([lookup for lookup in lookups if self._needs_retries(lookup)])
        values = {lookup.level: self._finish(lookup) for lookup in lookups}
        self._failures.require_successes()
        answers = []
        for level, u in requests:
            answers.append(values[level][: len(u)])
            values[level] = values[level][len(u) :]
        return answers

    def _look_up(self, level: int, u: Array, tolerant: bool) -> Lookup:
        stored, remember = self._session.stored.get(level), self._remember[level]
        columns = self._splits[level].columns(u) if remember or stored else u[:0]
        lookup = Lookup(level, u, columns, tolerant)
        for rows, values in self._known[level].find(lookup.keys):
            lookup.found(rows, values)
        self._note_failed(lookup, lookup.take(self._known[level].failed))
        if stored:
            stored.look_up_g(lookup, self._scales)
        if remember:
            lookup.merge_equal_rows()
        self._tally.found(level, len(u) - len(lookup.missing))
        # A failed solve that would end the run is always tried again.
        if stored and (tolerant or not np.isnan(self._failures.stand_in)):
            lookup.failed_before = lookup.take(stored.table.failed)
            lookup.trials = self._retries[level].trials(lookup.failed_before)
            lookup.missing = np.sort(np.append(lookup.missing, np.array(lookup.trials, np.intp)))
        return lookup

    def _solve(self, lookups: list[Lookup]) -> None:
        lookups = [lookup for lookup in lookups if len(lookup.missing)]

        def deliver(index: int, start: int, solved: Solved) -> None:
            lookup = lookups[index]
            rows = lookup.missing[start : start + len(solved.values)]
            self._session.agree(lookup.level, solved.layout)
            self._tally.arrived(lookup.level, solved)
            if len(good := np.delete(np.arange(len(rows)), list(solved.failures))):
                lookup.outputs.append((rows[good], solved.values[good]))
            if stored := self._session.stored.get(lookup.level):
                stored.add(lookup, rows, solved, self._scales, learns=self._learns)
            self._note_failed(lookup, {int(rows[k]): text for k, text in solved.failures.items()})

        wanted = [(x.level, x.u if len(x.missing) == len(x.u) else x.u[x.missing]) for x in lookups]
        if wanted:
            self._session.executor.run(wanted, deliver)

    def _needs_retries(self, lookup: Lookup) -> bool:
        """Judge the trials. The earlier failures whose fault did not last are missing again."""
        retries, before = self._retries[lookup.level], lookup.failed_before
        for row in lookup.trials:
            retries.note(before.pop(row), lookup.messages.get(row))
        lasting = {row: x.message for row, x in before.items() if retries.is_lasting(x)}
        self._note_failed(lookup, lasting)
        lookup.missing = np.array([row for row in before if row not in lasting], dtype=np.intp)
        return len(lookup.missing) > 0

    def _note_failed(self, lookup: Lookup, messages: dict[int, str]) -> None:
        lookup.messages |= messages
        self._failures.notice(lookup.level, lookup.u, messages, lookup.tolerant)

    def _finish(self, lookup: Lookup) -> Array:
        level, g = lookup.level, lookup.g
        values, known = lookup.gathered(self._session.layouts[level].width)
        if self._remember[level]:
            new = known & ~lookup.was_known
            self._known[level].add(lookup.keys[new], values[new])
            self._known[level].add_failed(lookup.keys, lookup.messages)
        if lookup.source is not None:
            values, known, failed = values[lookup.source], known[lookup.source], lookup.messages
            shared = enumerate(lookup.source.tolist()) if failed else ()
            self._note_failed(lookup, {row: failed[k] for row, k in shared if k in failed})
        # Where g was stored alone, nothing tells which limit it was that failed.
        if level == len(self._splits) - 1 and (g <= 0).any():
            self.failing_by_limit += np.nan
        if known.any():
            rows = slice(None) if known.all() else known
            g[rows] = self._apply_limits(level, lookup.u[rows], values[rows], lookup.tolerant)
        if lookup.stored:
            self._session.stored[level].offer_check_point(lookup)
        return self._failures.count_wave(level, lookup.u, g, lookup.tolerant)

    def _apply_limits(self, level: int, u: Array, values: Array, tolerant: bool) -> Array:
        split = self._splits[level]
        if split.gives_g:
            return values[:, 0]
        margins = split.margins(u, self._session.layouts[level].named(values))
        self._scales.set_from(level, margins)
        each = np.array(split.limits.each(self._scales.applied(level, margins)))
        g = each.min(axis=0)
        gaps = {k: split.limits.why_nan(margins, k) for k in np.flatnonzero(np.isnan(g)).tolist()}
        self._failures.notice(level, u, gaps, tolerant)
        if split is self._splits[-1] and len(rows := np.flatnonzero(g <= 0)):
            self.failing_by_limit += (each[:, rows] <= 0).sum(axis=1)
            if len(rows := rows[: self._known[level].room_to_keep(values)]):
                self._known[level].keep(digests(split.columns(u[rows])), values[rows])
        return g
