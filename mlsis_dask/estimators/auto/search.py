"""Ways to reach the failure domain, and to look for parts of it that were missed."""

import numpy as np

from ...arrays import Array, Mask
from ...sampling.gaussians import Gaussian, Mixture
from ...sampling.kernels import ConditionalSampler, run_chains
from ...sampling.particles import Particles
from ...sampling.planes import fit_plane
from ...sampling.targets import Subset
from ..interface import Step
from ..sequential import SMALLEST_PROBABILITY
from .guide import WAVE, Finds, Guide, in_waves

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
    """Points spread so widely that about one in twelve lies beyond any plane at distance `index`.

    No single input goes much further than a failure at that distance would take it.
    """
    spread = 1 + guide.boldness * max(index / 1.3 - 1, 0.0)
    half = guide.rng.standard_normal(((count + 1) // 2, dim)) * spread
    mirrored = np.stack([half, -half], axis=1).reshape(-1, dim)[:count]
    return np.clip(mirrored, -index - 1, index + 1)


def unexpected(failed: Mask, expected_gaps: Array) -> Mask:
    """Failures that were expected to be safer than a tenth of the points which proved safe."""
    safe = expected_gaps[~failed]
    margin = np.quantile(safe, 0.1, method="higher") if len(safe) >= 10 else 0.0
    return failed & (expected_gaps > 0) & (expected_gaps >= margin)


def descend(guide: Guide, seeds: Array, index: float) -> None:
    """Walk from far-out failure points to the likely part of their failure modes."""
    seeds = seeds[:16]
    step = min(1.8 / index, 0.7)
    width = in_waves(8 * len(seeds))
    families = np.arange(width) % len(seeds)
    points, values = seeds[families], np.full(width, -np.inf)
    states: list[tuple[Array, Array]] = []
    typical = guide.dim + 1.3 * np.sqrt(2 * guide.dim) + (index + 1) ** 2
    # Three steps are kept, and they come after the points have come as close as failures do.
    while len(states) < 30 and (
        len(states) < 4 or np.quantile((states[-3][0] ** 2).sum(axis=1), 0.75) > typical
    ):
        there = np.sqrt(1 - step**2) * points + step * guide.rng.standard_normal(points.shape)
        new = guide.solve(there)
        failed = guide.calibration.predict(new) <= 0
        for family in np.unique(families[failed]):
            members = families == family
            heirs = np.resize(np.flatnonzero(members & failed), members.sum())
            points[members], values[members] = there[heirs], new[heirs]
        states.append((points.copy(), values.copy()))
        step = min(step * np.exp(failed.mean() - 0.3), 0.9)
        guide.report(Step("check", guide.level, threshold=0.0, acceptance=float(failed.mean())))
    points, values = (np.concatenate(column) for column in zip(*states[-3:], strict=True))
    guide.finds.append(Finds(points, values, 2.0 + len(seeds) / 2, False))
