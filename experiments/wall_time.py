"""Wall time of `Auto` on a local cluster with 8 worker threads, with and without its learned model.

The problem is the oscillator with 6 inputs, and its solver sleeps. Wall time is given in units of
one solve's time. It includes the work of the driver and of Dask, which weighs the more the shorter
the sleep is. "At best" leaves that work out: it is what 8 threads need for the same waves.
"""

import argparse
import math
import time
from collections.abc import Sequence

import numpy as np
from distributed import Client
from threadpoolctl import threadpool_limits

import mlsis_dask as md
from mlsis_dask.arrays import Array
from mlsis_dask.clusters.local import local_cluster
from mlsis_dask.estimators.interface import Estimate, Model, Report, Request, Solve

from .engineering import ENGINEERING

THREADS = 8


def sleeping_oscillator(sleep: float) -> md.Problem:
    awake = ENGINEERING["oscillator"].problem

    def limit_state(u: Array) -> float:
        time.sleep(sleep)
        return float(awake.evaluate(u[None])[0])

    return md.Problem(md.Level(limit_state, vectorized=False), awake.dim)


def noting_widths(widths: list[int], *, surrogate: bool) -> md.Auto:
    """An `Auto` that appends the number of points in each of its waves to `widths`."""

    def noted(solve: Solve) -> Solve:
        def wave(requests: Sequence[Request]) -> list[Array]:
            widths.append(sum(len(points) for _, points in requests))
            return solve(requests)

        return wave

    class Noting(md.Auto):
        def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
            model.solve_tolerantly = noted(model.solve_tolerantly or model.solve)
            model.solve = noted(model.solve)
            return super().run(model, rng, report)

    return Noting(surrogate=surrogate)


def row(client: Client, sleep: float, seed: int, *, surrogate: bool) -> str:
    widths: list[int] = []
    problem, method = sleeping_oscillator(sleep), noting_widths(widths, surrogate=surrogate)
    began, cpu_began = time.perf_counter(), time.process_time()
    result = md.estimate(problem, method, seed=seed, client=client)
    wall, cpu = time.perf_counter() - began, time.process_time() - cpu_began
    solves = sum(result.evaluations) - sum(result.cache_hits)
    best = sum(math.ceil(width / THREADS) for width in widths)
    name = "Auto()" if surrogate else "Auto(surrogate=False)"
    return (
        f"| {name} | {seed} | {sleep:g} | {solves:,} | {len(widths)} | {wall / sleep:,.0f} "
        f"| {best:,} | {100 * solves * sleep / (THREADS * wall):.0f} | {cpu:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sleep", type=float, default=0.5, help="seconds, for default Auto")
    parser.add_argument("--plain-sleep", type=float, default=0.05, help="for surrogate=False")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if min(options.sleep, options.plain_sleep) <= 0:
        parser.error("--sleep and --plain-sleep must be above 0")
    # Two workers shaped for a solve on 4 cores, so that each takes 4 small solves at once.
    with local_cluster(2, needs=[{"cores": THREADS // 2}, {"cores": 1}]) as client:
        # Imports belong to start-up, in the driver and on every worker.
        warm = sleeping_oscillator(0)
        client.run(lambda: warm.evaluate(np.zeros((1, warm.dim))))
        md.estimate(warm, seed=0, client=client, max_cost=50)
        print("| Method | Seed | Sleep s | Solves | Waves | Wall time | At best | Busy % ", end="")
        print("| Driver's CPU s |\n" + "| --- " * 9 + "|")
        for seed in range(1, options.seeds + 1):
            print(row(client, options.sleep, seed, surrogate=True), flush=True)
            print(row(client, options.plain_sleep, seed, surrogate=False), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
