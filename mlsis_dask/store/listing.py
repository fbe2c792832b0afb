"""The root's list of every group and array, which Zarr calls consolidated metadata.

xarray warns if it finds no such list. The list follows the root's own metadata, and has a line for
each result. So the root can be read and a result can be added without parsing the earlier results.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from .zarr_files import (
    DOCUMENT,
    LISTING,
    Document,
    crc,
    group_document,
    parsed,
    read_document,
    read_file,
    signed,
    write_atomically,
    write_document,
)

_SEPARATOR = f', "{LISTING}": '.encode()
_EMPTY = {"kind": "inline", "must_understand": False, "metadata": {}}
LISTING_CHECKSUM = "listing_crc32c"
_RELEASED = Path("cache", "lock", "listing.json")
"""The part of the list of format 1 or 2 that describes solves, kept when the format is raised."""


class RootFile:
    """The root's metadata, with its list left as text."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self.data = read_file(store / DOCUMENT)
        head, separator, self._listing = (self.data or b"").partition(_SEPARATOR)
        self.document = parsed(head + b"}" if separator else head)
        self._lines: dict[bytes, bytes] = {}
        """By their first key, the lines of the list that are known to be intact."""
        self.listing_is_damaged = False
        if not (self.document and separator):
            return
        checksum = self.document["attributes"].get(LISTING_CHECKSUM)
        if checksum is None:
            self.listing_is_damaged = parsed(self.data) is None
        elif checksum != crc(self._listing):
            self.listing_is_damaged = True
        else:
            lines = [line.removesuffix(b",") for line in self._listing.split(b"\n")[1:-1]]
            self._lines = {line[: line.index(b":")]: line for line in lines}

    def write(self, attributes: dict[str, Any], results: list[int] | None = None) -> None:
        """With a list if the numbers of the `results` are given. A run outdates any list."""
        if results is None:
            write_document(self._store, group_document(attributes), durable=True)
            return
        listing = self._list(results)
        head = signed(group_document(attributes | {LISTING_CHECKSUM: crc(listing)}))
        data = json.dumps(head).encode().removesuffix(b"}") + _SEPARATOR + listing
        write_atomically(self._store / DOCUMENT, data)

    def forget(self, result: int) -> None:
        """Have this result listed anew."""
        self._lines.pop(f'"result/{result}"'.encode(), None)

    def _list(self, results: list[int]) -> bytes:
        others = [folder for folder in sorted(self._store.iterdir()) if folder.name != "result"]
        lines = [self._line(folder) for folder in others]
        lines.append(json.dumps({"result": group_document({}) | {LISTING: _EMPTY}})[1:-1].encode())
        for number in results:
            key = f'"result/{number}"'.encode()
            if key not in self._lines:
                self._lines[key] = self._line(self._store / "result" / str(number))
            lines.append(self._lines[key])
        lines = list(filter(None, lines))
        lines[0] = json.dumps(_EMPTY).encode().removesuffix(b"}}") + b"\n" + lines[0]
        lines[-1] += b"\n}}}"
        return b",\n".join(lines)

    def _line(self, folder: Path) -> bytes:
        nodes = {path.relative_to(self._store).as_posix(): node for path, node in _nodes(folder)}
        return json.dumps(nodes, separators=(",", ":"))[1:-1].encode()

    def keep_released_listing(self) -> None:
        """It has the only copy of the metadata of the solves that formats 1 and 2 stored."""
        nodes = _listed(self.data)
        if solves := {path: x for path, x in nodes.items() if not path.startswith("result")}:
            data = json.dumps({LISTING: {"metadata": solves}}).encode()
            write_atomically(self._store / _RELEASED, data)


def _nodes(folder: Path) -> Iterator[tuple[Path, Document]]:
    """A node and all below it, but for those whose metadata is damaged."""
    document = read_document(folder)
    if document and document["node_type"] == "array":
        yield folder, document
    elif document:
        # Without a list of its own, Zarr searches an empty group's folder for members.
        yield folder, document | {LISTING: _EMPTY}
        for member in sorted(folder.iterdir()):
            yield from _nodes(member)


def released_attributes(store: Path, node: Path) -> dict[str, Any]:
    """A node's attributes as the root of format 1 or 2 listed them; empty if it did not."""
    nodes = _listed(read_file(store / _RELEASED) or read_file(store / DOCUMENT))
    with suppress(KeyError, TypeError, ValueError):
        return dict(nodes[node.relative_to(store).as_posix()]["attributes"])
    return {}


def _listed(data: bytes | None) -> dict[str, Any]:
    with suppress(ValueError, KeyError, TypeError):
        return dict(json.loads(data or b"")[LISTING]["metadata"])
    return {}
