"""The failure samples of all the runs as one set, with what the solver gave at each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices, Mask
from ..definition.problem import Problem, limit_names
from ..estimators.interface import Samples
from .record import RunRecord
from .thinning import merge


@dataclass(frozen=True)
class FailureSamples:
    samples: Samples
    origins: Indices
    """The run of each."""
    outputs: dict[str, Array]
    """NaN where they are not known."""
    fails: Mask
    """(samples, limits): which limits each fails. It is none where that is not known."""


def gather(runs: Sequence[RunRecord], problem: Problem, predicted: bool = False) -> FailureSamples:
    """With `predicted`, a run gives all the draws that it predicted to fail, without outputs."""
    sources = [_predicted(run) if predicted else (run.estimate.samples, run.fails) for run in runs]
    samples, origins = merge([own for own, _ in sources], problem.dim)
    count = len(origins)
    outputs: dict[str, Array] = {}
    fails = np.zeros((count, len(limit_names(problem))), dtype=bool)
    for number, (own, own_fails) in enumerate(sources):
        own_outputs = {} if predicted else runs[number].outputs
        if own is None or not (own_outputs or own_fails is not None):
            continue
        places = {point.tobytes(): row for row, point in enumerate(own.points)}
        inside = origins == number
        rows = [places[point.tobytes()] for point in samples.points[inside]]
        if own_fails is not None:
            fails[inside] = own_fails[rows]
        for name, values in own_outputs.items():
            if name not in outputs:
                outputs[name] = np.full((count, *values.shape[1:]), np.nan)
            outputs[name][inside] = values[rows]
    return FailureSamples(samples, origins, outputs, fails)


def _predicted(run: RunRecord) -> tuple[Samples | None, Mask | None]:
    """The run's failures by prediction, if it has any, and the limits that they fail, if known."""
    if run.learned and run.learned.predicted:
        return run.learned.predicted, run.learned.fails
    if run.estimate.predicted:
        return run.estimate.predicted, None
    return run.estimate.samples, run.fails
