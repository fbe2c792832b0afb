"""What a store holds of one level, as a run uses it."""

import threading
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, Indices
from ..definition.outputs import Solved
from ..definition.split import SplitLevel
from ..store.cache import LevelCache
from ..store.digests import digests
from ..store.root import writing
from ..store.table import StoredTable
from ..store.writer import Writer
from ..usercode.fingerprint import fingerprint
from .lookup import Lookup
from .scales import Scales

EARLIER_ROWS, EARLIER_NUMBERS = 20_000, 2**23
"""The most that a method gets to learn from. Its own work must stay small beside one solve."""


@dataclass
class StoredLevel:
    writer: Writer
    split: SplitLevel
    table: StoredTable
    question: str
    """The fingerprint of the laws and limits, which with the solver's decide g at a point."""
    format_1: LevelCache | None = None
    beginning: int = 0
    """How many of the table's rows the method may learn from."""
    began_with_failed_solves: bool = False
    _reduced: dict[str, LevelCache] = field(default_factory=dict)
    _earlier: tuple[Array, Array] | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def look_up_g(self, lookup: Lookup, scales: Scales) -> None:
        """Serve those of the missing rows of which only g is stored."""
        if self.format_1 or not self.table.room(self.table.layout):
            lookup.g[lookup.missing] = self.g_alone(lookup.u[lookup.missing], scales)
            lookup.missing = lookup.missing[np.isnan(lookup.g[lookup.missing])]

    def add(
        self, lookup: Lookup, rows: Indices, solved: Solved, scales: Scales, *, learns: bool
    ) -> None:
        """A full table takes only the rows that fail or that a method `learns` from."""
        table, split, layout = self.table, self.split, solved.layout
        seconds = solved.seconds / len(rows)
        for k, message in solved.failures.items():
            table.add_failed(lookup.columns[rows[k]], seconds, message)
        good = np.delete(np.arange(len(rows)), list(solved.failures))
        rows, values = rows[good], solved.values[good]
        # The solves that the scales will come from are always kept whole, for a rerun to find.
        if len(rows) > table.room(layout) and scales.are_set(split.index):
            u = lookup.u[rows]
            g = split.limits.g(scales.applied(split.index, split.margins(u, layout.named(values))))
            whole = np.arange(len(rows)) < table.room(layout)
            needed = whole | ~(g > 0) | learns
            whole |= needed & (np.cumsum(needed) <= table.room(layout, reserve=True))
            self._reduced_rows(scales).add(u[~whole], g[~whole])
            rows, values = rows[whole], values[whole]
        if len(rows):
            table.add(lookup.keys[rows], seconds, lookup.columns[rows], values, layout)
            lookup.stored.append(rows)

    def offer_check_point(self, lookup: Lookup) -> None:
        """Of the rows that a wave added, the nearest to the limit state."""
        rows = np.concatenate(lookup.stored)
        row = rows[np.nan_to_num(np.abs(lookup.g[rows]), nan=np.inf).argmin()]
        self.table.offer_check_point(complex(lookup.keys[row]), abs(float(lookup.g[row])))

    def g_alone(self, u: Array, scales: Scales) -> Array:
        """g (N,) where it is stored without outputs, by format 1 or beyond the table's size."""
        caches = [self.format_1] if self.format_1 else []
        if not self.table.room(self.table.layout) and scales.are_set(self.split.index):
            caches.append(self._reduced_rows(scales))
        g, keys = np.full(len(u), np.nan), digests(u)
        for cached in caches:
            g = np.where(np.isnan(g), cached.look_up(keys), g)
        return g

    def _reduced_rows(self, scales: Scales) -> LevelCache:
        level = self.split.index
        name = fingerprint([self.table.name, self.question, scales.identity(level)])
        with self._lock, writing(self.writer.store.path):
            if name not in self._reduced:
                cached = LevelCache(self.writer, level, name, 0)
                cached.load()
                self._reduced[name] = cached
            return self._reduced[name]

    def earlier(self) -> tuple[Array, Array]:
        """The inputs and outputs of the rows that the method may learn from."""
        with self._lock, writing(self.writer.store.path):
            if self._earlier is None:
                self._earlier = self._read_earlier()
            return self._earlier

    def _read_earlier(self) -> tuple[Array, Array]:
        rows, halves = self.table.intact(self.beginning)
        if not len(rows):
            return np.empty((0, 0)), np.empty((0, 0))
        split, layout = self.split, self.table.layout
        numbers = split.inputs.dims[split.index] + split.column_layout.width + layout.width
        most = max(2, min(EARLIER_ROWS, EARLIER_NUMBERS // numbers))
        if len(rows) > most:
            # Half are the newest rows. Digests are as good as random, and pick the other half.
            older = len(rows) - most // 2
            kept = np.r_[np.sort(np.argsort(halves[:older])[: most // 2]), older : len(rows)]
            rows, halves = rows[kept], halves[kept]
        # Rows were stored as they arrived, and no result may depend on the workers.
        order = np.argsort(halves, kind="stable")
        columns, values = self.table.read(rows)
        return columns[order], values[order]
