"""Bias, work and interval coverage of `Auto` on problems with known answers, beside OpenTURNS.

These are the problems that `Auto` is tuned on. `judging.py` measures it on others.

    python -m experiments.accuracy                      # Auto on every group
    python -m experiments.accuracy base --peers         # OpenTURNS beside it

Work is (relative RMSE)² × mean cost in finest-level solves, exploration included. Finished runs
are kept in --folder, so an interrupted benchmark goes on; empty it after changing the code.
"""

import argparse
import json
import re
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import mlsis_dask as md

from .catalogue import AWKWARD, BENCHMARKS, HIERARCHIES, Case
from .dependent import DEPENDENT
from .engineering import ENGINEERING
from .jobs import JOBS
from .peers import PEERS, Outcome, run_peer
from .variations import GROUPS as VARIATIONS

GROUPS = {
    "base": BENCHMARKS,
    "engineering": ENGINEERING,
    "jobs": JOBS,
    "hierarchies": HIERARCHIES,
    "awkward": AWKWARD,
    "dependent": DEPENDENT,
    **VARIATIONS,
}


METHODS = {"Auto": md.Auto(), "no-learning": md.Auto(surrogate=False)}


def run_auto(method: str, problem: md.Problem, seed: int, on_failure: str = "raise") -> Outcome:
    result = md.estimate(problem, METHODS[method], seed=seed, on_failure=on_failure)
    return Outcome(
        result.probability, *result.interval(), result.cost, result.converged, bool(result.warnings)
    )


def outcomes(method: str, case: Case, seeds: int, path: Path) -> list[Outcome]:
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    done = [Outcome(**json.loads(line)) for line in lines if line.endswith("\n")]
    path.write_text("".join(lines[: len(done)]))
    for seed in range(len(done), seeds):
        if method in METHODS:
            done.append(run_auto(method, case.problem, seed, case.on_failure))
        else:
            done.append(run_peer(method, case.problem, seed))
        with path.open("a") as file:
            print(json.dumps(asdict(done[-1])), file=file)
    return done[:seeds]


def row(name: str, method: str, runs: list[Outcome], truth: float) -> str:
    """Errors are over the runs that converged; cost and coverage are over all."""
    cost = np.mean([run.cost for run in runs])
    errors = np.array([run.probability / truth - 1 for run in runs if run.converged])
    accuracy = ["", "", ""]
    if len(errors) > 1:
        rmse = np.sqrt(np.mean(errors**2))
        bias = f"{errors.mean():+.1%} ± {errors.std(ddof=1) / len(errors) ** 0.5:.1%}"
        accuracy = [bias, f"{rmse:.1%}", f"{rmse**2 * cost:.3g}"]
    counts = np.sum([(r.low <= truth <= r.high, r.converged, r.warned) for r in runs], axis=0)
    costs = [f"{x:,.0f}" for x in (cost, np.percentile([run.cost for run in runs], 95))]
    return f"| {' | '.join([name, method, str(len(runs)), *costs, *accuracy, *map(str, counts)])} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}; default all")
    parser.add_argument("--only", default="", help="only problems whose name has this pattern")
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
    print("| Problem | Method | Runs | Mean solves | 95th percentile | Bias | Error ", end="")
    print("| Work | Held | Converged | Warned |\n" + "| --- " * 11 + "|")
    for group in options.groups or GROUPS:
        for name, case in GROUPS[group].items():
            for method, seeds in methods.items():
                if seeds and re.search(options.only, name):
                    path = options.folder / f"{name.replace('/', '-')}.{method}.jsonl"
                    runs = outcomes(method, case, seeds, path)
                    print(row(name, method, runs, case.probability), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
