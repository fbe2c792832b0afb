"""A store's root: recognising one, creating one, and holding it for writing."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, StoreError
from .damage import DAMAGED, ensure_document, set_aside
from .listing import LISTED, RootFile
from .lock import WriterLock
from .platforms import is_desktop_file, retry_while_open
from .zarr_files import (
    CHECKSUM,
    DOCUMENT,
    LISTING,
    Document,
    folder_document,
    group_document,
    is_intact,
    listed,
    parsed,
    read_document,
    write_atomically,
)

logger = logging.getLogger("mlsis_dask")

FORMAT, VERSION = "mlsis-dask", 3
_READABLE = (1, 2, 3)
"""Each format only adds to the one before, so an upgrade rewrites no solve and no result."""

_LOCK = Path("cache", "lock", "holder")
"""The first file that a new store gets, so it marks a folder as a store from the start."""
_COPY = "cache"
"""The group whose attributes repeat those of the root."""
_MENDED = "%s was damaged or missing, and is written anew. Damaged files are kept in %s."


class _Root(NamedTuple):
    file: RootFile
    attributes: dict[str, Any]
    was_recovered: bool
    """Whether the attributes come from elsewhere, since the root's own are damaged."""

    @property
    def damaged(self) -> bool:
        return self.was_recovered or self.file.has_damaged_list


def readable_store(path: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    """The path and attributes of a store, or else an error that says what is there."""
    folder = as_path(path)
    root = _read_root(folder)
    if root is None:
        what = "holds something else" if folder.exists() else "does not exist"
        raise InputError(f"{folder} is not a store of mlsis-dask: it {what}")
    if root.damaged:
        message = "%s is damaged or missing. That costs no solve, and the next run mends it."
        logger.warning(message, folder / DOCUMENT)
    return folder, root.attributes


def as_path(path: object) -> Path:
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"store must be the path of a folder, not {path!r}")
    if "://" in text:
        raise InputError(f"store must be a path on a file system, not the URL {text!r}")
    return Path(text).expanduser()


def _read_root(store: Path) -> _Root | None:
    """None if this is no store."""
    try:
        # These are written after the root, and so are read before it.
        was_made = (store / _LOCK.parent / DOCUMENT).is_file()
        copy = read_document(store / _COPY)
        file = RootFile(store)
        is_marked = was_made or (store / _LOCK).is_file()
    except OSError as error:
        raise StoreError(f"cannot read the store {store}: {error.strerror or error}") from None
    if attributes := _own_attributes(store, file.document):
        return _Root(file, attributes, False)
    if attributes := _own_attributes(store, copy):
        return _Root(file, attributes, True)
    if is_marked:
        return _Root(file, _inferred_attributes(store), was_made or file.data is not None)
    return None


def _own_attributes(store: Path, document: Document | None) -> dict[str, Any] | None:
    """None unless the metadata is intact and that of a store."""
    if document is None or document["attributes"].get("format") != FORMAT:
        return None
    attributes = document["attributes"]
    version, has_checksum = attributes.get("format_version"), CHECKSUM in attributes
    if isinstance(version, int) and version > VERSION:
        # A later format may have another kind of checksum, so only a flipped bit is ruled out.
        known = [VERSION] if has_checksum else [1, 2]
        is_flipped = version < 10 and any((version ^ other).bit_count() == 1 for other in known)
        if not is_flipped or (has_checksum and is_intact(document)):
            raise StoreError(
                f"the store {store} has format version {version}, and this release of mlsis-dask "
                f"knows only versions up to {VERSION}. Upgrade mlsis-dask, or choose another store."
            )
    own = {name: x for name, x in attributes.items() if name not in (CHECKSUM, LISTED)}
    return own if version in _READABLE and is_intact(document) else None


def _inferred_attributes(store: Path) -> dict[str, Any]:
    """What the results and tables still tell of a root that has no intact copy."""
    attributes: dict[str, Any] = {}
    for number in result_numbers(store)[-1:]:
        if latest := read_document(store / "result" / str(number)):
            attributes["seed"] = latest["attributes"].get("seed")
    names = [entry.name for entry in store.glob("solves/level_[0-9]*_*")]
    tables = {int(name.split("_")[1]): name for name in names}
    if len(tables) == len(names):  # Otherwise it is not known which table was the latest.
        attributes["tables"] = [tables.get(level) for level in range(max(tables, default=-1) + 1)]
    return attributes


