"""The points that one wave asks of one level, and what is known of them so far."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, Indices, Mask
from ..store.digests import digests

if TYPE_CHECKING:
    from ..store.table import FailedSolve


class Lookup:
    """A *row* is the place of a point in `u`."""

    def __init__(self, level: int, u: Array, columns: Array, tolerant: bool) -> None:
        self.level, self.u, self.tolerant = level, u, tolerant
        self.columns, self.keys = columns, digests(columns)
        """Both are empty if nothing is to be remembered or stored."""
        self.missing = np.arange(len(u))
        """The rows that are to be solved."""
        self.g = np.full(len(u), np.nan)
        """NaN until the limits are applied, except where a store holds g alone."""
        self.outputs: list[tuple[Indices, Array]] = []
        self.messages: dict[int, str] = {}
        """Of the solves that failed."""
        self.failed_before: dict[int, FailedSolve] = {}
        """Those that failed in an earlier run, and may be tried again."""
        self.trials: list[int] = []
        """Those of them that are tried first, to see whether their faults last."""
        self.source: Indices | None = None
        """For each row, the one whose solve it shares, if any do."""
        self.was_known = np.zeros(len(u), dtype=bool)
        """The rows whose outputs the run or the store had."""
        self.stored: list[Indices] = []
        """The rows that this wave added to the table."""

    def found(self, rows: Indices, values: Array) -> None:
        self.outputs.append((rows, values))
        self.was_known[rows] = True
        self.missing = np.flatnonzero(~self.was_known)

    def take(self, known: dict[complex, Any]) -> dict[int, Any]:
        """By row, what `known` holds under the keys of missing rows, which then miss no longer."""
        if not known:
            return {}
        pairs = zip(self.missing.tolist(), self.keys[self.missing].tolist(), strict=True)
        taken = {row: known[key] for row, key in pairs if key in known}
        self.missing = np.setdiff1d(self.missing, list(taken), assume_unique=True)
        return taken

    def merge_equal_rows(self) -> None:
        """Points that differ only in what the solver does not read share one solve."""
        keys = self.keys[self.missing]
        if len(set(keys.tolist())) < len(keys):
            _, first, copy_of = np.unique(keys, return_index=True, return_inverse=True)
            self.source = np.arange(len(self.u))
            self.source[self.missing] = self.missing[first[copy_of]]
            self.missing = self.missing[np.sort(first)]

    def gathered(self, width: int) -> tuple[Array, Mask]:
        """The outputs (N, width), and which rows have any."""
        values, known = np.empty((len(self.u), width)), np.zeros(len(self.u), dtype=bool)
        for rows, found in self.outputs:
            values[rows], known[rows] = found, True
        return values, known
