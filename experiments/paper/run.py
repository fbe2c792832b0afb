"""Run the grid, in this process or on a Dask cluster. Started again, it does only what is left.

Each run is one task, so the workers must be able to import `experiments`: start them in the
checkout, or put it on their PYTHONPATH.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from experiments.paper import records
from experiments.paper.grid import Cell, cells, run_once
from mlsis_dask.clusters.local import local_cluster, running_cluster
from mlsis_dask.errors import MlsisError

if TYPE_CHECKING:
    from distributed import Client


def run_grid(grid: Sequence[Cell], folder: Path, client: "Client | None" = None) -> int:
    """Make and record the runs of `grid` that `folder` lacks, and return their number."""
    jobs: list[tuple[Cell, int]] = []
    for cell in grid:
        done = records.read(folder, cell)
        jobs += [(cell, run) for run in range(cell.runs) if run not in done]
    for count, (cell, record) in enumerate(_results(jobs, client), start=1):
        records.append(folder, cell, record)
        if count % 100 == 0 or count == len(jobs):
            print(f"{count} of {len(jobs)} runs; {cell.name}", file=sys.stderr, flush=True)
    return len(jobs)


def _results(
    jobs: list[tuple[Cell, int]], client: "Client | None"
) -> Iterator[tuple[Cell, dict[str, Any]]]:
    if client is None:
        yield from ((cell, run_once(cell, run)) for cell, run in jobs)
        return
    from distributed import as_completed

    futures = {client.submit(run_once, cell, run, pure=False): cell for cell, run in jobs}
    for future in as_completed(futures, loop=client.loop):
        yield futures.pop(future), future.result()


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=records.DEFAULT_FOLDER)
    parser.add_argument("--full", action="store_true", help="the paper's size for the flow cell")
    parser.add_argument("--runs", type=int, help="this many for each cell, not the grid's number")
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        metavar="TEXT",
        help="only the cells whose name has all of these, as in: diffusion-1d/sis kernel=acs",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, help="start a local cluster")
    where.add_argument("--scheduler", help="the address or scheduler file of a running cluster")
    options = parser.parse_args(arguments)

    grid = [c for c in cells(full=options.full) if all(text in c.name for text in options.only)]
    if not grid:
        parser.error(f"no cell matches; their names are like {cells()[0].name}")
    if options.runs is not None:
        if options.runs < 1:
            parser.error("--runs must be at least 1")
        grid = [replace(cell, runs=options.runs) for cell in grid]
    cluster: Any = nullcontext()
    if options.workers is not None:
        cluster = local_cluster(options.workers)
    elif options.scheduler is not None:
        cluster = running_cluster(options.scheduler)
    try:
        with cluster as client:
            run_grid(grid, options.folder, client)
    except MlsisError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
