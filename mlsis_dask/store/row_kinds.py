"""The two kinds of `RowArray`: rows of numbers, and rows of JSON."""

import re
from pathlib import Path
from typing import Literal

import numpy as np

from ..arrays import Array, Mask
from .digests import digests
from .row_array import Checksums, RowArray
from .zarr_files import Document, array_document, chunk, crc, decoded

CHUNK_BYTES, CHUNK_ROWS = 2**20, 4096
"""The last chunk is written again about every second, and each chunk takes an inode."""
TEXT_ROWS = 256


class NumberRows(RowArray):
    """Rows of `width` floats, of which the first two are a key."""

    order: Literal["C", "F"] = "C"

    def __init__(self, store: Path, path: Path, width: int) -> None:
        super().__init__(store, path, max(1, min(CHUNK_ROWS, CHUNK_BYTES // (8 * width))))
        self.width = width

    def _document(self, count: int) -> Document:
        shape, chunks = (count, self.width), (self.chunk_rows, self.width)
        document = array_document(np.dtype("float64"), ["solve", "column"], shape, chunks)
        return document | {"attributes": self.attributes}

    def _file(self, index: int) -> Path:
        return self.path / f"c.{index}.0"

    def _blank(self, count: int) -> Array:
        return np.broadcast_to(np.nan, (count, self.width))

    def _used(self, rows: Array) -> Mask:
        return (rows[:, 0] >= 0) & (rows[:, 0] < 2**52)

    def _checksums(self, rows: Array) -> Checksums:
        whole = digests(rows).real.astype(np.uint64) >> np.uint64(20) | np.uint64(1)
        return np.column_stack([rows[:, 0].astype(np.uint64), whole]).astype("<u4")

    def _encoded(self, rows: Array) -> bytes:
        return chunk(rows.ravel(self.order))

    def _decoded(self, contents: bytes) -> Array:
        values = decoded(contents, np.dtype("float64"))
        return values.reshape((self.chunk_rows, self.width), order=self.order)

    def _remains(self, data: bytes) -> Array:
        size = 8 * self.chunk_rows * self.width
        return self._decoded(data[:size].ljust(size, b"\xff"))


class JsonRows(RowArray):
    """Rows of one JSON object each, whose first member is a list of inputs."""

    def __init__(self, store: Path, path: Path) -> None:
        super().__init__(store, path, TEXT_ROWS)

    def _document(self, count: int) -> Document:
        dtype, shape, chunks = self._blank(0).dtype, [count], [self.chunk_rows]
        document = array_document(dtype, ["failed_solve"], shape, chunks)
        return document | {"attributes": self.attributes}

    def _file(self, index: int) -> Path:
        return self.path / f"c.{index}"

    def _blank(self, count: int) -> np.ndarray:
        return np.full(count, "", dtype=np.dtypes.StringDType())

    def _used(self, rows: np.ndarray) -> Mask:
        return rows != ""

    def _checksums(self, rows: np.ndarray) -> Checksums:
        texts = [text.encode() for text in rows.tolist()]
        pairs = [(crc(text.partition(b"]")[0]), crc(text) | 1) for text in texts]
        return np.array(pairs, dtype="<u4").reshape(len(rows), 2)

    def _encoded(self, rows: np.ndarray) -> bytes:
        return chunk(rows)

    def _decoded(self, contents: bytes) -> np.ndarray:
        return decoded(contents, self._blank(0).dtype).reshape(self.chunk_rows)

    def _remains(self, data: bytes) -> np.ndarray:
        # Each text follows its length in four bytes, the last of which is zero.
        starts = [match.start() for match in re.finditer(rb"(?<=...\0)\{", data, re.DOTALL)]
        texts = [data[k : k + int.from_bytes(data[k - 4 : k], "little")] for k in starts]
        return np.array([text.decode("latin-1") for text in texts], dtype=self._blank(0).dtype)
