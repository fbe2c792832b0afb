"""Results in a Zarr store.

Each result is a group of its own, ``result/1``, ``result/2`` and so on, that is never changed. It
is written aside and appears by one rename, so a crash leaves either all of it or none.
"""

import hashlib
import json
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..errors import InputError, StoreError
from ..runtime.store import check_store
from .result import Result

_DOCUMENT = "zarr.json"
_GROUP = {"attributes": {}, "zarr_format": 3, "node_type": "group"}


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Add `result` to a store whose lock the caller holds."""
    store = Path(path)
    results = store / "result"
    aside = results / ".partial"
    data = result.data.copy()
    data.attrs["checksum"] = _checksum(data)
    try:
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir(parents=True)
        _replace(results / _DOCUMENT, _GROUP, aside)
        data.to_zarr(aside / "result", mode="w-", consolidated=False, zarr_format=3)
        (aside / "result").rename(results / str(max(_numbers(store), default=0) + 1))
        _consolidate(store, aside)
    except OSError as error:
        raise StoreError(
            f"cannot write the result to {store}: {error.strerror or error}. The solves so far "
            "are kept: once that is mended, the same command finishes from them."
        ) from None
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def read(path: str | os.PathLike[str], number: int | None) -> xr.DataTree:
    """A stored result's datasets, in memory."""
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
        with xr.open_datatree(
            store.absolute() / "result" / str(number), engine="zarr", consolidated=False
        ) as stored:
            data = stored.load()
        if data.attrs.pop("checksum", None) != _checksum(data):
            raise ValueError("its checksum does not match")
    except Exception as error:  # Zarr and its codecs raise many kinds on damaged files.
        raise StoreError(
            f"result {number} in {store} is damaged: {error}. Running the same command again "
            "makes it anew from the stored solves."
        ) from None
    return data


def _numbers(store: Path) -> list[int]:
    names = [entry.name for entry in (store / "result").glob("*")]
    return sorted(int(name) for name in names if name.isascii() and name.isdigit())


def _checksum(data: xr.DataTree) -> str:
    """Of the contents, since Zarr reads a lost chunk as zeros without a word."""
    digest = hashlib.sha256(json.dumps(data.attrs, sort_keys=True).encode())
    for node in sorted(data.subtree, key=lambda node: node.path):
        for name in sorted(node.variables, key=str):
            values = node.variables[name].values
            digest.update(f"{node.path}/{name}{values.shape}".encode())
            if values.dtype.kind in "OTU":
                digest.update(json.dumps(values.tolist()).encode())
            else:
                digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


def _consolidate(store: Path, aside: Path) -> None:
    """List every group and array in the root's document: xarray warns if it finds no such list."""
    nodes: dict[str, Any] = {}

    def visit(group: Path) -> None:
        for file in sorted(group.glob(f"*/{_DOCUMENT}")):
            try:
                node = json.loads(file.read_bytes())
                is_group = node["node_type"] == "group"
            except (ValueError, KeyError, TypeError):
                continue  # Damage elsewhere must not cost this result.
            nodes[file.parent.relative_to(store).as_posix()] = node
            if is_group:
                visit(file.parent)

    visit(store)
    # Zarr expects the children of a group to follow each other.
    order = sorted(nodes, key=lambda key: (key.count("/"), key))
    root = json.loads((store / _DOCUMENT).read_bytes())
    root["consolidated_metadata"] = {
        "kind": "inline",
        "must_understand": False,
        "metadata": {key: nodes[key] for key in order},
    }
    _replace(store / _DOCUMENT, root, aside)


def _replace(file: Path, document: dict[str, Any], aside: Path) -> None:
    draft = aside / "draft"
    with draft.open("w") as stream:
        stream.write(json.dumps(document))
        stream.flush()
        os.fsync(stream.fileno())
    draft.replace(file)
