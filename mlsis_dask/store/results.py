"""Results in a Zarr store.

Each result is a group of its own, ``result/1``, ``result/2`` and so on, that is never changed. It
is written in a draft folder and appears by one rename, so a crash leaves either all of it or none.
"""

import json
import os
import shutil
import zlib
from pathlib import Path
from typing import Any

import zarr

from .. import checks
from ..errors import InputError, StoreError
from ..results.groups import Group, Groups, Variable
from ..results.result import Result
from .platforms import retry_while_open
from .root import check_store
from .zarr_files import DOCUMENT, array_document, chunk, group_document, write_document


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Add `result` to a store whose lock the caller holds."""
    store = Path(path)
    results = store / "result"
    draft = results / ".partial"
    facts, groups = result._contents()
    root = Group(attributes=facts | {"checksum": _checksum(facts, groups)})
    try:
        shutil.rmtree(draft, ignore_errors=True)
        results.mkdir(exist_ok=True)
        write_document(results, group_document({}), durable=True)
        for name, group in ({"": root} | groups).items():
            _write_group(draft / name, group)
        retry_while_open(draft.rename, results / str(next_number(store)))
        _consolidate(store)
    except OSError as error:
        raise StoreError(
            f"cannot write the result to {store}: {error.strerror or error}. The solves so far "
            "are kept: once that is mended, the same command finishes from them."
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def read(path: str | os.PathLike[str], number: int | None) -> tuple[dict[str, Any], Groups]:
    """A stored result's facts and datasets, in memory."""
    store = check_store(path)
    numbers = _numbers(store)
    if not numbers:
        raise StoreError(
            f"{store} holds no result yet: its run is still going, or was stopped. "
            "The same command goes on where it stopped."
        )
    number = numbers[-1] if number is None else checks.whole("number", number)
    if number not in numbers:
        raise InputError(f"{store} has no result {number}; its latest is {numbers[-1]}")
    try:
        groups = _read_groups(store / "result" / str(number))
        facts = groups.pop(".").attributes
        if facts.pop("checksum", None) != _checksum(facts, groups):
            raise ValueError("its checksum does not match")
    except Exception as error:  # Zarr and its codecs raise many kinds on damaged files.
        raise StoreError(
            f"result {number} in {store} is damaged: {error}. Running the same command again "
            "makes it anew from the stored solves."
        ) from None
    return facts, groups


def next_number(store: Path) -> int:
    return max(_numbers(store), default=0) + 1


def _numbers(store: Path) -> list[int]:
    names = [entry.name for entry in (store / "result").glob("*")]
    return sorted(int(name) for name in names if name.isascii() and name.isdigit())


def _checksum(facts: dict[str, Any], groups: Groups) -> int:
    """A checksum of the contents, since Zarr silently reads a lost chunk as zeros."""
    total = zlib.crc32(json.dumps(facts, sort_keys=True).encode())
    for path, group in sorted(groups.items()):
        total = zlib.crc32(json.dumps([path, group.attributes], sort_keys=True).encode(), total)
        for name, (dims, values) in sorted(group.variables.items()):
            total = zlib.crc32(json.dumps([name, dims, values.shape]).encode(), total)
            total = zlib.crc32(chunk(values), total)
    return total


def _write_group(folder: Path, group: Group) -> None:
    folder.mkdir()
    (folder / DOCUMENT).write_text(json.dumps(group_document(group.attributes)))
    for name, variable in group.variables.items():
        _write_array(folder / name, variable)


def _write_array(folder: Path, variable: Variable) -> None:
    dims, values = variable
    chunks = [max(1, size) for size in values.shape]
    document = array_document(values.dtype, dims, values.shape, chunks, separator=".")
    folder.mkdir()
    (folder / DOCUMENT).write_text(json.dumps(document))
    if values.size:
        (folder / ("c" + ".0" * values.ndim)).write_bytes(chunk(values))


def _read_groups(folder: Path) -> Groups:
    """With the root as ".". Zarr's own listing would warn of each file that a desktop left."""
    groups: Groups = {}
    for place in sorted(file.parent for file in folder.rglob(DOCUMENT)):
        path = place.relative_to(folder).as_posix()
        node: Any = zarr.open(place, mode="r", zarr_format=3)
        if isinstance(node, zarr.Group):
            groups[path] = Group({}, dict(node.attrs))
        else:
            parent, name = path.rsplit("/", 1)
            groups[parent].variables[name] = node.metadata.dimension_names, node[...]
    return groups


def _consolidate(store: Path) -> None:
    """List every group and array in the root's document: xarray warns if it finds no such list."""
    nodes: dict[str, Any] = {}

    def visit(group: Path) -> None:
        for file in sorted(group.glob(f"*/{DOCUMENT}")):
            try:
                node = json.loads(file.read_bytes())
                is_group = node["node_type"] == "group"
            except (ValueError, KeyError, TypeError):
                continue  # Damage elsewhere must not cost this result.
            nodes[file.parent.relative_to(store).as_posix()] = node
            if is_group:
                # Without a list of its own, Zarr searches an empty group's folder for members.
                node["consolidated_metadata"] = _listing({})
                visit(file.parent)

    visit(store)
    # Zarr expects the children of a group to follow each other.
    order = sorted(nodes, key=lambda key: (key.count("/"), key))
    root = json.loads((store / DOCUMENT).read_bytes())
    root["consolidated_metadata"] = _listing({key: nodes[key] for key in order})
    write_document(store, root, durable=True)


def _listing(nodes: dict[str, Any]) -> dict[str, Any]:
    return {"kind": "inline", "must_understand": False, "metadata": nodes}
