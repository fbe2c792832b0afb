"""Zarr's files, written directly, and for solves read directly too.

Zarr's own writer takes several milliseconds for each small array, most of them with the GIL, and
never waits for the disk. It also makes a group only by first clearing its folder.
"""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from .platforms import retry_while_open

Document = dict[str, Any]

DOCUMENT = "zarr.json"
_NUMBERS = {"name": "bytes", "configuration": {"endian": "little"}}
_TEXT = {"name": "vlen-utf8", "configuration": {}}


def group_document(attributes: dict[str, Any]) -> Document:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def array_document(
    dtype: np.dtype,
    dims: Sequence[str],
    shape: Sequence[int],
    chunks: Sequence[int],
    *,
    separator: str = "/",
    checksum: bool = False,
) -> Document:
    is_text = dtype.kind == "T"
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "dimension_names": dims,
        "data_type": "string" if is_text else dtype.name,
        "fill_value": {"T": "", "f": "NaN", "b": False}.get(dtype.kind, 0),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
        "codecs": [_TEXT if is_text else _NUMBERS, *([{"name": "crc32c"}] if checksum else [])],
        "attributes": {},
    }


def chunk(values: np.ndarray, *, checksum: bool = False) -> bytes:
    if values.dtype.kind == "T":
        words = [word.encode() for word in values.ravel()]
        data = _uint32(len(words)) + b"".join(_uint32(len(word)) + word for word in words)
    else:
        data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    return data + _uint32(google_crc32c.value(data)) if checksum else data


def read_chunk(file: Path, blank: np.ndarray, *, tidy: bool) -> np.ndarray:
    """A chunk with a checksum, or `blank` if it is missing or damaged. `tidy` then deletes it."""
    try:
        return _decoded(file.read_bytes(), blank.dtype).reshape(blank.shape)
    except (FileNotFoundError, ValueError):
        if tidy:
            file.unlink(missing_ok=True)
        return blank


def _decoded(data: bytes, dtype: np.dtype) -> np.ndarray:
    data, checksum = data[:-4], data[-4:]
    if not data or checksum != _uint32(google_crc32c.value(data)):
        raise ValueError("the checksum does not match")
    if dtype.kind != "T":
        return np.frombuffer(data, dtype.newbyteorder("<"))
    words, end = [], 4
    while end < len(data):
        start, end = end + 4, end + 4 + int.from_bytes(data[end : end + 4], "little")
        words.append(data[start:end].decode())
    return np.array(words, dtype=dtype)


def _uint32(number: int) -> bytes:
    return number.to_bytes(4, "little")


def write_document(node: Path, document: Document, *, durable: bool = False) -> None:
    write_atomically(node / DOCUMENT, json.dumps(document).encode(), durable=durable)


def write_atomically(file: Path, data: bytes, *, durable: bool = False) -> None:
    """Readers see the old file or the new one. If `durable`, that holds after a power cut too."""
    draft = file.with_suffix(".new.partial")
    try:
        with draft.open("wb") as stream:
            stream.write(data)
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        retry_while_open(draft.replace, file)
    except BaseException:
        with suppress(OSError):  # The next run deletes a draft that is left.
            draft.unlink()
        raise
