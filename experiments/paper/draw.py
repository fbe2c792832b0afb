"""Gather the recorded runs into datasets, and redraw the paper's figures and the summary tables."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from experiments.paper import claims, figures, records
from experiments.paper.grid import PAPER_REFERENCE

SETTINGS = ["levels", "samples", "kernel", "seed_fraction", "weight_cov", "p0", "burn_in"]


def table_of(summaries: figures.Summaries) -> pd.DataFrame:
    """One row for each cell of one problem."""
    frames = [
        summary.to_dataframe().dropna(subset="runs").reset_index().assign(family=family)
        for family, summary in summaries.items()
    ]
    statistics = list(next(iter(summaries.values())).data_vars)
    return pd.concat(frames).reindex(columns=["family", *SETTINGS, "target_cov", *statistics])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=records.DEFAULT_FOLDER)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--solutions", type=int, default=100_000, help="in the 1D histogram")
    options = parser.parse_args(arguments)
    if options.solutions < 2:
        parser.error("--solutions must be at least 2")
    tree = records.gather(options.folder)
    if not tree.children:
        parser.error(f"{options.folder} holds no runs; make them with experiments.paper.run")
    tree.to_zarr(options.folder / "runs.zarr", mode="w", consolidated=False)
    options.output.mkdir(parents=True, exist_ok=True)

    drawn = {
        "diffusion-1d-solutions": figures.diffusion_solutions(options.solutions),
        "flow-cell-2d-realisations": figures.flow_cell_realisations(),
    }
    for problem, node in tree.children.items():
        summaries = {name: records.summarise(runs.to_dataset()) for name, runs in node.items()}
        table = table_of(summaries)
        table.to_csv(options.output / f"{problem}.csv", index=False, float_format="%.4g")
        if len(rows := claims.defaults(table)):
            print(f"\n{problem}, default settings")
            print(rows.dropna(axis=1, how="all").round(3).to_string(index=False))
        if problem not in PAPER_REFERENCE:
            continue
        print(f"\n{problem}\n{claims.ratios(table).round(3).to_string()}")
        if "sis" in summaries:
            drawn[f"{problem}-means"] = figures.means(summaries, PAPER_REFERENCE[problem])
        if "sis" in summaries and 0.1 in summaries["sis"].seed_fraction:
            drawn[f"{problem}-costs"] = figures.costs(summaries)
            if "subset" in summaries:
                drawn[f"{problem}-comparison"] = figures.comparison(summaries)
    for name, figure in drawn.items():
        figure.savefig(options.output / f"{name}.png", dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main()
