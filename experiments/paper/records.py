"""Finished runs: one line of JSON each as they arrive, and labelled datasets made from those."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from experiments.paper.grid import TRUTH, Cell, cells
from mlsis_dask.results.interval import interval

DEFAULT_FOLDER = Path("build/paper")


def _path(folder: Path, cell: Cell) -> Path:
    return folder / "runs" / f"{cell.name}.jsonl"


def append(folder: Path, cell: Cell, record: dict[str, Any]) -> None:
    path = _path(folder, cell)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        # The newline comes first, so that it also ends a line that a crash cut short.
        file.write("\n" + json.dumps(record))


def read(folder: Path, cell: Cell) -> dict[int, dict[str, Any]]:
    path, records = _path(folder, cell), {}
    for line in path.read_text().splitlines() if path.exists() else ():
        with suppress(json.JSONDecodeError):
            record = json.loads(line)
            records[record["run"]] = record
    return records


def gather(folder: Path) -> xr.DataTree:
    """A dataset for each problem and family, with a dimension for each setting and for `run`."""
    rows: dict[str, list[dict[str, Any]]] = {}
    axes = {}
    for cell in cells(full=True):
        node = f"{cell.problem}/{cell.family}"
        axes[node] = [*cell.labels, "run"]
        for record in read(folder, cell).values():
            low, high = interval(record["probability"], record["cov"], record["dof"])
            record["converged"] = float(not record.pop("reason"))
            record["covered"] = float(low <= TRUTH[cell.problem] <= high)
            rows.setdefault(node, []).append(cell.labels | record)
    datasets = {}
    for node, records in rows.items():
        dataset = pd.DataFrame(records).set_index(axes[node]).to_xarray()
        words = {
            axis: dataset[axis].astype(object)
            for axis in dataset.dims
            if isinstance(records[0][axis], str)
        }
        datasets[node] = dataset.assign_coords(words).assign_attrs(truth=TRUTH[node.split("/")[0]])
    return xr.DataTree.from_dict(datasets)


def summarise(runs: xr.Dataset) -> xr.Dataset:
    """Statistics over `run`. Errors are relative to the truth, and count every run."""
    ratio = runs.probability / runs.attrs["truth"]
    count = ratio.count("run")
    count = count.where(count > 1)
    mean = ratio.sum("run") / count
    std = (((ratio - mean) ** 2).sum("run") / (count - 1)) ** 0.5
    rmse = (((ratio - 1) ** 2).sum("run") / count) ** 0.5
    cost, converged = runs.cost.sum("run") / count, runs.converged.sum("run")
    statistics = {
        "runs": count,
        "bias": mean - 1,
        "bias_error": std / count**0.5,
        "std": std,
        "rmse": rmse,
        "cost": cost,
        "work": rmse**2 * cost,
        "converged": converged / count,
        # A run that did not converge has the interval [0, 1], which must not count as a success.
        "coverage": (runs.covered * runs.converged).sum("run") / converged.where(converged > 0),
    }
    return xr.Dataset(statistics, attrs=runs.attrs)
