"""The table of solves: what one solver gave on one level, whichever limit or law asked for it.

A table is the group `solves/level_LEVEL_FINGERPRINT_NUMBER`. Its attributes are `level`,
`fingerprint`, `inputs` (each name with its length, or null for a number) and `parts` (digests that
tell what has changed when a fingerprint differs). It holds two arrays:

`rows`, in float64, has a row for each solve that succeeded: the two halves of the digest of its
inputs, its seconds, its inputs and its outputs. Its attributes are `outputs` (as `inputs`), `lost`
(rows found damaged), and the check point's digest and |g| as `check`.

`failed` has a JSON object for each solve that failed, with `inputs`, `seconds`, `message`, and as
`code` the digest of the code that ran.
"""

import json
import logging
import math
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..definition.outputs import Layout
from .cache import Cache
from .digests import Index, Keys, digests
from .rows import RowArray
from .zarr_files import DOCUMENT, group_document, write_document

logger = logging.getLogger("mlsis_dask")

FOLDER = "solves"
WHOLE_BYTES = 200 * 10**6
"""A table's size. It holds 160,000 solves of 150 inputs, which is years of a slow solver."""
RESERVE = 1.25
"""Up to this multiple of that size, a table still takes the rows that a result is made from."""
FAILED_BYTES, MESSAGE_LENGTH = 20 * 10**6, 4000
SECONDS, FIRST_INPUT = 2, 3
"""Columns of `rows`."""


class FailedSolve(NamedTuple):
    message: str
    tries: int


class Table:
    """Lookups see the rows of earlier runs: new ones go only to disk."""

    def __init__(self, cache: Cache, number: int, attributes: dict[str, Any]) -> None:
        self._cache, self._attributes = cache, attributes
        self.level, self.fingerprint = attributes["level"], attributes["fingerprint"]
        self.name = f"level_{self.level}_{self.fingerprint}_{number}"
        self._path = cache.store.path / FOLDER / self.name
        self._inputs = layout_from(attributes["inputs"]).width
        self.layout = Layout()
        """That of the outputs. It is empty until a solve has succeeded."""
        self.length = 0
        """Rows when the table was loaded, lost ones included."""
        self.failed: dict[complex, FailedSolve] = {}
        """By digest, the solves that failed under today's code."""
        self._rows: RowArray | None = None
        self._failed = RowArray(self._path / "failed", None)
        self._index, self._outputs = Index(np.empty((3, 0))), np.empty((0, 0))
        self._added = self._failed_bytes = 0
        self._check = complex(math.nan), math.inf
        self._pending: list[np.ndarray] = []
        self._described = False

    def load(self) -> None:
        self._load_failed()
        rows = open_rows(self._path, self._inputs)
        if rows is None:
            if any((self._path / "rows").glob("c.*")):
                logger.warning("The table of level %d is damaged, and is solved again", self.level)
            shutil.rmtree(self._path / "rows", ignore_errors=True)
            return
        self._rows, self.length = rows, rows.count
        self.layout = layout_from(rows.attributes["outputs"]) if rows.count else Layout()
        keys, self._outputs = np.empty((3, rows.count)), np.empty((rows.count, self.layout.width))
        for start in rows.starts:
            block = rows.block(start, tidy=True)
            keys[:2, start : start + len(block)] = block[:, :SECONDS].T
            self._outputs[start : start + len(block)] = block[:, FIRST_INPUT + self._inputs :]
        keys[2] = np.arange(rows.count)
        self._index = Index(keys)
        with suppress(KeyError, ValueError, TypeError):
            first, second, distance = map(float, rows.attributes["check"])
            self._check = complex(first, second), distance
        lost, known = rows.count - len(self._index), rows.attributes.get("lost", 0)
        if lost > known:
            message = "%d stored solves of level %d are damaged or missing, and are solved again"
            logger.warning(message, lost - known, self.level)
            rows.attributes["lost"] = lost
            rows.write_metadata()

    def _load_failed(self) -> None:
        failed = RowArray.open(self._failed.path)
        if failed is None or failed.width is not None:
            shutil.rmtree(self._failed.path, ignore_errors=True)
            return
        self._failed = failed
        for start in failed.starts:
            for text in filter(None, failed.block(start, tidy=True).tolist()):
                self._failed_bytes += len(text)
                entry = json.loads(text)
                if entry["code"] == self._attributes["parts"]["code"]:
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
        assert self._rows is not None
        whole = self._rows.read(rows)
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
        with self._cache.adding(self, rows.nbytes):
            self.layout = layout
            self._added += len(rows)
            self._pending.append(rows)

    def add_failed(self, inputs: Array, seconds: float, message: str) -> None:
        if self._failed_bytes < FAILED_BYTES:
            entry = {"inputs": inputs.tolist(), "seconds": seconds}
            entry |= {
                "message": message[:MESSAGE_LENGTH],
                "code": self._attributes["parts"]["code"],
            }
            text = json.dumps(entry)
            with self._cache.adding(self, len(text)):
                self._failed_bytes += len(text)
                self._pending.append(np.array([text], dtype=np.dtypes.StringDType()))

    def offer_check_point(self, key: complex, distance: float) -> None:
        """A change of the model matters most at the row that is nearest to the limit state."""
        if distance < self._check[1]:
            with self._cache.adding(self, 0):
                self._check = key, distance
                self._pending.append(np.empty((0, FIRST_INPUT + self._inputs + self.layout.width)))

    def take(self) -> list[np.ndarray]:
        pending, self._pending = self._pending, []
        return pending

    def describe(self) -> None:
        """Write the groups that hold the arrays, which also mends them if they are damaged."""
        self._path.mkdir(parents=True, exist_ok=True)
        write_document(self._path.parent, group_document({}))
        write_document(self._path, group_document(self._attributes))
        self._described = True

    def write(self, batches: list[np.ndarray]) -> None:
        if not self._described:
            self.describe()
        if solved := [batch for batch in batches if batch.ndim == 2]:
            if self._rows is None or not self._rows.count:
                self._rows = RowArray(self._path / "rows", solved[0].shape[1])
            key, distance = self._check
            # As text, since JSON has no infinity.
            check = [repr(number) for number in (key.real, key.imag, distance)]
            self._rows.attributes |= {"outputs": self.layout.lengths, "check": check}
            self._rows.append(solved)
        if failed := [batch for batch in batches if batch.ndim == 1]:
            self._failed.append(failed)


def table_attributes(store: Path, name: object) -> dict[str, Any] | None:
    """None if there is no such table, or its metadata is damaged."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        attributes = json.loads((store / FOLDER / str(name) / DOCUMENT).read_bytes())["attributes"]
        if layout_from(attributes["inputs"]) and isinstance(attributes["parts"], dict):
            return attributes
    return None


def open_rows(table: Path, inputs: int) -> RowArray | None:
    """A table's array `rows`, unless it is missing or its metadata is damaged."""
    rows = RowArray.open(table / "rows")
    with suppress(KeyError, ValueError, TypeError):
        outputs = layout_from(rows.attributes["outputs"]) if rows else None
        if rows and outputs and rows.width == FIRST_INPUT + inputs + outputs.width:
            return rows
    return None


def layout_from(lengths: Any) -> Layout:
    return Layout(tuple((str(name), length and int(length)) for name, length in lengths))
