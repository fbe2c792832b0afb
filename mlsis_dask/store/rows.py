"""Zarr arrays that grow by whole rows, and that no crash or damage can make lie.

A row lies in one chunk, and a chunk carries a checksum and is replaced atomically. The array's
shape, which counts the rows, is written last. A row that was lost reads as NaN, or as empty text.
"""

import json
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..arrays import Indices
from .zarr_files import (
    DOCUMENT,
    array_document,
    chunk,
    read_chunk,
    write_atomically,
    write_document,
)

CHUNK_BYTES, CHUNK_ROWS = 2**20, 4096
"""The last chunk is written again about every second, and a damaged one is lost whole."""
TEXT_ROWS = 256


class RowArray:
    """Rows of `width` floats, or for None of one text each."""

    def __init__(self, path: Path, width: int | None) -> None:
        self.path, self.width = path, width
        self.count = 0
        self.attributes: dict[str, Any] = {}
        self.chunk_rows = TEXT_ROWS
        if width is not None:
            self.chunk_rows = max(1, min(CHUNK_ROWS, CHUNK_BYTES // (8 * width)))
        self._tail: np.ndarray | None = None

    @classmethod
    def open(cls, path: Path) -> Self | None:
        """None if the array is not there, or its metadata is damaged."""
        try:
            document = json.loads((path / DOCUMENT).read_bytes())
            count, *width = map(int, document["shape"])
            array = cls(path, width[0] if width else None)
            array.count, array.attributes = count, dict(document["attributes"])
            array.chunk_rows = int(document["chunk_grid"]["configuration"]["chunk_shape"][0])
        except (FileNotFoundError, ValueError, KeyError, TypeError, IndexError, ArithmeticError):
            return None
        return array if count >= 0 and array.chunk_rows > 0 else None

    def block(self, start: int, *, tidy: bool = False) -> np.ndarray:
        """The rows of the chunk that begins at `start`. `tidy` deletes it if it is damaged."""
        rows = read_chunk(self._file(start), self._blank(self.chunk_rows), tidy=tidy)
        return rows[: self.count - start]

    @property
    def starts(self) -> range:
        return range(0, self.count, self.chunk_rows)

    def read(self, rows: Indices) -> np.ndarray:
        """The rows with these rising numbers."""
        found = self._blank(len(rows)).copy()
        for start in (np.unique(rows // self.chunk_rows) * self.chunk_rows).tolist():
            first, last = np.searchsorted(rows, [start, start + self.chunk_rows])
            found[first:last] = self.block(start)[rows[first:last] - start]
        return found

    def append(self, batches: list[np.ndarray]) -> None:
        first = self.count - self.count % self.chunk_rows
        if self._tail is None:
            self._tail = self.block(first) if first < self.count else self._blank(0)
        if not self.count:
            self.path.mkdir(exist_ok=True)
            self.write_metadata()
        rows = np.concatenate([self._tail, *batches])
        for start in range(0, len(rows), self.chunk_rows):
            part = rows[start : start + self.chunk_rows]
            if len(part) < self.chunk_rows:
                part = np.concatenate([part, self._blank(self.chunk_rows - len(part))])
            write_atomically(self._file(first + start), chunk(part, checksum=True))
        self.count = first + len(rows)
        self._tail = rows[len(rows) - self.count % self.chunk_rows :].copy()
        self.write_metadata()

    def write_metadata(self) -> None:
        width = () if self.width is None else (self.width,)
        dims = ["failed_solve"] if self.width is None else ["solve", "column"]
        shape, chunks = (self.count, *width), (self.chunk_rows, *width)
        dtype = self._blank(0).dtype
        document = array_document(dtype, dims, shape, chunks, separator=".", checksum=True)
        write_document(self.path, document | {"attributes": self.attributes})

    def _file(self, start: int) -> Path:
        return self.path / f"c.{start // self.chunk_rows}{'' if self.width is None else '.0'}"

    def _blank(self, count: int) -> np.ndarray:
        if self.width is None:
            return np.full(count, "", dtype=np.dtypes.StringDType())
        return np.broadcast_to(np.nan, (count, self.width))
