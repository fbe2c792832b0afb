"""OpenTURNS' rare-event methods on our problems, in standard normal space on the finest level."""

import contextlib
from dataclasses import dataclass

import numpy as np

import mlsis_dask as md

PEERS = ("subset", "cross-entropy", "nais")
_MOST_STEPS = 40


@dataclass(frozen=True)
class Outcome:
    probability: float
    low: float
    high: float
    cost: float
    converged: bool
    warned: bool = False


def run_peer(name: str, problem: "md.Problem", seed: int, samples: int = 1000) -> Outcome:
    """One run with `samples` per step and default settings. One that raises, or is still going
    after 40 steps, counts as not converged."""
    import openturns as ot

    solves = 0

    def g(points: ot.Sample) -> np.ndarray:
        nonlocal solves
        solves += len(points)
        if solves > _MOST_STEPS * samples:
            raise RuntimeError("no end in sight")
        return problem.evaluate(np.array(points))[:, None]

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(problem.dim, 1, func_sample=g)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(problem.dim)))
    algorithm = {
        "subset": ot.SubsetSampling,
        "cross-entropy": ot.StandardSpaceCrossEntropyImportanceSampling,
        "nais": ot.NAIS,
    }[name](ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
    algorithm.setBlockSize(samples // 10)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    with contextlib.suppress(RuntimeError, TypeError, ValueError):
        algorithm.run()
        result = algorithm.getResult()
        probability, half = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
        if np.isfinite(probability):
            return Outcome(probability, probability - half, probability + half, solves, True)
    return Outcome(0.0, 0.0, 0.0, solves, False)
