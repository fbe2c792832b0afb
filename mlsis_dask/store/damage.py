"""Keeping damaged files, and saying what they cost."""

import hashlib
import logging
from itertools import count
from pathlib import Path

from .platforms import retry_while_open
from .zarr_files import (
    DOCUMENT,
    Document,
    folder_document,
    read_document,
    signed,
    write_atomically,
    write_document,
)

logger = logging.getLogger("mlsis_dask")

DAMAGED = "damaged"
"""The folder of a store that keeps its damaged files. Nothing in it is ever read or deleted."""


def set_aside(store: Path, path: Path) -> None:
    """Copy a file, so that it can then be replaced in one step, or move a whole folder."""
    if not path.exists():
        return
    folder, name = store / DAMAGED, "-".join(path.relative_to(store).parts)
    folder.mkdir(exist_ok=True)
    if not (folder / DOCUMENT).exists():
        write_document(folder, folder_document())
    if path.is_dir():
        places = (folder / f"{name}-{number}" for number in count(1))
        retry_while_open(path.rename, next(place for place in places if not place.exists()))
    else:
        data = path.read_bytes()
        digest = hashlib.sha256(data).hexdigest()[:8]
        write_atomically(folder / f"{name}-{digest}", data, durable=True)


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
