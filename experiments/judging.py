"""Coverage, bias and cost of `Auto` on problems that it was not tuned on.

    python -m experiments.judging                   # 40 problems of each family, one run on each
    python -m experiments.judging jump --first 5000 # problems that nobody has looked at

The problems are drawn from `families.py`. Finished runs are kept in --folder, so an interrupted
experiment goes on; empty it after changing the code.
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from .accuracy import METHODS, run_auto
from .families import FAMILIES, draw
from .peers import Outcome

COLUMNS = (
    *("Family", "Runs", "Converged", "Held", "Bias", "Error", "Worst error"),
    *("Mean solves", "95th percentile"),
)


def run(family: str, number: int, method: str) -> Outcome:
    """One run on one problem, with its estimate and interval as multiples of the truth."""
    known = draw(family, number)
    own, truth = run_auto(method, known.problem, seed=number), known.probability
    return replace(
        own, probability=own.probability / truth, low=own.low / truth, high=own.high / truth
    )


def outcome(family: str, number: int, method: str, folder: Path) -> Outcome:
    path = folder / f"{family}.{number}.{method}.json"
    if not path.exists():
        # Renaming is atomic, so an interruption leaves no half of a file.
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps(asdict(run(family, number, method))))
        draft.replace(path)
    return Outcome(**json.loads(path.read_text()))


def row(name: str, runs: Sequence[Outcome]) -> list[str]:
    """Coverage and errors are over the runs that converged; cost is over all."""
    converged, costs = [run for run in runs if run.converged], [run.cost for run in runs]
    errors = np.array([run.probability - 1 for run in converged])
    accuracy = ["", "", ""]
    if len(errors) > 1:
        accuracy = [
            f"{errors.mean():+.1%} ± {stats.sem(errors):.1%}",
            f"{np.sqrt(np.mean(errors**2)):.1%}",
            f"{max(errors, key=abs):+.0%}",
        ]
    counts = [len(runs), len(converged), sum(run.low <= 1 <= run.high for run in converged)]
    cost = [f"{np.mean(costs):,.0f}", f"{np.percentile(costs, 95):,.0f}"]
    return [name, *map(str, counts), *accuracy, *cost]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", help=f"of {', '.join(FAMILIES)}; default all")
    parser.add_argument("--problems", type=int, default=40, help="of each family")
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--method", choices=METHODS, default="Auto")
    parser.add_argument("--folder", type=Path, default=Path("build/judging"))
    options = parser.parse_args(arguments)
    if unknown := set(options.families) - set(FAMILIES):
        parser.error(f"unknown family {unknown.pop()}")
    if options.problems < 1 or options.first < 0:
        parser.error("--problems must be at least 1, and --first at least 0")
    options.folder.mkdir(parents=True, exist_ok=True)

    def show(cells: Sequence[str]) -> None:
        print(f"| {' | '.join(cells)} |", flush=True)

    show(COLUMNS)
    show(["---"] * len(COLUMNS))
    pooled: list[Outcome] = []
    numbers = range(options.first, options.first + options.problems)
    for family in options.families or FAMILIES:
        runs = [outcome(family, number, options.method, options.folder) for number in numbers]
        show(row(family, runs))
        pooled += runs
    show(row("All", pooled))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
