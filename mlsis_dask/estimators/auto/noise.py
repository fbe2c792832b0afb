"""Noticing a solver that gives different values for the same point."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..interface import Model
from .tuning import TUNING

PAIRS = 16
"""They give the size of the noise to about a fifth."""


@dataclass(frozen=True)
class Noise:
    size: float
    """The standard deviation of g between solves of one point."""
    share: float
    """That, over the standard deviation of g between points."""

    def __str__(self) -> str:
        return (
            "the solver is noisy: it gives different values for the same point, with a standard "
            f"deviation of about {self.size:.2g} in g ({100 * self.share:.2g}% of the spread of g)"
        )

    @property
    def holds_up_chains(self) -> bool:
        """Whether Markov chains would stick wherever the noise happened to be low."""
        return self.share > 0.01

    @property
    def warning(self) -> str:
        text = str(self)
        return f"{text[0].upper()}{text[1:]}. The probability includes that noise."

    @property
    def reason(self) -> str:
        """Why a run with this noise ends before it has converged."""
        return (
            f"{self}. The requested accuracy would take very many solves. Fix the solver's seed or "
            "tighten its tolerances, or make its random numbers inputs of the problem"
        )


def twins(points: Array) -> Array:
    """The same points for any solver, yet not for a cache, which would serve the old values."""
    return points * (1 + 1e-11)


def differ(first: Array, second: Array, values: Array) -> bool:
    """Whether two solves of the same points differ by more than rounding among these `values`."""
    both = np.isfinite(first) & np.isfinite(second)
    return bool((abs(first[both] - second[both]) > TUNING.least_noise * _spread(values)).any())


def measure_noise(model: Model, level: int, points: Array, values: Array) -> Noise | None:
    """Solve the points nearest to the limit state again. None if they come out the same."""
    rows = np.argsort(abs(values), kind="stable")[:PAIRS]
    # The twins of twins are new to a cache even where one of the points is a twin itself.
    again = model.evaluate(level, twins(twins(points[rows])), tolerant=True)
    if not differ(values[rows], again, values):
        return None
    both = np.isfinite(again) & np.isfinite(values[rows])
    size = math.hypot(*(again[both] - values[rows][both])) / math.sqrt(2 * both.sum())
    return Noise(size, size / _spread(values))


def _spread(values: Array) -> float:
    finite = values[np.isfinite(values)]
    size = float(abs(finite).max(initial=0.0))
    return max(size * float(np.std(finite / size)), 1e-12 * size) if size else 1.0
