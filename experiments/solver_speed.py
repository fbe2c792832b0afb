"""The flow cell's fast solver against scikit-fem, and its time per unknown on finer meshes.

    python -m experiments.solver_speed

Every time is CPU time on one thread for a whole evaluation: field, solve and path. The sides take
turns, and each ratio is the median over the rounds. scikit-fem keeps its bases and every matrix
that does not depend on the field, so it pays for one assembly and one SuperLU solve.
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

import mlsis_dask as md

CASES = {"skfem": ("skfem", 5, 1), "128": ("fast", 5, 320), "512": ("fast", 7, 20)}
"""Solver, level and points per round."""


def measure(rounds: int) -> tuple[dict[str, np.ndarray], float]:
    """Seconds per evaluation in each round, and the largest difference between the solvers."""
    problems = {name: md.problems.flow_cell_2d(levels=8, solver=name) for name in ("fast", "skfem")}
    rng = np.random.default_rng(0)
    seconds: dict[str, list[float]] = {case: [] for case in CASES}
    difference = 0.0
    for _ in range(rounds + 1):
        u, first = rng.standard_normal((320, 150)), {}
        for case, (solver, level, count) in CASES.items():
            start = time.process_time()
            first[case] = problems[solver].evaluate(u[:count], level)[0]
            seconds[case].append((time.process_time() - start) / count)
        difference = max(difference, abs(first["skfem"] - first["128"]))
    # The first round pays for compiling and setting up.
    return {case: np.array(times[1:]) for case, times in seconds.items()}, difference


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the flow cell's solvers.")
    parser.add_argument("--rounds", type=int, default=15)
    rounds = parser.parse_args().rounds
    if rounds < 1:
        parser.error("--rounds must be at least 1")
    import scipy.linalg  # noqa: F401  Its own BLAS can only be limited once it is loaded.

    with threadpool_limits(1):
        seconds, difference = measure(rounds)
    plain, fast, fine = seconds.values()
    growth = (fine / (512**2 - 1)) / (fast / (128**2 - 1))
    print(f"scikit-fem RT0/P0 with SuperLU, h = 1/128  {np.median(plain) * 1e3:8.1f} ms")
    print(f"fast solver, h = 1/128                     {np.median(fast) * 1e3:8.3f} ms")
    print(f"fast solver, h = 1/512                     {np.median(fine) * 1e3:8.2f} ms")
    print(f"largest difference in g                    {difference:8.1e}")
    print(f"speed-up at h = 1/128                      {np.median(plain / fast):8.0f} x")
    print(f"time per unknown, h = 1/512 over 1/128     {np.median(growth):8.2f} x")


if __name__ == "__main__":
    main()
