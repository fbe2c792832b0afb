"""What a method expects a run to cost, before it has solved anything."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

USUAL_PROBABILITIES = 1e-2, 1e-6
"""The sequential methods take more steps for rarer failure, so they forecast for this range."""
_STEPS_PER_LEVEL = 6
"""A change of level took up to this many solves per sample, on a linear model with three levels."""
_CHECK_SOLVES = 500
"""After the scouts, their check takes 256 solves for one failure mode and about 500 for several."""


@dataclass(frozen=True)
class Forecast:
    """A range for the cost of one run, in solves of the finest level."""

    low: float
    high: float
    basis: str
    """When the range holds, as words that follow it in a sentence."""
    wave: float = math.inf
    """The most solves that the method usually asks for at once. More workers would be idle."""


def sequential_forecast(
    samples: int, steps: tuple[float, float], scouts: int, costs: Sequence[float]
) -> Forecast:
    """`steps` is the range of solves per sample on one level. `costs` are of the levels in use.

    At best all steps are taken on the coarsest level, and at worst all on the finest.
    """
    finer = math.fsum(costs[1:])
    return Forecast(
        samples * (steps[0] * costs[0] + finer) + scouts,
        samples * (steps[1] + _STEPS_PER_LEVEL * finer) + scouts + _CHECK_SOLVES * bool(scouts),
        "for a failure probability from {:.0e} to {:.0e}".format(*USUAL_PROBABILITIES),
    )
