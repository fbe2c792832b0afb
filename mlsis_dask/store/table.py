"""The table of solves: what one solver gave on one level, whichever limit or law asked for it."""

import json
import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..definition.outputs import Layout
from .damage import report
from .digests import Index, Keys, digests
from .table_files import FIRST_INPUT, SECONDS, TableFiles
from .writer import Writer

WHOLE_BYTES = 200 * 10**6
"""A table's size. It holds 160,000 solves of 150 inputs, which is years of a slow solver."""
RESERVE = 1.25
"""Up to this multiple of that size, a table still takes the rows that a result is made from."""
FAILED_BYTES, MESSAGE_LENGTH = 20 * 10**6, 4000
SYNC_SECONDS = 0.01
"""About what it takes to sync a chunk to disk. A chunk that is solved in less is not synced."""


class FailedSolve(NamedTuple):
    message: str
    tries: int


class StoredTable:
    """Lookups see the rows of earlier runs: new ones go only to disk."""

    def __init__(self, writer: Writer, number: int, attributes: dict[str, Any]) -> None:
        self._writer, self._attributes = writer, attributes
        self.level, self.fingerprint = attributes["level"], attributes["fingerprint"]
        self.name = f"level_{self.level}_{self.fingerprint}_{number}"
        self._files = TableFiles(writer.store.path, self.name, attributes)
        self._inputs, self._code = self._files.inputs.width, attributes["parts"]["code"]
        self.layout = Layout()
        """That of the outputs. It is empty until a solve has succeeded."""
        self.length = 0
        """Rows when the table was loaded, lost ones included."""
        self.failed: dict[complex, FailedSolve] = {}
        """By digest, the solves that failed under today's code."""
        self._index, self._outputs = Index(np.empty((3, 0))), np.empty((0, 0))
        self._added = self._failed_bytes = 0
        self._seconds = 0.0
        """What all its solves took."""
        self._check = complex(math.nan), math.inf

    def load(self) -> None:
        """Read the table, and mend what is damaged."""
        files = self._files
        files.open()
        self._load_failed()
        rows = files.rows
        self.length = rows.count
        self.layout = files.outputs
        keys, self._outputs = np.empty((3, rows.count)), np.empty((rows.count, self.layout.width))
        for start, block in rows.blocks(mend=True):
            keys[:2, start : start + len(block)] = block[:, :SECONDS].T
            self._outputs[start : start + len(block)] = block[:, FIRST_INPUT + self._inputs :]
            self._seconds += np.nansum(block[:, SECONDS])
        keys[2] = np.arange(rows.count)
        self._index = Index(keys)
        with suppress(KeyError, ValueError, TypeError):
            first, second, distance = map(float, rows.attributes["check"])
            self._check = complex(first, second), distance
        if files.damaged:
            files.mend()
            report(files.store, f"The table of level {self.level}", files.missing)

    @property
    def stored_attributes(self) -> dict[str, Any]:
        """Those that were loaded, until `describe` puts today's in their place."""
        return self._files.attributes

    def _load_failed(self) -> None:
        for _, block in self._files.failed.blocks(mend=True):
            for text in filter(None, block.tolist()):
                self._failed_bytes += len(text)
                entry = json.loads(text)
                self._seconds += entry["seconds"]
                if entry["code"] == self._code:
                    key = complex(digests(np.array([entry["inputs"]]))[0])
                    tries = self.failed[key].tries if key in self.failed else 0
                    self.failed[key] = FailedSolve(entry["message"], tries + 1)

    def find(self, keys: Keys) -> tuple[Indices, Array]:
        """Which of the keys are here, and their outputs."""
        rows = self._index.look_up(keys)
        found = np.flatnonzero(~np.isnan(rows))
        return found, self._outputs[rows[found].astype(np.intp)]

    def intact(self, length: int) -> tuple[Indices, Array]:
        """The rows among the first `length` that are not lost, and a half of each one's digest."""
        halves = self._index.table[0, :length]
        rows = np.flatnonzero(~np.isnan(halves))
        return rows, halves[rows]

    def read(self, rows: Indices) -> tuple[Array, Array]:
        """The inputs and outputs of the rows with these rising numbers."""
        whole = self._files.rows.read(rows)
        return whole[:, FIRST_INPUT : FIRST_INPUT + self._inputs], self._outputs[rows]

    def check_point(self) -> tuple[Array, Array] | None:
        """Inputs (1, D) and outputs (1, W) of the row that was nearest to a limit state."""
        if not len(self._index):
            return None
        row = math.nan
        if math.isfinite(self._check[0].real):
            row = self._index.look_up(np.array([self._check[0]]))[0]
        return self.read(
            self.intact(self.length)[0][-1:] if math.isnan(row) else np.array([int(row)])
        )

    def typical_outputs(self) -> Array:
        """(W,): the median size of each column of the outputs."""
        sizes = np.abs(self._outputs[:: 1 + self.length // 1000])
        return np.ma.median(np.ma.masked_invalid(sizes), axis=0).filled(0.0)

    def room(self, layout: Layout, *, reserve: bool = False) -> int:
        """How many more whole rows it takes."""
        most = WHOLE_BYTES * (RESERVE if reserve else 1)
        rows = int(most // (8 * (FIRST_INPUT + self._inputs + layout.width)))
        return max(0, rows - self.length - self._added)

    def add(self, keys: Keys, seconds: float, inputs: Array, values: Array, layout: Layout) -> None:
        """Keep solves that succeeded. They reach the disk within about a second."""
        rows = np.column_stack([keys.real, keys.imag, np.full(len(keys), seconds), inputs, values])
        with self._writer.adding(self._write_rows, rows.nbytes) as pending:
            self.layout = layout
            self._added += len(rows)
            self._seconds += seconds * len(rows)
            pending.append(rows)

    def add_failed(self, inputs: Array, seconds: float, message: str) -> None:
        if self._failed_bytes < FAILED_BYTES:
            entry = {"inputs": inputs.tolist(), "seconds": seconds, "code": self._code}
            text = json.dumps(entry | {"message": message[:MESSAGE_LENGTH]})
            with self._writer.adding(self._write_failed, len(text)) as pending:
                self._failed_bytes += len(text)
                self._seconds += seconds
                pending.append(np.array([text], dtype=np.dtypes.StringDType()))

    def offer_check_point(self, key: complex, distance: float) -> None:
        """A change of the model matters most at the row that is nearest to the limit state."""
        if distance < self._check[1]:
            with self._writer.adding(self._write_rows, 0) as pending:
                self._check = key, distance
                pending.append(np.empty((0, FIRST_INPUT + self._inputs + self.layout.width)))

    def describe(self) -> None:
        """Record that the table is now that of today's code and files."""
        self._files.describe(self._attributes)

    @property
    def _is_slow(self) -> bool:
        rows = self._files.rows
        return self._seconds > SYNC_SECONDS * (1 + rows.count // rows.chunk_rows)

    def _write_rows(self, batches: list[Array]) -> None:
        key, distance = self._check
        # As text, since JSON has no infinity.
        check = [repr(number) for number in (key.real, key.imag, distance)]
        self._files.append_rows(batches, self.layout, check, durable=self._is_slow)

    def _write_failed(self, batches: list[np.ndarray]) -> None:
        self._files.append_failed(batches, durable=self._is_slow)
