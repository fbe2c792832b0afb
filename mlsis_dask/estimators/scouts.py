"""Scouts: widely spread points that look for failure modes which a method has not reached.

A method that follows g downhill misses a mode that g does not slope towards. A scout that fails
where the known modes do not explain it is walked back to the likely part of its own mode.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Mask
from .interface import Report, Step

WAVE = 64
"""Waves are multiples of this, which divide evenly among the usual numbers of workers."""
MOST_WALKERS = 16
"""Scouts that are walked back at once. More would only find the same modes again."""
_MOST_STEPS = 30
_KEPT_STEPS = 3
_ACCEPTANCE = 0.3
"""The share of a walk's moves that should stay in the failure domain; it sets the step."""


def in_waves(count: float) -> int:
    return WAVE * max(1, int(np.ceil(count / WAVE)))


def draw_scouts(
    rng: np.random.Generator, count: int, dim: int, beta: float, widening: float = 1.0
) -> Array:
    """Points spread so widely that about one in twelve lies beyond any plane at distance `beta`.

    No single input goes much further than a failure at that distance would take it. A `widening`
    below 1 draws the points towards the inputs' own law.
    """
    spread = 1 + widening * max(beta / 1.3 - 1, 0.0)
    half = rng.standard_normal(((count + 1) // 2, dim)) * spread
    mirrored = np.stack([half, -half], axis=1).reshape(-1, dim)[:count]
    return np.clip(mirrored, -beta - 1, beta + 1)


def unexpected(failed: Mask, expected_margins: Array) -> Mask:
    """Failures that were expected to be safer than a tenth of the points which proved safe."""
    safe = expected_margins[~failed]
    bound = np.quantile(safe, 0.1, method="higher") if len(safe) >= 10 else 0.0
    return failed & (expected_margins > 0) & (expected_margins >= bound)


def walk_back(
    solve: Callable[[Array], tuple[Array, Mask]],
    seeds: Array,
    beta: float,
    rng: np.random.Generator,
    report: Report,
    level: int,
) -> tuple[Array, Array]:
    """Points and values in the likely part of the failure modes in which far-out `seeds` lie.

    `solve` gives the values at points, and which of them fail. Each seed starts several chains,
    and after each step a seed's chains go on from those of its moves that failed.
    """
    seeds = seeds[:MOST_WALKERS]
    dim, step = seeds.shape[1], min(1.8 / beta, 0.7)
    width = in_waves(8 * len(seeds))
    origins = np.arange(width) % len(seeds)
    points, values = seeds[origins], np.full(width, -np.inf)
    states: list[tuple[Array, Array]] = []
    typical_square = dim + 1.3 * np.sqrt(2 * dim) + (beta + 1) ** 2
    # The kept steps come after the points have come as close to the origin as failures do.
    while len(states) < _MOST_STEPS and (
        len(states) <= _KEPT_STEPS
        or np.quantile((states[-_KEPT_STEPS][0] ** 2).sum(axis=1), 0.75) > typical_square
    ):
        moved = np.sqrt(1 - step**2) * points + step * rng.standard_normal(points.shape)
        new, failed = solve(moved)
        for origin in np.unique(origins[failed]):
            chains = origins == origin
            rows = np.resize(np.flatnonzero(chains & failed), chains.sum())
            points[chains], values[chains] = moved[rows], new[rows]
        states.append((points.copy(), values.copy()))
        step = min(step * np.exp(failed.mean() - _ACCEPTANCE), 0.9)
        report(Step("check", level, threshold=0.0, acceptance=float(failed.mean())))
    kept = zip(*states[-_KEPT_STEPS:], strict=True)
    points, values = (np.concatenate(column) for column in kept)
    return points, values
