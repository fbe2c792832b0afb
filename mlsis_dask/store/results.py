"""Results in a Zarr store.

Each result is a group of its own, ``result/1``, ``result/2`` and so on, that is never changed. It
is written in a draft folder and appears by one rename, so a crash leaves either all of it or none.

A result has about 80 arrays, and in plain Zarr each takes a folder and two files. So a group's own
metadata lists that of its arrays, as Zarr's consolidated metadata does, and an array whose entries
are all equal has that value as its fill value and no file at all. In formats 1 and 2, every array
has its own files.
"""

import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Iterator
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
    Document,
    array_document,
    chunk,
    decoded,
    group_document,
    listing,
    nodes,
    read_file,
    with_checksum,
)

Files = dict[str, bytes]
"""By their path in a result."""

_UNLISTED = "steps"
"""The group whose arrays have files of metadata, so that a reader which ignores lists finds it."""
_DRAFT = Path("cache", "lock", "result")
"""In the folder of an array, where no reader looks."""
_OF_THE_RUN = {"seconds", "finished", "cache_hits", "cost", "number"}
"""Facts and variables that tell a replay from its first run. A study's `cost` counts new solves."""


def save(result: Result, store: Store) -> int:
    """Add `result`, unless it replays one that is stored, and give its number."""
    facts, groups = result._contents()
    identity, known = _identity(facts, groups), store.recall("results") or {}
    numbers, results = result_numbers(store.path), store.path / "result"
    number = known.get(identity)
    try:
        store.lock.check()
        if number not in numbers:
            number = next_number(store.path)
            # A number comes up again if the user has deleted a result.
            known = {key: n for key, n in known.items() if n != number} | {identity: number}
        elif not _is_whole(results / str(number)):
            set_aside(store.path, results / str(number))
        if not (results / str(number)).exists():
            ensure_document(store.path, results, group_document({}))
            _write(store.path, results / str(number), _files(facts, groups))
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
        return _contents(store / "result" / str(number))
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


def _files(facts: dict[str, Any], groups: Groups) -> Files:
    documents = {DOCUMENT: group_document(facts | {"checksum": _checksum(facts, groups)})}
    chunks: Files = {}
    for path, group in groups.items():
        arrays = {}
        for name, variable in group.variables.items():
            arrays[name], data = _array(variable)
            if data:
                chunks[_chunk_name(f"{path}/{name}", arrays[name])] = data
        document = group_document(group.attributes)
        # A list of its arrays would hide the groups within a group.
        if path == _UNLISTED or any(other.startswith(f"{path}/") for other in groups):
            documents |= {f"{path}/{name}/{DOCUMENT}": x for name, x in arrays.items()}
        else:
            document |= listing(arrays)
        documents[f"{path}/{DOCUMENT}"] = document
    return chunks | {name: json.dumps(x).encode() for name, x in documents.items()}


def _array(variable: Variable) -> tuple[Document, bytes | None]:
    """An array's metadata, and its only chunk unless the fill value says it all."""
    dims, values = variable
    chunks = [max(1, size) for size in values.shape]
    document = array_document(values.dtype, dims, values.shape, chunks)
    if not values.size:
        return document, None
    data, first = chunk(values), values.item(0)
    # Zarr names the numbers that are not finite by text, in Python's own spelling of them in JSON.
    fill = json.dumps(first) if values.dtype.kind == "f" and not np.isfinite(first) else first
    if data == chunk(np.full(values.shape, fill, values.dtype)):
        return document | {"fill_value": fill}, None
    return document, with_checksum(data)


def _chunk_name(array: str, document: Document) -> str:
    return f"{array}/c" + ".0" * len(document["shape"])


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
    """Whether a result's files are as they were written, also in what only Zarr reads of them."""
    try:
        files = _files(*_contents(folder))
    except Exception:  # Damaged files raise many kinds.
        return False
    return all(read_file(folder / name) == data for name, data in files.items())


def _contents(folder: Path) -> tuple[dict[str, Any], Groups]:
    """Read without Zarr, whose reader takes milliseconds for each array."""
    groups: Groups = {}
    for node, document in nodes(folder, "."):
        path = node.removeprefix("./")
        if document["node_type"] == "group":
            groups[path] = Group({}, document["attributes"])
            continue
        shape, kind = document["shape"], document["data_type"]
        dtype = np.dtypes.StringDType() if kind == "string" else np.dtype(kind)
        if data := read_file(folder / _chunk_name(path, document)):
            has_checksum = document["codecs"][-1]["name"] == "crc32c"
            values = decoded(data[:-4] if has_checksum else data, dtype).reshape(shape).copy()
        else:
            values = np.full(shape, document["fill_value"], dtype)
        parent, _, name = path.rpartition("/")
        groups[parent].variables[name] = tuple(document["dimension_names"]), values
    facts = groups.pop(".", Group()).attributes
    if facts.pop("checksum", None) != _checksum(facts, groups):
        raise ValueError("its checksum does not match")
    return facts, groups
