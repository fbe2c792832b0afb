"""Keeping damaged files, and finding a flipped bit."""

import hashlib
import logging
from pathlib import Path

from .platforms import retry_while_open
from .zarr_files import (
    DOCUMENT,
    Document,
    crc,
    folder_document,
    read_document,
    read_file,
    signed,
    write_atomically,
    write_document,
)

logger = logging.getLogger("mlsis_dask")

DAMAGED = "damaged"
"""The folder of a store that keeps its damaged files. Nothing in it is ever read or deleted."""


def set_aside(store: Path, path: Path) -> None:
    """Copy a file, so that it can then be replaced in one step, or move a whole folder."""
    name = "-".join(path.relative_to(store).parts)
    if path.is_dir():
        folder = _damaged_folder(store)
        number = 1
        while (folder / f"{name}-{number}").exists():
            number += 1
        retry_while_open(path.rename, folder / f"{name}-{number}")
    elif (data := read_file(path)) is not None:
        digest = hashlib.sha256(data).hexdigest()[:8]
        write_atomically(_damaged_folder(store) / f"{name}-{digest}", data, durable=True)


def _damaged_folder(store: Path) -> Path:
    folder = store / DAMAGED
    folder.mkdir(exist_ok=True)
    if not (folder / DOCUMENT).exists():
        write_document(folder, folder_document())
    return folder


def ensure_document(store: Path, node: Path, document: Document, *, durable: bool = False) -> None:
    """Give a group or an array this metadata. If what it had is damaged, that is set aside."""
    found = read_document(node)
    if found is None:
        node.mkdir(exist_ok=True)
        set_aside(store, node / DOCUMENT)
    if found != signed(document):
        write_document(node, document, durable=durable)


def report(store: Path, what: str, missing: int | None) -> None:
    """Say that something was mended. `missing` counts its lost solves, or is None for all."""
    loss = "All its solves were recovered"
    if missing != 0:
        lost = "Its solves" if missing is None else f"{missing} of its solves"
        loss = f"{lost} could not be recovered, and are solved again"
    message = "%s had damaged or missing files. %s. Damaged files are kept in %s."
    logger.warning(message, what, loss, store / DAMAGED)


def without_checksum(data: bytes) -> bytes | None:
    """A chunk's contents, or None if they do not match its checksum."""
    return data[:-4] if len(data) > 4 and not _syndrome(data) else None


def with_one_bit_repaired(data: bytes) -> bytes | None:
    """A damaged chunk's contents, if one flipped bit explains its checksum.

    A CRC is linear, so the difference of the two checksums is the checksum of the error alone.
    Running it backwards, byte by byte, leaves a single bit at the byte where one was flipped.
    Other damage looks like that with a chance of the chunk's bits in 2³², so the caller must check.
    """
    if len(data) <= 4:
        return None
    contents, state = bytearray(data[:-4]), _syndrome(data)
    if state.bit_count() == 1:  # The bit is in the checksum itself.
        return bytes(contents)
    steps = [crc(bytes([byte])) ^ crc(b"\0") for byte in range(256)]
    by_top_byte = {step >> 24: (step, byte) for byte, step in enumerate(steps)}
    for place in reversed(range(len(contents))):
        step, byte = by_top_byte[state >> 24]
        state = (state ^ step) << 8 | byte
        if state < 256 and state.bit_count() == 1:
            contents[place] ^= state
            return bytes(contents)
    return None


def _syndrome(data: bytes) -> int:
    return crc(data[:-4]) ^ int.from_bytes(data[-4:], "little")
