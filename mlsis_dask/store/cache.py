"""Values of g without their inputs and outputs, and the thread that writes during a run.

Format 1 kept every solve in this way, and later ones keep those that a full table has no room for.
There is one Zarr array for each level and version of the problem.

An array has three rows: the two halves of a point's digest, and g. A value and its key share a
chunk, chunks carry a checksum, and whatever was never written reads as NaN. So no crash or damage
can pair a point with a wrong value; at worst the point is solved again.

The array is `cache/level_LEVEL_FINGERPRINT_NUMBER`, in float64. Its attributes are `level`,
`fingerprint`, `count` (the columns in use), and the check point as `witness_point` and
`witness_value`.
"""

import math
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..arrays import Array
from .damage import report
from .digests import Index, Keys
from .listing import released_attributes
from .root import Store, writing
from .row_kinds import NumberRows
from .zarr_files import Document, array_document

CHUNK = 4096  # Columns, as format 1 has them.
FLUSH_SECONDS = 1.0  # A run that is killed loses the solves of this time.
MOST_PENDING_BYTES = 2**23  # Beyond these, a quick model waits for the disk.


@dataclass(frozen=True)
class CheckPoint:
    """The stored point nearest to the limit state, where a change of the model matters most."""

    point: Array
    value: float


class _Entries(NumberRows):
    """A key and its g are a row here, and a column on disk."""

    order = "F"

    def __init__(self, store: Path, path: Path) -> None:
        super().__init__(store, path, 3)
        self.chunk_rows = CHUNK

    def _file(self, index: int) -> Path:
        return self.path / "c" / "0" / str(index)

    def _document(self, count: int) -> Document:
        dims, shape = ("field", f"{self.path.name}_entry"), (3, CHUNK * math.ceil(count / CHUNK))
        document = array_document(np.dtype("float64"), dims, shape, (3, CHUNK), checksum=True)
        return document | {"attributes": self.attributes | {"count": count}}

    def _count_in(self, document: Document) -> int:
        return document["attributes"]["count"]

    def _is_plausible(self, rows: Array, *, repaired: bool) -> bool:
        used = rows[self._used(rows)]
        keys_are_whole = np.array_equal(used[:, :2], np.rint(used[:, :2]))
        return keys_are_whole and super()._is_plausible(rows, repaired=repaired)


