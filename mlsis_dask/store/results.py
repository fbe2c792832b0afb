"""Results in a Zarr store.

Each result is a group of its own, ``result/1``, ``result/2`` and so on, that is never changed. It
is written in a draft folder and appears by one rename, so a crash leaves either all of it or none.

In Zarr an array takes three inodes, and a result has about a hundred. So the whole result is one
zipped Zarr store, whose bytes are the array ``archive``. Its facts and a few chosen groups also lie
beside that as they are. Formats 1 and 2 have every group as it is, and no archive.
"""

import hashlib
import io
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError, StoreError
from ..results.groups import Group, Groups, Variable
from ..results.result import Result
from .damage import ensure_document, set_aside
from .platforms import retry_while_open
from .root import Store, readable_store, result_numbers
from .zarr_files import (
    DOCUMENT,
    array_document,
    chunk,
    decoded,
    group_document,
    read_file,
)

Files = dict[str, bytes]
"""By their path in a result."""

_ARCHIVE = "archive"
_DRAFT = Path("cache", "lock", "result")
"""In the folder of an array, where no reader looks."""
_OF_THE_RUN = {"seconds", "finished", "cache_hits", "cost", "number"}
"""Facts and variables that tell a replay from its first run. A study's `cost` counts new solves."""


def save(result: Result, store: Store, unpacked: Collection[str] = ()) -> int:
    """Add `result`, unless it replays one that is stored, and give its number.

    The groups that are named as `unpacked` can be read without opening the archive.
    """
    facts, groups = result._contents()
    identity, known = _identity(facts, groups), store.recall("results") or {}
    numbers, results = result_numbers(store.path), store.path / "result"
    number = known.get(identity)
    try:
        if number not in numbers:
            number = next_number(store.path)
            # A number comes up again if the user has deleted a result.
            known = {key: n for key, n in known.items() if n != number} | {identity: number}
        elif not _is_whole(results / str(number)):
            set_aside(store.path, results / str(number))
        if not (results / str(number)).exists():
            ensure_document(store.path, results, group_document({}))
            _write(store.path, results / str(number), _packed(facts, groups, unpacked))
            store.file.forget(number)
    except OSError as error:
        raise StoreError(
            f"cannot write the result to {store.path}: {error.strerror or error}. The solves so "
            "far are kept: once that is mended, the same command finishes from them."
        ) from None
    store.list_contents(results=known, latest_result=[number, max([number, *numbers])])
    return number


def read(path: str | os.PathLike[str], number: int | None) -> tuple[dict[str, Any], Groups]:
    """A stored result's facts and datasets, in memory."""
    store, numbers, latest = _find(path)
    number = latest if number is None else checks.whole("number", number)
    if number not in numbers:
        raise InputError(f"{store} has no result {number}; its latest is {numbers[-1]}")
    return _read(store, number)


def _read(store: Path, number: int) -> tuple[dict[str, Any], Groups]:
    try:
        return _contents(_read_files(store / "result" / str(number)))
    except Exception as error:  # Damaged files raise many kinds.
        raise StoreError(
            f"result {number} in {store} is damaged: {error}. Running the same command again "
            "makes it anew from the stored solves."
        ) from None


def overview(path: str | os.PathLike[str]) -> tuple[dict[int, Result | None], int]:
    """Each number with its result, or with None if that is damaged, and the latest run's number."""
    store, numbers, latest = _find(path)
    results: dict[int, Result | None] = {}
    for number in numbers:
        try:
            results[number] = Result(*_read(store, number))
        except StoreError:
            results[number] = None
    return results, latest


def next_number(store: Path) -> int:
    return max(result_numbers(store), default=0) + 1


def _find(path: str | os.PathLike[str]) -> tuple[Path, list[int], int]:
    """A store, the numbers of its results, and that of the result which its latest run gave."""
    store, attributes = readable_store(path)
    numbers = result_numbers(store)
    if not numbers:
        raise StoreError(
            f"{store} holds no result yet: its run is still going, or was stopped. "
            "The same command goes on where it stopped."
        )
    latest, highest = attributes.get("latest_result", (None, None))
    # A run may be killed between adding its result and recording that.
    return store, numbers, latest if highest == numbers[-1] and latest in numbers else numbers[-1]


