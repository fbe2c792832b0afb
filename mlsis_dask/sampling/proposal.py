"""Fit the vMFN proposal without letting it see the seeds that it will move.

A mean direction fitted on N points in n dimensions leans towards each of them by about n/N. The
independent sampler then leaves those points too readily, and the estimate comes out low. Leaving
the seeds out of the fit cures that, but at small N the rest give too noisy a direction.

So the particles that were *not* chosen as seeds, and never return, only nominate a few
directions: their mean, and how their position varies with g and with the previous direction. The
seeds are held out from that, and say how far to go along each. They fit a handful of numbers in
place of n, and a direction that is mere noise gets a coefficient near 0.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, Indices
from . import vmfn
from .particles import Particles
from .vmfn import VMFN, Mixture


def fit_proposal(
    particles: Particles,
    levels: tuple[int, ...],
    weights: Array,
    seeds: Indices,
    previous: Mixture | None,
    components: int,
    rng: np.random.Generator,
) -> Mixture:
    """A mixture near the law of the weighted `particles`, whose rows `seeds` start the chains."""
    points, values = particles.points, particles.values[:, levels]
    radius = vmfn.radii(points)
    first, family = particles.families()
    spare = np.zeros(len(points))
    spare[np.delete(first, family[seeds])] = 1
    seeded = np.bincount(seeds, minlength=len(points)).astype(float)
    if previous is not None:
        previous = _widen(previous, points.shape[1])

    if components == 1:
        claims = np.ones((1, len(points)))
    else:
        rows = np.flatnonzero(spare) if spare.sum() >= components else first
        equal = np.ones(len(rows))
        if previous is None:
            clusters = vmfn.fit(points[rows], equal, components, rng)
        else:
            clusters = vmfn.refine(previous, points[rows], equal)
        claims = clusters.responsibilities(points, radius)

    masses = vmfn.steady(claims * weights)
    shares = masses.sum(axis=1)
    parts = []
    for k, (claim, mass) in enumerate(zip(claims, masses / shares[:, None], strict=True)):
        old = previous.components[k].direction if previous else np.zeros(points.shape[1])
        basis = _nominate(points, values, claim * spare, old)
        held_out = claim * seeded / max(claim @ seeded, 1.0)
        # No living particle shaped the old direction, so all of them may say how far it holds.
        mean, seed_mean = (np.array([mass, held_out]) / radius) @ points
        resultant = (old @ mean) * old + (basis @ seed_mean) @ basis
        parts.append(VMFN.from_moments(resultant, radius, mass))
    return Mixture(tuple(parts), shares)


def _nominate(points: Array, values: Array, spare: Array, old: Array) -> Array:
    """Orthonormal rows, at right angles to `old`, along which the mean may have moved."""
    finite = np.isfinite(values).all(axis=1)
    spare = spare * finite
    features = np.vstack([np.where(finite, values.T, 0), points @ old]) * (spare > 0)
    features /= np.maximum(np.abs(features).max(axis=1, keepdims=True), 1e-300)
    features -= (features @ spare / max(spare.sum(), 1e-300))[:, None]
    directions = (np.vstack([np.ones(len(points)), features]) * spare) @ points
    directions /= max(spare.sum(), 1.0)
    directions -= np.outer(directions @ old, old)
    _, lengths, basis = np.linalg.svd(directions, full_matrices=False)
    # Fading out what is only rounding error keeps the fit continuous in g.
    return basis * (lengths**2 / (lengths**2 + 1e-10))[:, None]


def _widen(mixture: Mixture, dim: int) -> Mixture:
    """About the same law with more coordinates, which are standard normal."""
    known = len(mixture.components[0].direction)
    if known == dim:
        return mixture
    parts = []
    for part in mixture.components:
        spread = part.spread + dim - known
        variance = part.spread**2 / part.shape + 2 * (dim - known)
        direction = np.pad(part.direction, (0, dim - known))
        kappa = part.concentration * (spread / part.spread) ** 0.5
        parts.append(VMFN(direction, kappa, spread**2 / variance, spread))
    return replace(mixture, components=tuple(parts))
