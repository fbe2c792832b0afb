"""A store's root: recognising one, creating one, and holding it for writing."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, StoreError
from .lock import WriterLock
from .platforms import is_desktop_file, retry_while_open
from .zarr_files import DOCUMENT, array_document, group_document, write_document

FORMAT, VERSION = "mlsis-dask", 2
_READABLE = (1, 2)
"""Format 2 only adds to format 1, so raising the version is all that an upgrade does."""

_LOCK = Path("cache", "lock", "holder")
"""Inside the folder of an array, since Zarr warns of files that it does not know in a group's."""


def check_store(path: str | os.PathLike[str]) -> Path:
    """The path of a store that this version can read, or else an error that says what is there."""
    root = as_path(path)
    try:
        stored_attributes(root)
    except FileNotFoundError:
        what = "holds something else" if root.exists() else "does not exist"
        raise InputError(f"{root} is not a store of mlsis-dask: it {what}") from None
    return root


def as_path(path: object) -> Path:
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"store must be the path of a folder, not {path!r}")
    if "://" in text:
        raise InputError(f"store must be a path on a file system, not the URL {text!r}")
    return Path(text).expanduser()


def stored_attributes(root: Path) -> dict[str, Any]:
    """The store's attributes. Raises FileNotFoundError if `root` is no store."""
    try:
        attributes = json.loads((root / DOCUMENT).read_bytes())["attributes"]
        ours, version = attributes["format"] == FORMAT, attributes["format_version"]
    except PermissionError as error:
        raise StoreError(f"cannot read the store {root}: {error.strerror}") from None
    except (OSError, ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise FileNotFoundError
    if version not in _READABLE:
        raise StoreError(
            f"the store {root} has format version {version}, and this release of mlsis-dask knows "
            f"only versions up to {VERSION}. Upgrade mlsis-dask, or choose another store."
        )
    return attributes


def check_writable(path: object) -> Path:
    """The path, if a store is there or could be made there without touching anything else."""
    root = as_path(path)
    try:
        stored_attributes(root)
    except FileNotFoundError:
        with writing(root):
            if os.path.lexists(root) and not _is_vacant(root):
                raise InputError(
                    f"the store path {root} holds something that is not a store of mlsis-dask. "
                    "Nothing was changed; choose a path that is new or an empty folder."
                ) from None
            parent = next(folder for folder in root.absolute().parents if folder.exists())
        if not parent.is_dir():
            raise InputError(f"cannot make the store {root}: {parent} is a file") from None
    return root


def _is_vacant(root: Path) -> bool:
    """Empty, but for desktop files and the remains of a run killed while it created the store."""
    if (root / _LOCK).is_file() and (root / _LOCK.parent / DOCUMENT).is_file():
        return True  # A store whose root metadata is damaged.
    own = {root / part for part in (_LOCK, *_LOCK.parents)}
    begun = (root / _LOCK).is_file()
    return root.is_dir() and all(
        entry in own or is_desktop_file(entry) or (begun and entry.match("zarr.*.partial"))
        for entry in root.rglob("*")
    )


@contextmanager
def writing(root: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"cannot write to the store {root}: {error.strerror or error}. What it held is intact, "
            "and the run goes on from there once that is mended."
        ) from error


class Store:
    """An open store, held by this run alone."""

    def __init__(self, path: Path, lock: WriterLock) -> None:
        self.path = path
        self.lock = lock
        for pattern in ("*.partial", "cache/**/*.partial", "solves/**/*.partial"):
            for leftover in path.glob(pattern):
                # macOS deletes a file's `._` companion along with it.
                retry_while_open(partial(leftover.unlink, missing_ok=True))
        try:
            self._attributes = stored_attributes(path)
        except FileNotFoundError:
            self._attributes = {}
        self.remember(format=FORMAT, format_version=VERSION)
        if not _is_readable(path / "cache"):
            write_document(path / "cache", group_document({}))
        if not _is_readable(path / _LOCK.parent):
            write_document(path / _LOCK.parent, array_document(np.dtype("int8"), (), (), ()))

    def recall(self, name: str) -> Any:
        return self._attributes.get(name)

    def remember(self, **attributes: Any) -> None:
        if self._attributes | attributes != self._attributes:
            self._attributes |= attributes
            with writing(self.path):
                write_document(self.path, group_document(self._attributes), durable=True)


def _is_readable(node: Path) -> bool:
    try:
        return json.loads((node / DOCUMENT).read_bytes())["zarr_format"] == 3
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False


@contextmanager
def open_store(path: object) -> Iterator[Store]:
    root = check_writable(path).absolute()
    with writing(root):
        (root / _LOCK).parent.mkdir(parents=True, exist_ok=True)
        lock = WriterLock(root / _LOCK, root)
    try:
        with writing(root):
            store = Store(root, lock)
        yield store
    finally:
        lock.release()
