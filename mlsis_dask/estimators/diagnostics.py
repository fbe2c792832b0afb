"""Signs that a population no longer stands for its target, which its variance cannot show.

The limits come from runs on problems with known answers: docs/methods.md lists them.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..sampling.particles import Particles

_FEWEST_DISTINCT = 4.0  # Points. Fewer cannot show the variance of a step.
_LEAST_ACCEPTANCE = 0.06  # Below this, over half of the chains of ten steps never move.
_STUCK_STEPS = 3
"""Fewer are no alarm: the last targets are thin, and even a good proposal seldom hits them."""
_USUAL_LENGTH = 10  # Steps in a chain at the default seed_fraction.
_LARGEST_COV = 1.0  # Beyond this, the variance is as uncertain as the estimate.
_LONGEST_MEMORY = 0.2  # The correlation of g that may remain after three steps.
_FEWEST_CHAINS = 10  # Fewer pairs give no usable correlation.
_LEAST_MEAN_WEIGHT = 0.005
"""Of a tempering step, in which a failing point has a weight of about 1. Below it, failures that no
particle has met can outweigh all particles. A plane at β = 8 gives 0.03 with default settings."""


@dataclass
class Diagnostics:
    independent: bool
    """Whether the kernel is the independent sampler. aCS steers its own acceptance rate."""
    fewest: float = math.inf
    """The lowest effective number of different points that any step's weights rested on."""
    stuck_steps: int = 0
    least_mean_weight: float = 1.0
    correlations: list[float] = field(default_factory=list)

    def note_weights(self, particles: Particles, weights: Array) -> None:
        merged = np.bincount(particles.families[1], weights)
        self.fewest = min(self.fewest, float(1 / (merged @ merged)))

    def note_tempering(self, log_weights: Array) -> None:
        # Where g is infinite, the weight says nothing of how far σ has fallen.
        if len(finite := log_weights[np.isfinite(log_weights)]):
            self.least_mean_weight = min(self.least_mean_weight, float(np.exp(finite).mean()))

    def note_chains(
        self, seeds: Particles, ends: Particles, level: int, acceptance: float, steps: int
    ) -> None:
        # Chains longer than usual can afford a lower rate.
        self.stuck_steps += acceptance * max(1, steps / _USUAL_LENGTH) < _LEAST_ACCEPTANCE
        moved = seeds.points[:, 0] != ends.points[:, 0]
        self.correlations.append(
            _rank_correlation(seeds.values[moved, level], ends.values[moved, level])
        )

    @property
    def mixed_slowly(self) -> bool:
        """Whether g stayed correlated along the chains of three steps in a row."""
        r = np.array(self.correlations)
        return bool((r[2:] * r[1:-1] * r[:-2] > _LONGEST_MEMORY).any())

    def doubts(self, cov: float) -> list[str]:
        """The gravest reason, if any, not to trust an estimate with this error."""
        if self.fewest < _FEWEST_DISTINCT:
            return [
                f"the particles collapsed: one step rested on about {self.fewest:.0f} distinct "
                "points; use more samples, or for several failure modes more components"
            ]
        if self.least_mean_weight < _LEAST_MEAN_WEIGHT:
            return [
                "one tempering step went too far, since g is nearly level at usual inputs and "
                "falls steeply beyond, so the estimate may be far too low; use Auto or SuS, lower "
                "weight_cov, or state g on another scale, such as the logarithm of a ratio"
            ]
        if self.independent and self.stuck_steps >= _STUCK_STEPS:
            return [
                "the vMFN proposal did not fit, so the chains hardly moved; use more samples, "
                "more components for several failure modes, or kernel='acs'"
            ]
        if cov > _LARGEST_COV:
            return [
                f"the error is too large to be measured (cov about {cov:.2g}); use more samples"
            ]
        return []


def _rank_correlation(first: Array, second: Array) -> float:
    """Spearman's correlation, or 0 where it is negative or rests on too few pairs."""
    if len(first) < _FEWEST_CHAINS:
        return 0.0
    ranks = np.array([np.searchsorted(np.sort(values), values) for values in (first, second)])
    centred = ranks - ranks.mean(axis=1, keepdims=True)
    (a, b), (_, c) = centred @ centred.T
    return max(b, 0) / math.sqrt(a * c) if a * c else 0.0
