"""Zarr arrays that grow by whole rows, and in which damage costs only the rows that it touches.

A row lies in one chunk, and a chunk carries a checksum and is replaced atomically. The array's
metadata, which counts the rows, is written last. A row that was lost reads as NaN or empty text.

Beside the chunks lies the file `checksums`, which Zarr ignores. It has two little-endian 32-bit
numbers for each row. The first names the row's inputs, and shows whether a lost row was solved
again. The second is an odd checksum of the whole row, and shows which rows of a damaged chunk are
intact. Chunks and checksums vouch for each other, so either can mend the other.
"""

import operator
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices, Mask
from .damage import ensure_document, set_aside
from .zarr_files import (
    CHECKSUM,
    DOCUMENT,
    Document,
    crc,
    read_document,
    read_file,
    sync_folder,
    with_checksum,
    write_atomically,
    write_document,
)

_CHUNK_NAME = re.compile(r"(?:c\.)?([0-9]+)(?:\.0)?")

Checksums = NDArray[np.uint32]
"""(rows, 2), with zeros where nothing is known of a row."""


class RowArray(ABC):
    def __init__(self, store: Path, path: Path, chunk_rows: int) -> None:
        self.store, self.path, self.chunk_rows = store, path, chunk_rows
        self.count = 0
        self.attributes: dict[str, Any] = {}
        self.damaged: set[Path] = set()
        """The files that were found damaged or missing."""
        self.missing = 0
        """The rows that are lost and were not solved again, once all `blocks` have been read."""
        self._checksum_file = path / "checksums"
        self._has_checksums = True
        """False for an array of format 1 or 2, until it is first mended."""
        self._tail: np.ndarray | None = None

    def open(self) -> None:
        """Read the metadata. The rows are counted even if that is damaged."""
        names = [file.name for file in self._file(0).parent.glob("*")]
        matches = filter(None, map(_CHUNK_NAME.fullmatch, names))
        last = max((int(match[1]) for match in matches), default=-1)
        is_begun, is_sound = last >= 0 or (self.path / DOCUMENT).exists(), False
        with suppress(LookupError, TypeError):
            document = read_document(self.path) or {}
            self.attributes = dict(document["attributes"])
            self._has_checksums = self.attributes.pop(CHECKSUM, None) is not None
            self.count = max(0, operator.index(self._count_in(document)))
            expected = self._document(self.count)
            is_sound = all(document[key] == expected[key] for key in set(expected) - {"attributes"})
        if is_begun and not is_sound:
            self.damaged.add(self.path / DOCUMENT)
            self.count = max(self.count, len(read_file(self._checksum_file) or b"") // 8)
        if last >= 0:
            # A run that was killed may have written rows that it had not yet counted.
            used = np.flatnonzero(self._used(self._chunk(last)))
            self.count = max(self.count, last * self.chunk_rows + int(used.max(initial=-1)) + 1)

    def blocks(self, *, mend: bool = False) -> Iterator[tuple[int, np.ndarray]]:
        """Each chunk's first row number and rows. `mend` also replaces the damaged files."""
        stored = self._stored_checksums(0, self.count)
        checksums, present = stored.copy(), np.zeros(self.count, dtype=bool)
        for index, start in enumerate(range(0, self.count, self.chunk_rows)):
            rows = self._chunk(index)[: self.count - start]
            if mend and self._file(index) in self.damaged:
                set_aside(self.store, self._file(index))
                self._write_chunk(index, rows, durable=True)
            used = self._used(rows)
            present[start : start + len(rows)] = used
            where = slice(None) if used.all() else used  # A mask takes as long as the checksums.
            checksums[start : start + len(rows)][where] = self._checksums(rows[where])
            yield start, rows
        if not present.all():
            self.missing = int(np.sum(~np.isin(checksums[~present, 0], checksums[present, 0])))
        outdated = not np.array_equal(checksums, stored)
        if outdated and self._has_checksums:
            self.damaged.add(self._checksum_file)
        if mend and (outdated or self.damaged):
            for file in self.damaged & {self._checksum_file, self.path / DOCUMENT}:
                set_aside(self.store, file)
            write_atomically(self._checksum_file, checksums.tobytes(), durable=True)
            write_document(self.path, self._document(self.count), durable=True)

    def read(self, rows: Indices) -> np.ndarray:
        """The rows with these rising numbers."""
        found = self._blank(len(rows)).copy()
        for index in np.unique(rows // self.chunk_rows).tolist():
            start = index * self.chunk_rows
            first, last = np.searchsorted(rows, [start, start + self.chunk_rows])
            found[first:last] = self._chunk(index)[rows[first:last] - start]
        return found

    def append(self, batches: list[np.ndarray], *, durable: bool) -> None:
        """If `durable`, the rows are on the disk itself when this returns."""
        first, kept = divmod(self.count, self.chunk_rows)
        if self._tail is None:
            self._tail = self._chunk(first)[:kept] if kept else self._blank(0)
        if not self.count:
            ensure_document(self.store, self.path, self._document(0))
        rows = np.concatenate([self._tail, *batches])
        self._checksum_file.touch()
        with self._checksum_file.open("r+b") as stream:
            stream.seek(8 * self.count)
            stream.write(self._checksums(rows[kept:]).tobytes())
            stream.truncate()
            if durable:
                os.fsync(stream.fileno())
        for index, start in enumerate(range(0, len(rows), self.chunk_rows), first):
            self._write_chunk(index, rows[start : start + self.chunk_rows], durable=durable)
        self.count += len(rows) - kept
        self._tail = rows[len(rows) - self.count % self.chunk_rows :].copy()
        write_document(self.path, self._document(self.count), durable=durable)
        if durable:
            for folder in self._file(0).relative_to(self.store).parents:
                sync_folder(self.store / folder)

    def _write_chunk(self, index: int, rows: np.ndarray, *, durable: bool) -> None:
        if len(rows) < self.chunk_rows:
            rows = np.concatenate([rows, self._blank(self.chunk_rows - len(rows))])
        self._file(index).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._file(index), with_checksum(self._encoded(rows)), durable=durable)

    def _chunk(self, index: int) -> np.ndarray:
        """A whole chunk's rows. Those of a damaged one are blank unless they prove intact."""
        data = read_file(self._file(index)) or b""
        with suppress(ValueError):
            if crc(contents := data[:-4]) == int.from_bytes(data[-4:], "little"):
                return self._decoded(contents)
        self.damaged.add(self._file(index))
        stored = self._stored_checksums(index * self.chunk_rows, self.chunk_rows)
        if not stored.any():
            return self._without_checksums(data)
        remains = self._remains(data)
        remains = remains[self._used(remains)]
        by_checksum = dict(zip(map(bytes, self._checksums(remains)), remains, strict=True))
        rows = self._blank(self.chunk_rows).copy()
        for place, checksum in enumerate(map(bytes, stored)):
            rows[place] = by_checksum.get(checksum, rows[place])
        return rows

    def _without_checksums(self, data: bytes) -> np.ndarray:
        """What can be trusted of a damaged chunk whose rows have no checksums, as in format 2."""
        return self._blank(self.chunk_rows)

    def _stored_checksums(self, start: int, count: int) -> Checksums:
        data = b""
        with suppress(FileNotFoundError), self._checksum_file.open("rb") as stream:
            stream.seek(8 * start)
            data = stream.read(8 * count)
        return np.frombuffer(data.ljust(8 * count, b"\0"), "<u4").reshape(count, 2)

    def _count_in(self, document: Document) -> int:
        return document["shape"][0]

    @abstractmethod
    def _document(self, count: int) -> Document: ...

    @abstractmethod
    def _file(self, index: int) -> Path: ...

    @abstractmethod
    def _blank(self, count: int) -> np.ndarray: ...

    @abstractmethod
    def _used(self, rows: np.ndarray) -> Mask: ...

    @abstractmethod
    def _checksums(self, rows: np.ndarray) -> Checksums: ...

    @abstractmethod
    def _encoded(self, rows: np.ndarray) -> bytes: ...

    @abstractmethod
    def _decoded(self, contents: bytes) -> np.ndarray:
        """Raises ValueError unless these are a whole chunk's rows."""

    @abstractmethod
    def _remains(self, data: bytes) -> np.ndarray:
        """Whatever looks like a row in a damaged chunk."""