class LevelCache:
    """One level's stored values. Lookups see those of earlier runs: new ones go only to disk."""

    def __init__(self, cache: "Cache", level: int, fingerprint: str, number: int) -> None:
        self._cache = cache
        self.level, self.fingerprint, self.number = level, fingerprint, number
        self.name = f"level_{level}_{fingerprint}_{number}"
        self.check: CheckPoint | None = None
        self._entries = _Entries(cache.store.path, cache.store.path / "cache" / self.name)
        self._index = Index(np.empty((3, 0)))
        self._pending: list[tuple[Keys, Array]] = []

    def load(self) -> None:
        entries = self._entries
        entries.open()
        attributes = entries.attributes or released_attributes(entries.store, entries.path)
        with suppress(KeyError, ValueError, TypeError):
            point = np.array(attributes["witness_point"], dtype=float)
            self.check = CheckPoint(point, float(attributes["witness_value"]))
        entries.attributes = self._attributes()
        table = np.empty((3, entries.count))
        for start, block in entries.blocks(mend=True):
            table[:, start : start + len(block)] = block.T
        self._index = Index(table)
        if entries.damaged:
            report(entries.store, f"The cache of level {self.level}", entries.missing)

    @property
    def scale(self) -> float:
        """The typical size of the stored values."""
        sample = self._index.table[2, :: 1 + len(self._index) // CHUNK]
        sample = sample[np.isfinite(sample)]
        return float(np.median(np.abs(sample))) if len(sample) else 0.0

    def look_up(self, keys: Keys) -> Array:
        """Values (N,), NaN for the points that are not here."""
        return self._index.look_up(keys)

    def add(self, keys: Keys, u: Array, values: Array) -> None:
        """Keep the values that are not NaN. They reach the disk within about a second."""
        good = np.flatnonzero(~np.isnan(values))
        if not len(good):
            return
        keys, values = keys[good], values[good]
        nearest = np.abs(values).argmin()
        with self._cache.adding(self, keys.nbytes + values.nbytes):
            if self.check is None or abs(values[nearest]) < abs(self.check.value):
                self.check = CheckPoint(u[good[nearest]].copy(), float(values[nearest]))
            self._pending.append((keys, values))

    def take(self) -> list[tuple[Keys, Array]]:
        pending, self._pending = self._pending, []
        return pending

    def write(self, batches: list[tuple[Keys, Array]]) -> None:
        keys, values = map(np.concatenate, zip(*batches, strict=True))
        self._entries.attributes = self._attributes()
        # Values are written every second, so only a quick solver fills a whole chunk at once.
        slow = len(values) < CHUNK
        self._entries.append([np.column_stack([keys.real, keys.imag, values])], durable=slow)

    def _attributes(self) -> dict[str, Any]:
        attributes: dict[str, Any] = {"level": self.level, "fingerprint": self.fingerprint}
        if check := self.check:
            # The value is text, since JSON has no infinity.
            attributes |= {
                "witness_point": check.point.tolist(),
                "witness_value": repr(check.value),
            }
        return attributes


class Growing(Protocol):
    """A cache or a table, to which a run adds."""

    def take(self) -> list[Any]:
        """What was added since the last call."""

    def write(self, batches: list[Any]) -> None: ...


class Cache:
    """A store's caches, and the writing to them and to its tables while the run goes on."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._growing: dict[Growing, None] = {}
        self._adding, self._flushing = threading.Lock(), threading.Lock()
        self._pending, self._last_added = 0, time.monotonic()
        self._error: Exception | None = None

    def stored(self, level: int, fingerprint: str) -> list[LevelCache]:
        """A level's caches, newest first. Each change that the fingerprint missed began one."""
        with writing(self.store.path):
            numbers = numbers_in(self.store.path / "cache", level, fingerprint)
        return [LevelCache(self, level, fingerprint, number) for number in numbers]

    @contextmanager
    def adding(self, target: Growing, size: int) -> Iterator[None]:
        """The block adds `size` bytes to the target."""
        with self._adding:
            self._growing[target] = None
            yield
            now = time.monotonic()
            pause, self._last_added = now - self._last_added, now
            self._pending += size
        # A slow solve in this process may hold the GIL, and keep the thread from writing.
        if self._error or pause > FLUSH_SECONDS or self._pending > MOST_PENDING_BYTES:
            self.flush()

    def flush(self) -> None:
        # In a thread even here, where Ctrl-C could otherwise land in the middle of a write.
        helper = threading.Thread(target=self.write_pending, name="mlsis-cache")
        helper.start()
        helper.join()
        if self._error:
            raise self._error

    def write_pending(self) -> None:
        """After an error nothing more is written, and the run's own thread raises it."""
        with self._flushing:
            with self._adding:
                taken = [(cached, cached.take()) for cached in self._growing]
                self._pending = 0
            try:
                with writing(self.store.path):
                    for cached, batches in taken:
                        if batches and not self._error:
                            self.store.lock.check()
                            cached.write(batches)
            except Exception as error:
                self._error = error


def numbers_in(folder: Path, level: int, fingerprint: str) -> list[int]:
    """Of a model's caches or tables, newest first. Each change that a check found began one."""
    pattern = re.compile(rf"level_{level}_{fingerprint}_(0|[1-9][0-9]*)")
    names = [entry.name for entry in folder.glob("level_*")]
    return sorted((int(match[1]) for match in map(pattern.fullmatch, names) if match), reverse=True)


@contextmanager
def open_cache(store: Store) -> Iterator[Cache]:
    """However the block ends, what was added is written."""
    cache, closing = Cache(store), threading.Event()

    def keep_writing() -> None:
        while not closing.wait(FLUSH_SECONDS):
            cache.write_pending()

    threading.Thread(target=keep_writing, name="mlsis-cache", daemon=True).start()
    try:
        yield cache
    finally:
        closing.set()
        cache.flush()
