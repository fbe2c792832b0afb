"""Wall time to a 10% error on the flow cell: `Auto` against OpenTURNS' subset sampling.

Both use the fast solver on one core, in turns. The time of either method goes with 1 / error², so
each mean time is scaled from the error that was measured to 10%.
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

import mlsis_dask as md

from .catalogue import HIERARCHIES
from .peers import run_peer

ERROR = 0.1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=12, help="each is 1 subset run and 3 of Auto")
    parser.add_argument("--samples", type=int, default=4000, help="per step of subset sampling")
    options = parser.parse_args()
    case = HIERARCHIES["flow-cell-2d"]
    md.estimate(case.problem, md.MonteCarlo(10), seed=0)  # Compiles the solver.

    ours, theirs, claimed = [], [], []
    for seed in range(options.rounds):
        start = time.perf_counter()
        run = run_peer("subset", case.problem, seed, options.samples)
        theirs.append((time.perf_counter() - start, run.probability / case.probability - 1))
        claimed.append((run.high / run.probability - 1) / 1.96)
        for own_seed in range(3 * seed, 3 * seed + 3):
            start = time.perf_counter()
            result = md.estimate(case.problem, md.Auto(ERROR), seed=own_seed)
            ours.append((time.perf_counter() - start, result.probability / case.probability - 1))

    scaled = []
    for name, runs in (("Auto", ours), ("subset sampling", theirs)):
        seconds, errors = np.array(runs).T
        rmse = np.sqrt(np.mean(errors**2))
        scaled.append(seconds.mean() * (rmse / ERROR) ** 2)
        print(f"{name}: {len(runs)} runs of {seconds.mean():.2f} s, RMSE {rmse:.1%}")
    # Auto's exploration does not shrink with the accuracy, so its time is never scaled down.
    own = max(scaled[0], np.mean(ours, axis=0)[0])
    print(f"to 10%: {own:.2f} s against {scaled[1]:.0f} s, ratio {scaled[1] / own:.0f}")
    trusting = np.mean(theirs, axis=0)[0] * np.mean(np.square(claimed)) / ERROR**2
    print(f"ratio if OpenTURNS' own error bars are believed: {trusting / own:.0f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
