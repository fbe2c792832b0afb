"""Whether the error bar of an importance-sampling estimate can be believed.

The sample variance knows only the weights that were drawn. Three signs tell of ones that were
not: few effective draws, a heavy tail, and known failure points that the proposal seldom reaches.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .cascade import moments

_FEWEST = 256
_FEWEST_EFFECTIVE = 60


@dataclass(frozen=True)
class Verdict:
    probability: float
    cov: float
    dof: float
    needed: float
    """Draws that the requested accuracy seems to need, in all."""
    doubts: tuple[str, ...] = ()


def tail_index(terms: Array) -> float:
    """Hill's estimate of the tail's shape k. The variance is finite for k < 0.5."""
    sizes = np.sort(abs(terms[terms != 0]))
    tail = sizes[-int(min(2 * math.sqrt(len(sizes)), len(sizes) / 5)) - 1 :]
    return float(np.log(tail[1:] / tail[0]).mean()) if len(tail) > 5 else math.inf


def falls_short(probability: float, rough: float) -> bool:
    """Whether an estimate lies three standard errors under a small subset simulation's."""
    return rough > 0 and math.log(rough / probability) > 0.3 + 0.45 * math.sqrt(-math.log(rough))


def judge(terms: Array, target: float, rare: float) -> Verdict:
    """`rare` is an importance weight that a material share of the known failure points reach."""
    count = len(terms)
    probability, cov = moments(terms)
    if probability == 0:
        return Verdict(0.0, math.inf, math.inf, math.inf)
    relative = terms / probability
    squares = (relative - 1) ** 2
    wobble = float(squares @ squares / max(squares.sum() ** 2, 1e-300))
    # The variance is raised by its own standard error: a run that has missed its share of large
    # weights has both too low an estimate and too low a variance, and would stop early on them.
    cov *= math.sqrt(1 + math.sqrt(wobble))
    needed = count * (cov / target) ** 2
    if cov > target:
        # One outlier fades as the count grows: it need not come again in every so many draws.
        others = np.delete(relative, np.argmax(squares))
        if (usual := others.mean()) > 0:
            half = 0.6 * others.var() / (usual * target) ** 2
            faded = half + math.sqrt(half**2 + squares.max() / (usual * target) ** 2)
            needed = min(needed, max(faded, 1.1 * count))
    needed = max(needed, _FEWEST)
    doubts = []

    effective = count**2 / float(relative @ relative)
    if effective < _FEWEST_EFFECTIVE:
        needed = max(needed, 1.2 * count * _FEWEST_EFFECTIVE / effective)
        doubts.append(
            f"The estimate rests on about {effective:.0f} effective samples, too few for its "
            "interval to be reliable."
        )
    largest = float(abs(relative).max()) / count
    if largest > target / 3 and tail_index(terms) > 0.7:
        needed = max(needed, 1.5 * count)
        doubts.append(
            f"The importance weights have a heavy tail: one sample carries {largest:.1%} of the "
            "estimate. The true probability may lie above the interval."
        )
    # A single draw among those points must not be able to move the estimate by its whole error.
    if rare / probability > count * target:
        needed = max(needed, 1.1 * rare / probability / target)
        doubts.append(
            "Exploration found failures in a region that the final sampling seldom reached. "
            "The true probability may lie above the interval."
        )
    return Verdict(probability, cov, min(2 / max(wobble, 1e-300), count - 1), needed, tuple(doubts))