def result_numbers(store: Path) -> list[int]:
    folder = store / "result"
    names = os.listdir(folder) if folder.is_dir() else []  # noqa: PTH208  Paths are slow to make.
    return sorted(int(name) for name in names if name.isascii() and name.isdigit())


def check_writable(path: object) -> Path:
    """The path, if a store is there or could be made there without touching anything else."""
    root = as_path(path)
    with writing(root):
        # Asked in this order, since another run may make the store at this very moment.
        if os.path.lexists(root) and not _is_vacant(root) and _read_root(root) is None:
            raise InputError(
                f"the store path {root} holds something that is not a store of mlsis-dask. "
                "Nothing was changed; choose a path that is new or an empty folder."
            )
        parent = next(folder for folder in root.absolute().parents if folder.exists())
    if not parent.is_dir():
        raise InputError(f"cannot make the store {root}: {parent} is a file")
    return root


def _is_vacant(root: Path) -> bool:
    """Empty, but for desktop files and the folders of a lock that is not there yet."""
    own = {root / folder for folder in _LOCK.parents}
    return root.is_dir() and all(
        (entry in own and entry.is_dir()) or is_desktop_file(entry) for entry in root.rglob("*")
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
        root = _read_root(path)
        assert root is not None, "the lock marks the folder as a store"
        self.file = root.file
        for pattern in ("*.partial", "cache/**/*.partial", "solves/**/*.partial"):
            for leftover in filter(Path.is_file, path.glob(pattern)):
                # macOS deletes a file's `._` companion along with it.
                retry_while_open(partial(leftover.unlink, missing_ok=True))
        self._attributes = root.attributes | {"format": FORMAT, "format_version": VERSION}
        if root.damaged:
            set_aside(path, path / DOCUMENT)
            logger.warning(_MENDED, path / DOCUMENT, path / DAMAGED)
        if root.damaged or self._attributes != root.attributes:
            _restore_from_list(path, self.file)
            self.file.write(self._attributes)
        self._write_copy()
        ensure_document(path, path / _LOCK.parent, folder_document())
        plain = {"solves": group_document({}), "result": group_document({})}
        for name, document in (plain | {DAMAGED: folder_document()}).items():
            if (path / name).is_dir():
                ensure_document(path, path / name, document)

    def recall(self, name: str) -> Any:
        return self._attributes.get(name)

    def remember(self, **attributes: Any) -> None:
        if self._attributes | attributes != self._attributes:
            self._write(attributes, None)

    def list_contents(self, **attributes: Any) -> None:
        """Remember these attributes, and list every group and array in the root."""
        self._write(attributes, result_numbers(self.path))

    def _write(self, attributes: dict[str, Any], results: list[int] | None) -> None:
        self._attributes |= attributes
        with writing(self.path):
            # One of the two is synced. With its list, the root takes far longer than its copy.
            self._write_copy(durable=results is not None)
            self.file.write(self._attributes, results)

    def _write_copy(self, *, durable: bool = False) -> None:
        document = group_document(self._attributes)
        ensure_document(self.path, self.path / _COPY, document, durable=durable)


def _restore_from_list(store: Path, file: RootFile) -> None:
    """Formats 1 and 2 have one copy of the metadata of solves: the list, which a run outdates."""
    documents = listed(parsed(file.data))
    for node in [*store.glob("solves/*/"), *store.glob("solves/*/*/"), *store.glob("cache/*/")]:
        document = documents.get(node.relative_to(store).as_posix())
        if document and not read_document(node):
            set_aside(store, node / DOCUMENT)
            document.pop(LISTING, None)
            write_atomically(node / DOCUMENT, json.dumps(document).encode(), durable=True)
            logger.warning(_MENDED, node / DOCUMENT, store / DAMAGED)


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
