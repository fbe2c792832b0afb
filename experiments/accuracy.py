"""Bias, work and interval coverage of `Auto` on problems with known answers, beside OpenTURNS.

These are the problems that `Auto` is tuned on. `judging.py` measures it on others.

    python -m experiments.accuracy                      # Auto on every group
    python -m experiments.accuracy base --peers         # OpenTURNS beside it

Work is (relative RMSE)² × mean cost in finest-level solves, exploration included. Finished runs
are kept in --folder, so an interrupted benchmark goes on; empty it after changing the code.
"""

import argparse
import json
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import mlsis_dask as md

from .catalogue import AWKWARD, BENCHMARKS, HIERARCHIES, Case
from .dependent import DEPENDENT
from .engineering import ENGINEERING
from .peers import PEERS, Outcome, run_peer
from .variations import GROUPS as VARIATIONS

GROUPS = {
    "base": BENCHMARKS,
    "engineering": ENGINEERING,
    "hierarchies": HIERARCHIES,
    "awkward": AWKWARD,
    "dependent": DEPENDENT,
    **VARIATIONS,
}


METHODS = {"Auto": md.Auto(), "no-learning": md.Auto(surrogate=False)}


def run_auto(method: str, problem: md.Problem, seed: int) -> Outcome:
    result = md.estimate(problem, METHODS[method], seed=seed)
    return Outcome(
        result.probability, *result.interval(), result.cost, result.converged, bool(result.warnings)
    )


def outcomes(method: str, case: Case, seeds: int, path: Path) -> list[Outcome]:
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    done = [Outcome(**json.loads(line)) for line in lines if line.endswith("\n")]
    path.write_text("".join(lines[: len(done)]))
    for seed in range(len(done), seeds):
        problem = case.problem
        done.append((run_auto if method in METHODS else run_peer)(method, problem, seed))
        with path.open("a") as file:
            print(json.dumps(asdict(done[-1])), file=file)
    return done[:seeds]


def row(name: str, method: str, runs: list[Outcome], truth: float) -> str:
    """Errors are over the runs that converged; cost and coverage are over all."""
    cost = np.mean([run.cost for run in runs])
    errors = np.array([run.probability / truth - 1 for run in runs if run.converged])
    figures = ["", "", f"{cost:,.0f}", ""]
    if len(errors) > 1:
        rmse = np.sqrt(np.mean(errors**2))
        bias = f"{100 * errors.mean():+.3g} ± {100 * errors.std(ddof=1) / len(errors) ** 0.5:.2g}"
        figures = [bias, f"{100 * rmse:.3g}", figures[2], f"{rmse**2 * cost:.3g}"]
    shares = np.mean([(r.low <= truth <= r.high, r.converged, r.warned) for r in runs], axis=0)
    median = f"{np.median([run.cost for run in runs]):,.0f}"
    cells = [
        name,
        method,
        str(len(runs)),
        median,
        *figures,
        *(f"{100 * share:.1f}" for share in shares),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}; default all")
    parser.add_argument("--only", default="", help="only problems with this in their name")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--plain", type=int, default=0, metavar="SEEDS", help="surrogate=False too")
    parser.add_argument("--peers", type=int, nargs="?", const=30, default=0, metavar="SEEDS")
    parser.add_argument("--peer", action="append", choices=PEERS, help="only these peers")
    parser.add_argument("--folder", type=Path, default=Path("build/accuracy"))
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()}")
    if options.peers and not find_spec("openturns"):
        parser.error("--peers needs OpenTURNS: pip install '.[experiments]'")
    options.folder.mkdir(parents=True, exist_ok=True)
    methods = {"Auto": options.seeds, "no-learning": options.plain} | dict.fromkeys(
        options.peer or PEERS, options.peers
    )
    print(
        "| Problem | Method | Runs | Median cost | Bias % | RMSE % | Cost | Work | Coverage % ",
        end="",
    )
    print("| Converged % | Warned % |\n" + "| --- " * 11 + "|")
    for group in options.groups or GROUPS:
        for name, case in GROUPS[group].items():
            for method, seeds in methods.items():
                if seeds and options.only in name:
                    path = options.folder / f"{name.replace('/', '-')}.{method}.jsonl"
                    runs = outcomes(method, case, seeds, path)
                    print(row(name, method, runs, case.probability), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
