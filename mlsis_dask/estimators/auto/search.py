"""Ways to reach the failure domain, and to look for parts of it that were missed."""

import numpy as np

from ...arrays import Array, Mask
from ...sampling.gaussians import Gaussian, Mixture
from ...sampling.kernels import ConditionalSampler, run_chains
from ...sampling.particles import Particles
from ...sampling.planes import fit_plane
from ...sampling.targets import Subset
from ..interface import Step
from ..scouts import MOST_WALKERS, WAVE, draw_scouts, walk_back
from ..sequential import SMALLEST_PROBABILITY
from .guide import Finds, Guide

_CHAIN = 5


def jump(guide: Guide, points: Array, values: Array) -> Mixture | None:
    """A first proposal straight from prior samples, where one plane explains them."""
    plane = fit_plane(points, values)
    if plane is None or plane.unexplained > 0.03 or not np.isfinite(values).all():
        return None
    lowest = np.argsort(values, kind="stable")[: len(values) // 4]
    gaps, along = guide.calibration.predict(values[lowest]), points[lowest] @ plane.direction
    if np.ptp(gaps) == 0:
        return None
    distance = np.polyfit(gaps / np.ptp(gaps), along, 1)[1]
    if not 0 < distance < 12 or plane.error * distance**2 > 1:
        return None
    axis = plane.direction[:, None]
    return Mixture.of((1.0, Gaussian(distance * plane.direction, axis, np.ones(1))))


def climb(guide: Guide, points: Array, values: Array) -> float:
    """Subset simulation from prior samples to the failure domain, with few particles.

    Gives a rough estimate, or 0 where the values stop falling.
    """

    def evaluate(points: Array) -> Particles:
        values = guide.solve(points)
        return Particles(points, np.column_stack([guide.calibration.predict(values), values]))

    chains = WAVE * int(np.clip(round(1 / (32 * guide.model.costs[guide.level])), 1, 3))
    particles = Particles(points, np.column_stack([guide.calibration.predict(values), values]))
    kernel, probability, stalls = ConditionalSampler(), 1.0, 0
    while probability > SMALLEST_PROBABILITY and stalls < 3:
        gaps = particles.values[:, 0]
        bound = float(np.sort(gaps)[len(gaps) // _CHAIN])
        if np.mean(gaps <= bound) > 0.5 and (gaps < bound).any():
            bound = float(gaps[gaps < bound].max())  # Step off a plateau.
        bound = max(bound, 0.0)
        inside = np.flatnonzero(gaps <= bound)
        stalls = stalls + 1 if len(inside) == len(gaps) else 0
        probability *= len(inside) / len(gaps)
        seeds = particles[np.resize(guide.rng.permutation(inside), chains)]
        particles, acceptance = run_chains(
            kernel, seeds, Subset(0, bound), evaluate, guide.rng, length=_CHAIN, burn_in=0
        )
        guide.report(Step("explore", guide.level, threshold=bound, acceptance=acceptance))
        if bound == 0:
            # Chains share more of their past the longer the climb and the shorter their stride.
            worth = min(chains, len(inside)) / (1 - 0.5 * np.log(probability))
            worth = max(worth * min(kernel.stride / 0.15, 1.0) ** 2, 2.0)
            guide.finds.append(Finds(particles.points, particles.values[:, 1], worth, True))
            return probability
    return 0.0


def scouts(guide: Guide, count: int, dim: int, index: float) -> Array:
    return draw_scouts(guide.rng, count, dim, index, guide.boldness)


def descend(guide: Guide, seeds: Array, index: float) -> None:
    def solve(points: Array) -> tuple[Array, Mask]:
        values = guide.solve(points)
        return values, guide.calibration.predict(values) <= 0

    points, values = walk_back(solve, seeds, index, guide.rng, guide.report, guide.level)
    guide.finds.append(Finds(points, values, 2.0 + len(seeds[:MOST_WALKERS]) / 2, False))
