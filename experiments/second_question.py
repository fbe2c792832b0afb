"""What `Auto` pays for a second question to a store: a limit that is moved by 0.3 in β.

    python -m experiments.second_question

Even seeds move the limit towards failure and odd ones away from it. The moved limit's probability
is from a run without a learned model to a cov of 0.4%.
"""

import argparse
import tempfile

import numpy as np
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits

import mlsis_dask as md

from .engineering import SMALL_SET


def with_limit(base: md.Problem, inputs: object, limit: float) -> md.Problem:
    g = base.levels[0].function
    return md.Problem(lambda x: {"g": g(x)}, inputs, limits={"g": md.below("g", limit)})


def moved_limits(name: str) -> list[tuple[float, float]]:
    """The two limits, each with its probability."""
    known, exact = SMALL_SET[name], md.Auto(0.004, surrogate=False)
    curve = md.estimate(known.problem, exact, seed=0).data["thresholds"]
    wanted = ndtr(ndtri(known.probability) + np.array([0.3, -0.3]))
    limits = np.interp(np.log(wanted), np.log(curve["probability"]), curve["threshold"]).tolist()
    runs = (md.estimate(with_limit(known.problem, known.inputs, t), exact, seed=1) for t in limits)
    return [(limit, run.probability) for limit, run in zip(limits, runs, strict=True)]


def row(name: str, seeds: int) -> str:
    known, moved, runs = SMALL_SET[name], moved_limits(name), []
    for seed in range(seeds):
        limit, truth = moved[seed % 2]
        with tempfile.TemporaryDirectory() as store:
            first, second = (
                md.estimate(with_limit(known.problem, known.inputs, t), seed=seed, store=store)
                for t in (0.0, limit)
            )
        low, high = second.interval()
        runs.append((first.cost, second.cost, second.probability / truth - 1, low <= truth <= high))
    *costs, bias, coverage = np.mean(runs, axis=0)
    shifts = " and ".join(f"{ndtri(known.probability) - ndtri(p):+.2f}" for _, p in moved)
    return f"| {name} | {shifts} | {costs[0]:.0f} | {costs[1]:.0f} | {bias:+.1%} | {coverage:.0%} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=SMALL_SET)
    parser.add_argument("--seeds", type=int, default=50)
    options = parser.parse_args()
    print("| Problem | Change in β | First | Second | Bias | Coverage |\n" + "| --- " * 6 + "|")
    for name in options.problems:
        print(row(name, options.seeds), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
