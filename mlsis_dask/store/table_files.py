"""The files of a table of solves.

A table is the group `solves/level_LEVEL_FINGERPRINT_NUMBER`. Its attributes are `level`,
`fingerprint`, `inputs` (each name with its length, or null for a number), `parts` (digests that
tell what has changed when a fingerprint differs) and, once a solve has succeeded, `outputs` (as
`inputs`). It holds two arrays, each of which repeats the group's attributes as `table`:

`rows`, in float64, has a row for each solve that succeeded: the two halves of the digest of its
inputs, its seconds, its inputs and its outputs. Its attributes are `outputs`, and the check point's
digest and |g| as `check`. A row never moves, so a further column can be an array beside this one.

`failed` has a JSON object for each solve that failed, with `inputs`, `seconds`, `message`, and as
`code` the digest of the code that ran.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..definition.outputs import Layout
from .damage import ensure_document, set_aside
from .digests import digests
from .row_array import RowArray
from .row_kinds import JsonRows, NumberRows
from .zarr_files import CHECKSUM, DOCUMENT, group_document, read_document

FOLDER = "solves"
SECONDS, FIRST_INPUT = 2, 3
"""Columns of `rows`."""


class _SolvedRows(NumberRows):
    def __init__(self, store: Path, table: Path, inputs: Layout, outputs: Layout) -> None:
        super().__init__(store, table / "rows", FIRST_INPUT + inputs.width + outputs.width)
        self._first_output = FIRST_INPUT + inputs.width

    def _without_checksums(self, data: bytes) -> Array:
        """The rows before a cut, if the digests of their inputs show no other damage."""
        rows = self._remains(data[: len(data) - len(data) % (8 * self.width)])
        used = rows[self._used(rows)]
        keys = digests(used[:, FIRST_INPUT : self._first_output])
        is_cut = len(data) < rows.nbytes + 4
        if is_cut and np.array_equal(used[:, :SECONDS].T, [keys.real, keys.imag]):
            return np.where(self._used(rows)[:, None], rows, np.nan)
        return super()._without_checksums(data)


class TableFiles:
    def __init__(self, store: Path, name: str, attributes: dict[str, Any]) -> None:
        self.store, self._path, self.attributes = store, store / FOLDER / name, attributes
        self.inputs = _layout(attributes["inputs"])
        self.failed = JsonRows(store, self._path / "failed")
        self._begin_rows(Layout())
        self._group_is_damaged = self._rows_are_lost = False

    def _begin_rows(self, outputs: Layout) -> None:
        self.outputs, self.rows = outputs, _SolvedRows(self.store, self._path, self.inputs, outputs)

    def open(self) -> None:
        """Read the metadata, from its copies where it is damaged. This changes nothing on disk."""
        group = _attributes(self._path)
        # Today's attributes must not stand in for lost ones: they would vouch for older rows.
        self.attributes = table_attributes(self.store, self._path.name) or {}
        self.failed.open()
        if outputs := self._stored_outputs(group):
            self._begin_rows(outputs)
            self.rows.open()
        if not self.rows.count:
            self._rows_are_lost = "outputs" in group or any(self.rows.path.glob("c.*"))
            self._begin_rows(Layout())
        is_begun = bool(self.rows.count or self.failed.count) or (self._path / DOCUMENT).exists()
        self._group_is_damaged = is_begun and not _describes_table(group)
        self._repeat_attributes()

    def _stored_outputs(self, group: dict[str, Any]) -> Layout:
        with suppress(LookupError, ValueError, TypeError):
            document = read_document(self.rows.path) or {}
            outputs = _layout(document["attributes"]["outputs"])
            if document["shape"][1] == FIRST_INPUT + self.inputs.width + outputs.width:
                return outputs
        return _layout(group.get("outputs", ()))

    @property
    def damaged(self) -> bool:
        arrays = bool(self.rows.damaged or self.failed.damaged)
        return arrays or self._group_is_damaged or self._rows_are_lost

    @property
    def missing(self) -> int | None:
        """The solves that are lost and were not solved again. None if not even that is known."""
        return None if self._rows_are_lost else self.rows.missing + self.failed.missing

    def mend(self) -> None:
        """Do what is left once the arrays have mended themselves."""
        if self._rows_are_lost:
            set_aside(self.store, self.rows.path)
        if self._group_is_damaged:
            set_aside(self.store, self._path / DOCUMENT)
        if self.attributes:
            self.describe(self.attributes)

    def describe(self, attributes: dict[str, Any], *, durable: bool = False) -> None:
        self.attributes = attributes
        self._repeat_attributes()
        if self.rows.count:
            attributes = attributes | {"outputs": self.outputs.lengths}
        ensure_document(self.store, self._path.parent, group_document({}))
        ensure_document(self.store, self._path, group_document(attributes), durable=durable)

    def _repeat_attributes(self) -> None:
        self.failed.attributes["table"] = self.rows.attributes["table"] = self.attributes
        self.rows.attributes["outputs"] = self.outputs.lengths

    def append_rows(
        self, batches: list[Array], outputs: Layout, check: list[str], *, durable: bool
    ) -> None:
        if not self.rows.count:
            self._begin_rows(outputs)
        self.rows.attributes["check"] = check
        self._append(self.rows, batches, durable=durable)

    def append_failed(self, batches: list[np.ndarray], *, durable: bool) -> None:
        self._append(self.failed, batches, durable=durable)

    def _append(self, array: RowArray, batches: list[np.ndarray], *, durable: bool) -> None:
        if is_first := not array.count:
            self.describe(self.attributes, durable=durable)
        array.append(batches, durable=durable)
        if is_first:  # The group names the outputs only once there are rows.
            self.describe(self.attributes, durable=durable)


def table_attributes(store: Path, name: object) -> dict[str, Any] | None:
    """None if there is no such table, or no copy of its attributes is intact."""
    table = store / FOLDER / str(name)
    copies = [_attributes(table / array).get("table", {}) for array in ("rows", "failed")]
    for attributes in filter(_describes_table, [_attributes(table), *copies]):
        return {key: x for key, x in attributes.items() if key not in (CHECKSUM, "outputs")}
    return None


def _describes_table(attributes: dict[str, Any]) -> bool:
    with suppress(ValueError, KeyError, TypeError):
        is_named = {"level", "fingerprint"} <= set(attributes)
        return is_named and bool(_layout(attributes["inputs"])) and bool(dict(attributes["parts"]))
    return False


def _attributes(node: Path) -> dict[str, Any]:
    document = read_document(node)
    return document["attributes"] if document else {}


def _layout(lengths: Any) -> Layout:
    return Layout(tuple((str(name), length and int(length)) for name, length in lengths))


def numbers_in(folder: Path, level: int, fingerprint: str) -> list[int]:
    """Of a model's tables or caches, newest first. Each change that a check found began one."""
    pattern = re.compile(rf"level_{level}_{fingerprint}_(0|[1-9][0-9]*)")
    names = [entry.name for entry in folder.glob("level_*")]
    return sorted((int(match[1]) for match in map(pattern.fullmatch, names) if match), reverse=True)
