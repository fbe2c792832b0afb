"""A table of solves as an xarray Dataset. Reading takes no lock and changes nothing."""

import json
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..arrays import Array
from ..definition.outputs import Layout
from ..errors import StoreError
from . import table
from .root import check_store, stored_attributes
from .rows import RowArray
from .table import FIRST_INPUT, FOLDER, SECONDS, layout_from, open_rows, table_attributes

if TYPE_CHECKING:
    from xarray import Dataset

logger = logging.getLogger("mlsis_dask")


def read_solves(path: str | os.PathLike[str], level: int) -> "Dataset":
    import xarray as xr

    store = check_store(path)
    folder, attributes = _latest_table(store, level)
    inputs = layout_from(attributes["inputs"])
    try:
        rows, outputs = _succeeded(folder, inputs)
        failed = _failed(folder)
    except OSError as error:
        raise StoreError(f"cannot read the store {store}: {error.strerror or error}") from None
    complete = rows.nbytes + 8 * rows.shape[1] <= table.WHOLE_BYTES
    if not complete:
        logger.warning("The table is full, so later solves may be missing from it")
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


def _latest_table(store: Path, level: int) -> tuple[Path, dict[str, Any]]:
    root = stored_attributes(store)
    names = root.get("tables") or [None]
    index = checks.whole("level", level, low=-len(names), high=len(names) - 1) % len(names)
    attributes = table_attributes(store, names[index])
    if attributes is None:
        older = any((store / "cache").glob("level_*"))
        raise StoreError(
            f"{store} holds no table of solves for this level: its latest run solved nothing there."
            + older * " Values that format 1 stored are kept without their inputs."
        )
    return store / FOLDER / names[index], attributes


def _succeeded(folder: Path, inputs: Layout) -> tuple[Array, Layout]:
    array = open_rows(folder, inputs.width)
    if array is None:
        return np.empty((0, FIRST_INPUT + inputs.width)), Layout()
    rows = array.read(np.arange(array.count))
    lost = np.isnan(rows[:, 0])
    if lost.any():
        logger.warning("%d stored solves are damaged or missing, and are left out", lost.sum())
    return rows[~lost] if lost.any() else rows, layout_from(array.attributes["outputs"])


def _failed(folder: Path) -> list[dict[str, Any]]:
    array = RowArray.open(folder / "failed")
    texts = array.read(np.arange(array.count)).tolist() if array else []
    entries = [json.loads(text) for text in texts if text]
    for entry in entries:
        entry["message"] = entry["message"].encode(errors="backslashreplace").decode() or "failed"
    return entries
