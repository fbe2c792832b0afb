"""Zarr's files, written and read directly.

Zarr's own writer takes several milliseconds for each small array, most of them with the GIL, and
never waits for the disk. It also makes a group only by first clearing its folder.
"""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from .platforms import retry_while_open

Document = dict[str, Any]

DOCUMENT, LISTING, CHECKSUM = "zarr.json", "consolidated_metadata", "crc32c"
_NUMBERS = {"name": "bytes", "configuration": {"endian": "little"}}
_TEXT = {"name": "vlen-utf8", "configuration": {}}


def group_document(attributes: dict[str, Any]) -> Document:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def listing(members: dict[str, Document]) -> Document:
    """The entry of a group's metadata that lists its members, which Zarr calls consolidated."""
    return {LISTING: {"kind": "inline", "must_understand": False, "metadata": members}}


def listed(document: Document | None) -> dict[str, Document]:
    """The members that a group's metadata lists, but for those that are damaged."""
    with suppress(KeyError, TypeError, AttributeError):
        members = (document or {})[LISTING]["metadata"]
        return {name: member for name, member in members.items() if _is_node(member)}
    return {}


def array_document(
    dtype: np.dtype,
    dims: Sequence[str],
    shape: Sequence[int],
    chunks: Sequence[int],
    *,
    separator: str = ".",
) -> Document:
    is_text = dtype.kind == "T"
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "dimension_names": list(dims),
        "data_type": "string" if is_text else dtype.name,
        "fill_value": {"T": "", "f": "NaN", "b": False}.get(dtype.kind, 0),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
        "codecs": [_TEXT if is_text else _NUMBERS, {"name": "crc32c"}],
        "attributes": {},
    }


def folder_document() -> Document:
    """An empty array. Zarr warns of unknown files in a group's folder, but not in an array's."""
    return array_document(np.dtype("int8"), (), (), ())


def chunk(values: np.ndarray) -> bytes:
    if values.dtype.kind != "T":
        return values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    words = [word.encode() for word in values.ravel()]
    return _uint32(len(words)) + b"".join(_uint32(len(word)) + word for word in words)


def with_checksum(data: bytes) -> bytes:
    return data + _uint32(crc(data))


def decoded(data: bytes, dtype: np.dtype) -> np.ndarray:
    """The flat values of a chunk without a checksum."""
    if dtype.kind != "T":
        return np.frombuffer(data, dtype.newbyteorder("<"))
    words, end = [], 4
    while end < len(data):
        start, end = end + 4, end + 4 + int.from_bytes(data[end : end + 4], "little")
        words.append(data[start:end].decode())
    return np.array(words, dtype=dtype)


def crc(*parts: bytes) -> int:
    return reduce(google_crc32c.extend, parts, 0)


def _uint32(number: int) -> bytes:
    return number.to_bytes(4, "little")


def read_file(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def parsed(data: bytes | None) -> Document | None:
    """None unless these bytes are the metadata of a group or an array."""
    with suppress(ValueError, TypeError, AttributeError):
        if _is_node(document := json.loads(data or b"")):
            return document
    return None


def _is_node(document: Document) -> bool:
    is_zarr = document.get("zarr_format") == 3 and document.get("node_type") in ("group", "array")
    return is_zarr and isinstance(document.get("attributes"), dict)


def signed(document: Document) -> Document:
    """With a checksum among its attributes, since damaged JSON may still parse."""
    attributes = {name: x for name, x in document["attributes"].items() if name != CHECKSUM}
    own = {name: x for name, x in document.items() if name != LISTING} | {"attributes": attributes}
    checksum = crc(json.dumps(own, sort_keys=True).encode())
    return document | {"attributes": attributes | {CHECKSUM: checksum}}


def is_intact(document: Document) -> bool:
    """Formats 1 and 2 wrote no checksum, so their metadata has to be taken as it is."""
    stored = document["attributes"].get(CHECKSUM)
    return stored is None or stored == signed(document)["attributes"][CHECKSUM]


def read_document(node: Path) -> Document | None:
    """None if the node's metadata is missing or damaged."""
    document = parsed(read_file(node / DOCUMENT))
    return document if document and is_intact(document) else None


def nodes(folder: Path, path: str) -> Iterator[tuple[str, Document]]:
    """By path, a node and all below it, but for those whose metadata is damaged."""
    if not (document := read_document(folder)):
        return
    yield path, document
    if members := listed(document):
        yield from ((f"{path}/{name}", member) for name, member in members.items())
    elif document["node_type"] == "group":
        for member in sorted(folder.iterdir()):
            yield from nodes(member, f"{path}/{member.name}")


def write_document(node: Path, document: Document, *, durable: bool = False) -> None:
    write_atomically(node / DOCUMENT, json.dumps(signed(document)).encode(), durable=durable)


def write_atomically(file: Path, *parts: bytes, durable: bool = False) -> None:
    """Readers see the old file or the new one. If `durable`, that holds after a power cut too."""
    draft = file.with_suffix(".new.partial")
    try:
        with draft.open("wb") as stream:
            stream.writelines(parts)
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        retry_while_open(draft.replace, file)
    except BaseException:
        with suppress(OSError):  # The next run deletes a draft that is left.
            draft.unlink()
        raise


def sync_folder(folder: Path) -> None:
    """Make the names in a folder last through a power cut."""
    with suppress(OSError):  # Windows and some shared file systems cannot sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
