"""The one place where a solve is looked up: in the run's bounded memory, and then in the store."""

from collections.abc import Iterator, Mapping
from itertools import count, islice, repeat
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, Indices
from ..store.digests import Keys

if TYPE_CHECKING:
    from ..store.table import StoredTable

RECENT_POINTS = 2**17
"""How many of its latest points a run remembers on each level."""
MOST_NUMBERS = 2**23
"""Fewer points are remembered where their outputs would pass this: 64 MB."""


class KnownOutputs:
    """What is known of one level's solves, by the digest of their inputs."""

    def __init__(self, table: "StoredTable | None") -> None:
        self._recent, self._kept = _Remembered(), _Remembered()
        self._sources: list[_Remembered | StoredTable] = [self._recent, self._kept]
        if table is not None:
            self._sources.append(table)
        self.failed: dict[complex, str] = {}
        """The message of each solve that failed in this run."""

    def find(self, keys: Keys) -> Iterator[tuple[Indices, Array]]:
        """In parts: which of the keys are known, and their outputs."""
        missing = np.arange(len(keys))
        for source in self._sources:
            found, values = source.find(keys[missing])
            if len(found):
                yield missing[found], values
                missing = np.delete(missing, found)

    def add(self, keys: Keys, values: Array) -> None:
        """Remember these for as long as they are among the latest."""
        self._recent.add(keys, values)

    def keep(self, keys: Keys, values: Array) -> None:
        """Remember these to the end of the run, as its failure samples need."""
        self._kept.add(keys, values)

    def room_to_keep(self, values: Array) -> int:
        return self._kept.room(values)

    def add_failed(self, keys: Keys, messages: Mapping[int, str]) -> None:
        """`messages` are by the place in `keys`."""
        self.failed |= {complex(keys[row]): text for row, text in messages.items()}
        for key in list(islice(self.failed, max(0, len(self.failed) - RECENT_POINTS))):
            del self.failed[key]


class _Remembered:
    """Outputs by the digest of their inputs."""

    def __init__(self) -> None:
        self._places: dict[complex, int] = {}
        self._values = np.empty((0, 0))
        self._used = 0

    def find(self, keys: Keys) -> tuple[Indices, Array]:
        """Which of the keys are here, and their outputs."""
        if not self._places:
            return np.empty(0, np.intp), self._values[:0]
        places = np.fromiter(map(self._places.get, keys.tolist(), repeat(-1)), np.intp, len(keys))
        found = np.flatnonzero(places >= 0)
        return found, self._values[places[found]]

    def add(self, keys: Keys, values: Array) -> None:
        """The oldest points make room."""
        most = _capacity(values)
        if self._used > 2 * most:
            kept = dict(islice(self._places.items(), max(0, len(self._places) - most), None))
            self._values, self._used = self._values[list(kept.values())], len(kept)
            self._places = dict(zip(kept, count()))
        end = self._used + len(values)
        if end > len(self._values):
            larger = np.empty((max(end, min(2 * end, 2 * most)), values.shape[1]))
            if self._used:
                larger[: self._used] = self._values[: self._used]
            self._values = larger
        if len(values):
            self._values[self._used : end] = values
        self._places.update(zip(keys.tolist(), count(self._used)))
        self._used = end

    def room(self, values: Array) -> int:
        """How many more rows like these fit without any being forgotten."""
        return max(0, _capacity(values) - self._used)


def _capacity(values: Array) -> int:
    return max(1, min(RECENT_POINTS, MOST_NUMBERS // max(1, values.shape[1])))
