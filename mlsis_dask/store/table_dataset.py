"""A table of solves as an xarray Dataset. Reading takes no lock and changes nothing."""

import json
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..errors import StoreError
from . import table
from .root import readable_store
from .table_files import FIRST_INPUT, FOLDER, SECONDS, TableFiles, table_attributes

if TYPE_CHECKING:
    from xarray import Dataset

logger = logging.getLogger("mlsis_dask")


def read_solves(path: str | os.PathLike[str], level: int) -> "Dataset":
    import xarray as xr

    store, root = readable_store(path)
    try:
        name, attributes = _latest_table(store, root, level)
        files = TableFiles(store, name, attributes)
        files.open()
        rows, failed = _succeeded(files), _failed(files)
    except OSError as error:
        raise StoreError(f"cannot read the store {store}: {error.strerror or error}") from None
    inputs, outputs = files.inputs, files.outputs
    has_room = 8 * (files.rows.count + 1) * rows.shape[1] <= table.WHOLE_BYTES
    if not has_room:
        logger.warning("The table is full, so later solves may be missing from it")
    _warn_of_damage(files)
    complete = has_room and files.missing == 0
    added = np.full((len(failed), rows.shape[1]), np.nan)
    for row, entry in zip(added, failed, strict=True):
        row[SECONDS : FIRST_INPUT + inputs.width] = entry["seconds"], *entry["inputs"]
    messages = np.array([""] * len(rows) + [entry["message"] for entry in failed], dtype=object)
    rows = np.concatenate([rows, added]) if failed else rows

    given = inputs.named(rows[:, FIRST_INPUT:])
    columns = [
        *((name, x, "input") for name, x in given.items() if x.ndim == 1),
        *(
            (n, y, "output")
            for n, y in outputs.named(rows[:, FIRST_INPUT + inputs.width :]).items()
        ),
    ]
    variables: dict[str, Any] = {}
    taken = {"solve", "seconds", "message"} | {f"{n}_entry" for n, x, _ in columns if x.ndim > 1}
    for name, values, role in columns:
        while name in taken:
            name = f"{name}_{role}"
        taken.add(name)
        variables[name] = ("solve", f"{name}_entry")[: values.ndim], values, {"role": role}
    variables |= {"seconds": ("solve", rows[:, SECONDS]), "message": ("solve", messages)}
    facts = {name: attributes[name] for name in ("level", "fingerprint")}
    return xr.Dataset(variables, attrs=facts | {"complete": int(complete)})


def _latest_table(store: Path, root: dict[str, Any], level: int) -> tuple[str, dict[str, Any]]:
    names = root.get("tables") or [None]
    name = names[checks.whole("level", level, low=-len(names), high=len(names) - 1)]
    if attributes := table_attributes(store, name):
        return name, attributes
    is_there = any((store / FOLDER / str(name)).glob("*"))
    if is_there or ("tables" not in root and any((store / FOLDER).glob("level_*"))):
        raise StoreError(
            f"the record of the table of solves in {store} is damaged. The solves are still there, "
            "and the next run mends it."
        )
    message = (
        f"{store} holds no table of solves for this level: its latest run solved nothing there."
    )
    if any((store / "cache").glob("level_*")):
        message += " Values that format 1 stored are kept without their inputs."
    raise StoreError(message)


def _warn_of_damage(files: TableFiles) -> None:
    if files.missing is None:
        logger.warning("The table is damaged: the solves that succeeded cannot be read")
    elif files.missing:
        message = "The table is incomplete: %d solves were lost to damaged or missing files"
        logger.warning(message, files.missing)
    elif files.damaged:
        logger.warning("The table has damaged or missing files, but all its solves were recovered")


def _succeeded(files: TableFiles) -> np.ndarray:
    rows, end = np.empty((files.rows.count, files.rows.width)), 0
    for _, block in files.rows.blocks():
        intact = block[~np.isnan(block[:, 0])]
        rows[end : end + len(intact)] = intact
        end += len(intact)
    return rows[:end]


def _failed(files: TableFiles) -> list[dict[str, Any]]:
    texts = [text for _, block in files.failed.blocks() for text in block.tolist()]
    entries = [json.loads(text) for text in texts if text]
    for entry in entries:
        entry["message"] = entry["message"].encode(errors="backslashreplace").decode() or "failed"
    return entries