def _identity(facts: dict[str, Any], groups: Groups) -> str:
    """A digest that a result shares with its replays."""

    def kept(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: kept(x) for key, x in value.items() if key not in _OF_THE_RUN}
        return [kept(x) for x in value] if isinstance(value, list | tuple) else value

    same = {path: Group(kept(x.variables), kept(x.attributes)) for path, x in groups.items()}
    return hashlib.sha256(b"".join(_parts(kept(facts), same))).hexdigest()[:24]


def _checksum(facts: dict[str, Any], groups: Groups) -> int:
    total = 0
    for part in _parts(facts, groups):
        total = zlib.crc32(part, total)
    return total


def _parts(facts: dict[str, Any], groups: Groups) -> Iterator[bytes]:
    """All of a result as bytes. Stores hold checksums of these, so their recipe is fixed."""
    yield json.dumps(facts, sort_keys=True).encode()
    for path, group in sorted(groups.items()):
        yield json.dumps([path, group.attributes], sort_keys=True).encode()
        for name, (dims, values) in sorted(group.variables.items()):
            yield json.dumps([name, dims, values.shape]).encode()
            yield chunk(values)


def _packed(facts: dict[str, Any], groups: Groups, unpacked: Collection[str]) -> Files:
    files = {DOCUMENT: _json(group_document(facts | {"checksum": _checksum(facts, groups)}))}
    for path, group in groups.items():
        files[f"{path}/{DOCUMENT}"] = _json(group_document(group.attributes))
        for name, variable in group.variables.items():
            files |= _array_files(f"{path}/{name}", variable)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    shown = {name: x for name, x in files.items() if name.split("/")[0] in (DOCUMENT, *unpacked)}
    return shown | _archive_files(stream.getvalue())


def _archive_files(data: bytes) -> Files:
    return _array_files(_ARCHIVE, (("archive_byte",), np.frombuffer(data, np.uint8)))


def _array_files(path: str, variable: Variable) -> Files:
    dims, values = variable
    chunks = [max(1, size) for size in values.shape]
    document = array_document(values.dtype, dims, values.shape, chunks, separator=".")
    files = {f"{path}/{DOCUMENT}": _json(document)}
    if values.size:
        files[f"{path}/c" + ".0" * values.ndim] = chunk(values)
    return files


def _json(document: dict[str, Any]) -> bytes:
    return json.dumps(document).encode()


def _write(store: Path, folder: Path, files: Files) -> None:
    draft = store / _DRAFT
    shutil.rmtree(draft, ignore_errors=True)
    try:
        for name, data in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(data)
        retry_while_open(draft.rename, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _is_whole(folder: Path) -> bool:
    """Whether a result's archive is intact, and the files beside it are as they were written."""
    try:
        files = _read_files(folder)
        _contents(files)
        files |= _archive_files((folder / _ARCHIVE / "c.0").read_bytes())
    except Exception:  # Damaged files raise many kinds.
        return False
    there = {DOCUMENT, *(entry.name for entry in folder.iterdir())}
    return all(read_file(folder / k) == x for k, x in files.items() if k.split("/")[0] in there)


def _read_files(folder: Path) -> Files:
    if (folder / _ARCHIVE).is_dir():
        with zipfile.ZipFile(folder / _ARCHIVE / "c.0") as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    files = filter(Path.is_file, folder.rglob("*"))
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def _contents(files: Files) -> tuple[dict[str, Any], Groups]:
    """Read without Zarr, whose reader takes milliseconds for each array."""
    groups: Groups = {}
    for parts in sorted(name.split("/")[:-1] for name in files if Path(name).name == DOCUMENT):
        document = json.loads(files["/".join([*parts, DOCUMENT])])
        if document["node_type"] == "group":
            groups["/".join(parts)] = Group({}, document["attributes"])
            continue
        shape, kind = document["shape"], document["data_type"]
        dtype = np.dtypes.StringDType() if kind == "string" else np.dtype(kind)
        data = files["/".join([*parts, "c" + ".0" * len(shape)])] if all(shape) else b""
        variable = tuple(document["dimension_names"]), decoded(data, dtype).reshape(shape).copy()
        groups["/".join(parts[:-1])].variables[parts[-1]] = variable
    facts = groups.pop("").attributes
    if facts.pop("checksum", None) != _checksum(facts, groups):
        raise ValueError("its checksum does not match")
    return facts, groups
