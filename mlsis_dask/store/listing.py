"""The root's list of every group and array, which Zarr calls consolidated metadata.

xarray warns if it finds no such list. It follows the root's own metadata, with the results on one
line and the rest on the next. So the root can be read, and a result can be added, without parsing
the earlier results.
"""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

from .zarr_files import (
    DOCUMENT,
    LISTING,
    crc,
    group_document,
    listing,
    nodes,
    parsed,
    read_file,
    signed,
    write_atomically,
    write_document,
)

LISTED = "listed"
"""The attribute of the root that has the checksum of the list, and the numbers of its results."""
_SEPARATOR = f', "{LISTING}": '.encode()
_OPENING = _SEPARATOR + json.dumps(
    listing({"result": group_document({}) | listing({})})[LISTING]
).encode().removesuffix(b"}}")


class RootFile:
    """The root's metadata, with its list left as text."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self.data = read_file(store / DOCUMENT)
        data = self.data or b""
        self._start = data.find(_SEPARATOR)
        self.document = parsed(data[: self._start] + b"}" if self._start > 0 else data)
        self._numbers: list[int] = []
        self._results = [_OPENING]
        """In parts, the line that lists the results with those numbers."""

    @cached_property
    def has_damaged_list(self) -> bool:
        """The results of a list that proves intact are not listed anew."""
        if not (self.data and self.document and self._start > 0):
            return False
        if LISTED not in self.document["attributes"]:  # Formats 1 and 2 have no checksum.
            return parsed(self.data) is None
        checksum, numbers = self.document["attributes"][LISTED]
        end = self.data.rfind(b"\n")
        results = self.data[self._start : end]
        if checksum != crc(results, self.data[end:]):
            return True
        self._numbers, self._results = numbers, [results]
        return False

    def forget(self, result: int) -> None:
        """Have this result listed anew."""
        if result in self._numbers:
            self._numbers, self._results = [], [_OPENING]

    def write(self, attributes: dict[str, Any], results: list[int] | None = None) -> None:
        """With a list if the numbers of the `results` are given. A run outdates any list."""
        if results is None:
            write_document(self._store, group_document(attributes), durable=True)
            return
        if results[: len(self._numbers)] != self._numbers:
            self.forget(self._numbers[0])
        new = results[len(self._numbers) :]
        self._results += [self._entries(self._store / "result" / str(number)) for number in new]
        self._numbers = results
        others = [self._entries(x) for x in sorted(self._store.iterdir()) if x.name != "result"]
        parts = [*self._results, b"\n", *others, b"}}}"]
        head = signed(group_document(attributes | {LISTED: [crc(*parts), results]}))
        write_atomically(self._store / DOCUMENT, json.dumps(head)[:-1].encode(), *parts)

    def _entries(self, folder: Path) -> bytes:
        """Those of a node and of all below it, after a comma."""
        # Without a list of its own, Zarr searches an empty group's folder for members.
        empty = {"group": listing({}), "array": {}}
        name, found = folder.relative_to(self._store).as_posix(), {}
        for path, node in nodes(folder, name):
            found[path] = node | empty[node["node_type"]]
        return b"," + json.dumps(found, separators=(",", ":"))[1:-1].encode() if found else b""
