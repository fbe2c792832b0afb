"""Values of g without their inputs and outputs.

Format 1 kept every solve in this way, and later ones keep those that a full table has no room for.
There is one Zarr array for each level and version of the problem.

An array has three rows: the two halves of a point's digest, and g. A value and its key share a
chunk, chunks carry a checksum, and whatever was never written reads as NaN. So no crash or damage
can pair a point with a wrong value; at worst the point is solved again.

The array is `cache/level_LEVEL_FINGERPRINT_NUMBER`, in float64. Its attributes are `level`,
`fingerprint` and `count`, the columns in use. In format 1 they also have the check point, as
`witness_point` and `witness_value`; later formats check the table instead.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from .damage import report
from .digests import Index, Keys, digests
from .row_kinds import NumberRows
from .table_files import numbers_in
from .writer import Writer
from .zarr_files import Document, array_document

CHUNK = 4096  # Columns, as format 1 has them.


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
        document = array_document(np.dtype("float64"), dims, shape, (3, CHUNK), separator="/")
        return document | {"attributes": self.attributes | {"count": count}}

    def _count_in(self, document: Document) -> int:
        return document["attributes"]["count"]


class LevelCache:
    """One level's stored values. Lookups see those of earlier runs: new ones go only to disk."""

    def __init__(self, writer: Writer, level: int, fingerprint: str, number: int) -> None:
        self._writer, self.level, self.fingerprint = writer, level, fingerprint
        self.name = f"level_{level}_{fingerprint}_{number}"
        self.check: CheckPoint | None = None
        self._entries = _Entries(writer.store.path, writer.store.path / "cache" / self.name)
        self._index = Index(np.empty((3, 0)))

    def load(self) -> None:
        entries = self._entries
        entries.open()
        with suppress(KeyError, ValueError, TypeError):
            point = np.array(entries.attributes["witness_point"], dtype=float)
            self.check = CheckPoint(point, float(entries.attributes["witness_value"]))
        entries.attributes |= {"level": self.level, "fingerprint": self.fingerprint}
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

    def add(self, u: Array, values: Array) -> None:
        """Keep the values that are not NaN. They reach the disk within about a second."""
        good = ~np.isnan(values)
        if good.any():
            keys = digests(u[good])
            rows = np.column_stack([keys.real, keys.imag, values[good]])
            with self._writer.adding(self._write, rows.nbytes) as pending:
                pending.append(rows)

    def _write(self, batches: list[Array]) -> None:
        # Values are written every second, so only a quick solver fills a whole chunk at once.
        self._entries.append(batches, durable=sum(map(len, batches)) < CHUNK)


def stored_caches(writer: Writer, level: int, fingerprint: str) -> list[LevelCache]:
    """Newest first, and not yet loaded."""
    numbers = numbers_in(writer.store.path / "cache", level, fingerprint)
    return [LevelCache(writer, level, fingerprint, number) for number in numbers]
