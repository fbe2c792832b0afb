"""A check of each bridge of an MLSIS run, by particles that its last step made.

Weights cannot show a region that only the finer level has, because no particle was there. But the
chains drift into it, and then have a larger ratio of the two levels' likelihoods than any weight
had. The share of such particles is a share of the probability that the bridge left out.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..sampling.particles import Particles
from ..sampling.targets import Smoothed
from .interface import Step
from .sequential import Run

_LARGEST_ESCAPE = 0.25  # A larger loss is too uncertain to be added to the error bar.
_MARGIN = 0.1
"""Ratios that are nearly level, as where both levels fail, do not count as larger."""


@dataclass(frozen=True)
class Crossing:
    particles: Particles
    """Distinct particles that the bridge's last chains made."""
    shares: Array
    """How much of the population each stands for."""
    target: Smoothed
    largest: float
    """The largest log ratio that the bridge's last weights had met."""

    @classmethod
    def keep(cls, particles: Particles, count: int, target: Smoothed, largest: float) -> "Crossing":
        rows = np.linspace(len(particles) - 1, 0, count, endpoint=False).round()
        chosen = particles[rows.astype(np.intp)]
        first, family = chosen.families
        # A particle that has a value on the level below has not moved, and so has not escaped.
        moved = np.isnan(chosen.values[first, target.level - 1])
        return cls(chosen[first[moved]], np.bincount(family)[moved] / count, target, largest)


def check_crossings(run: Run, crossings: list[Crossing]) -> None:
    """Widen the run's error by each bridge's loss, or doubt the run. One wave serves them all."""
    if not crossings:
        return
    wave = run.model.wave([(c.target.level - 1, c.particles.points) for c in crossings])
    for crossing, coarse in zip(crossings, wave, strict=True):
        level, values = crossing.target.level, crossing.particles.values.copy()
        values[:, level - 1] = coarse
        escaped = crossing.shares @ (crossing.target.log_ratio(values) > crossing.largest + _MARGIN)
        run.extra_variance += float(escaped) ** 2
        if escaped > _LARGEST_ESCAPE:
            run.doubts.append(
                f"level {level} fails where level {level - 1} does not ({escaped:.0%} of the "
                "particles), so bridging missed part of the probability; "
                "drop the coarse levels or use Auto"
            )
    run.report(Step("check", crossings[-1].target.level))
