"""Values of g without their inputs and outputs, and the thread that writes during a run.

Format 1 kept every solve in this way, and format 2 keeps those that a full table has no room for.
There is one Zarr array for each level and version of the problem.

An array has three rows: the two halves of a point's digest, and g. A value and its key share a
chunk, chunks carry a checksum, and whatever was never written reads as NaN. So no crash or damage
can pair a point with a wrong value; at worst the point is solved again.

The array is `cache/level_LEVEL_FINGERPRINT_NUMBER`, in float64. Its attributes are `level`,
`fingerprint`, `count` (the columns in use), `lost` (those of them found damaged), and the check
point as `witness_point` and `witness_value`.
"""

import json
import logging
import math
import re
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..arrays import Array
from .digests import Index, Keys
from .root import Store, writing
from .zarr_files import (
    DOCUMENT,
    array_document,
    chunk,
    read_chunk,
    write_atomically,
    write_document,
)

logger = logging.getLogger("mlsis_dask")

CHUNK = 4096  # Columns, as format 1 has them.
FLUSH_SECONDS = 1.0  # A run that is killed loses the solves of this time.
MOST_PENDING_BYTES = 2**23  # Beyond these, a quick model waits for the disk.


@dataclass(frozen=True)
class CheckPoint:
    """The stored point nearest to the limit state, where a change of the model matters most."""

    point: Array
    value: float


class LevelCache:
    """One level's stored values. Lookups see those of earlier runs: new ones go only to disk."""

    def __init__(self, cache: "Cache", level: int, fingerprint: str, number: int) -> None:
        self._cache = cache
        self.level, self.fingerprint, self.number = level, fingerprint, number
        self.name = f"level_{level}_{fingerprint}_{number}"
        self.check: CheckPoint | None = None
        self._path = cache.store.path / "cache" / self.name
        self._chunks = self._path / "c" / "0"
        self._end = 0
        """Columns in use."""
        self._lost = 0
        """Those of them that were found damaged, and hold NaN."""
        self._tail = np.empty((3, 0))
        """The last chunk, as far as it is filled."""
        self._index = Index(np.empty((3, 0)))
        self._pending: list[tuple[Keys, Array]] = []

    def open(self) -> bool:
        """Read the metadata. Values that have lost their check point are deleted."""
        try:
            document = json.loads((self._path / DOCUMENT).read_bytes())
            attributes, grid = document["attributes"], document["chunk_grid"]["configuration"]
            point = np.array(attributes["witness_point"], dtype=float)
            self.check = CheckPoint(point, float(attributes["witness_value"]))
            self._end, self._lost = int(attributes["count"]), int(attributes["lost"])
            if grid["chunk_shape"] == [3, CHUNK] and 0 <= self._end <= document["shape"][1]:
                return True
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            pass
        if (self._path / "c").exists():
            logger.warning("The cache of level %d is damaged, and is solved again", self.level)
        shutil.rmtree(self._path)
        return False

    def load(self) -> None:
        table = np.empty((3, self._end))
        for start in range(0, self._end, CHUNK):
            file = self._chunks / str(start // CHUNK)
            block = read_chunk(file, np.full((3, CHUNK), np.nan), tidy=True)
            table[:, start : start + CHUNK] = block[:, : self._end - start]
        self._tail = table[:, self._end - self._end % CHUNK :].copy()
        self._index = Index(table)
        if (lost := self._end - len(self._index)) > self._lost:
            logger.warning(
                "%d cached values of level %d are damaged or missing, and are solved again",
                lost - self._lost,
                self.level,
            )
            self._lost = lost
            self._write_metadata(self._end)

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
        """Whole chunks first, each replaced atomically, and then the count that includes them."""
        keys, values = map(np.concatenate, zip(*batches, strict=True))
        block = np.concatenate([self._tail, [keys.real, keys.imag, values]], axis=1)
        end = self._end + len(values)
        if not self._end:
            self._path.mkdir(exist_ok=True)
            self._write_metadata(0)
        self._chunks.mkdir(parents=True, exist_ok=True)
        for index, start in enumerate(range(0, block.shape[1], CHUNK), self._end // CHUNK):
            part, padded = block[:, start : start + CHUNK], np.full((3, CHUNK), np.nan)
            padded[:, : part.shape[1]] = part
            write_atomically(self._chunks / str(index), chunk(padded, checksum=True))
        self._write_metadata(end)
        self._end, self._tail = end, block[:, block.shape[1] - end % CHUNK :].copy()

    def _write_metadata(self, count: int) -> None:
        check = self.check
        assert check is not None
        dims, shape = ("field", f"{self.name}_entry"), (3, CHUNK * math.ceil(count / CHUNK))
        document = array_document(np.dtype("float64"), dims, shape, (3, CHUNK), checksum=True)
        document["attributes"] = {
            "level": self.level,
            "fingerprint": self.fingerprint,
            "count": count,
            "lost": self._lost,
            "witness_point": check.point.tolist(),
            # As text, since JSON has no infinity.
            "witness_value": repr(check.value),
        }
        write_document(self._path, document)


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
            found = [LevelCache(self, level, fingerprint, number) for number in numbers]
            return [cached for cached in found if cached.open()]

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
