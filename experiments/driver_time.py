"""The driver's own CPU time in runs of `Auto`, as ratios measured side by side.

python -m experiments.driver_time
"""

import tempfile
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

import mlsis_dask as md

from .catalogue import BENCHMARKS
from .second_question import with_limit

SEEDS = 3


def seconds(run: Callable[[], object]) -> float:
    begun = time.process_time()
    run()
    return time.process_time() - begun


def beam(outputs: int) -> md.Problem:
    """A beam under two loads, with its moment at this many places."""
    places = np.linspace(0.02, 0.98, outputs)

    def moments(q: np.ndarray, P: np.ndarray, W: np.ndarray) -> dict[str, np.ndarray]:
        shapes = np.array([places * (1 - places) / 2, np.minimum(0.7 * places, 0.3 * (1 - places))])
        return {"stress": np.column_stack([q, P]) @ shapes / W[:, None]}

    inputs = {
        "q": md.normal(10, cov=0.1),
        "P": md.gumbel(4, cov=0.2),
        "W": md.lognormal(1, cov=0.05),
    }
    return md.Problem(moments, inputs, limits={"yield": md.above("stress", 3.1)})


def questions(seed: int) -> list[float]:
    """The time for each of twelve limits that are put to one store."""
    known = BENCHMARKS["RP14"]
    with tempfile.TemporaryDirectory() as store:
        problems = [with_limit(known.problem, known.inputs, x) for x in np.linspace(3, -8, 12)]
        return [seconds(lambda p=p: md.estimate(p, seed=seed, store=store)) for p in problems]


def main() -> None:
    md.estimate(beam(10), seed=0)
    few, many = (
        sum(seconds(lambda n=n, s=s: md.estimate(beam(n), seed=s)) for s in range(SEEDS))
        for n in (10, 1000)
    )
    print(f"1,000 outputs against 10: {many / few:.1f} ({many / SEEDS:.2f} s)")
    each = np.mean([questions(seed) for seed in range(SEEDS)], axis=0)
    print(f"The twelfth question against the third: {each[11] / each[2]:.1f} ({each[11]:.2f} s)")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
