"""Fit vMFN proposals without letting them see the seeds that they will move.

A mean direction fitted on N points in n dimensions leans towards each of them by about n/N. The
independent sampler then leaves those points too readily, and the estimate comes out low. Leaving
the seeds out of the fit cures that, but at small N the rest give too noisy a direction. So:

- Points that are not seeds only suggest a few directions: their mean, and how their position
  varies with g and with the previous direction.
- The seeds then set the length along each. That fits a handful of numbers in place of n.
- Even a handful leaves a bias at small N. So the points are split into folds, and each fold's
  proposal is fitted to the other folds' seeds.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Indices
from . import vmfn
from .particles import Particles
from .vmfn import VMFN, VMFNMixture

FOLDS = 3  # Each fit keeps two thirds of the seeds; more folds would mean more fits.


def assign_folds(particles: Particles, earlier: dict[float, int]) -> Indices:
    """A fold for each particle, shared by its copies.

    `earlier` has the last seeds' folds by first coordinate. A seed that has not moved stays in its
    fold, since the other folds' directions were fitted to it.
    """
    first, family = particles.families
    pairs = zip(particles.points[first, 0].tolist(), (first % FOLDS).tolist(), strict=True)
    return np.array([earlier.get(key, fold) for key, fold in pairs])[family]


def fit_proposals(
    particles: Particles,
    weights: Array,
    seeds: Indices,
    fold: Indices,
    tried: Particles | None,
    levels: tuple[int, ...],
    previous: Sequence[VMFNMixture],
    components: int,
    rng: np.random.Generator,
) -> list[VMFNMixture]:
    """For each fold, a mixture near the law of the weighted `particles`.

    `seeds` are the rows that start chains, and `tried` the candidates of the step before.
    """
    points, dim = particles.points, particles.points.shape[1]
    first, family = particles.families
    spare = particles[np.delete(first, family[seeds])]
    previous = [_widen(mixture, dim) for mixture in previous]
    clusters = None
    if components > 1:
        sample = spare.points if len(spare) >= components else points[first]
        equal = np.ones(len(sample))
        clusters = (
            vmfn.refine(previous[0], sample, equal)
            if previous
            else vmfn.fit(sample, equal, components, rng)
        )
    # Rejected candidates tell as much about g as accepted ones, and stay many when few are.
    if tried and tried.points.shape[1] == dim and not np.isnan(tried.values[:, levels]).any():
        spare = tried[~np.isin(tried.points[:, 0], points[seeds, 0])]
    finite = np.flatnonzero(np.isfinite(spare.values[:, levels]).all(axis=1))
    spare = spare if len(finite) == len(spare) else spare[finite]

    def responsibilities(points: Array) -> Array:
        return clusters.responsibilities(points) if clusters else np.ones((1, len(points)))

    radius, memberships = vmfn.radii(points), responsibilities(points)
    spare_memberships = responsibilities(spare.points)
    seeded = np.bincount(seeds, minlength=len(points))
    proposals = []
    for f in range(FOLDS):
        others = np.where(fold == f, 1e-9, 1.0)
        masses = vmfn.steady(memberships * (weights * others / (weights @ others)))
        shares = masses.sum(axis=1)
        parts = []
        for k, mass in enumerate(masses / shares[:, None]):
            old = previous[f].components[k].direction if previous else np.zeros(dim)
            basis = _candidate_directions(
                spare.points, spare.values[:, levels], spare_memberships[k], old
            )
            seed_weights = memberships[k] * seeded * others
            cosines = points @ np.vstack([old, basis]).T / radius[:, None]
            # The old direction was fixed earlier, so all particles may set its length.
            resultant = mass @ cosines[:, 0] * old
            resultant += _shrunk_mean(cosines[:, 1:], seed_weights, family) @ basis
            parts.append(VMFN.from_moments(resultant, radius, mass))
        proposals.append(VMFNMixture(tuple(parts), shares))
    return proposals


def _candidate_directions(points: Array, values: Array, weights: Array, old: Array) -> Array:
    """Orthonormal rows, at right angles to `old`, along which the mean may have moved."""
    weights = weights / max(weights.sum(), 1.0)
    features = np.vstack([values.T, points @ old])
    features /= np.abs(features).max(axis=1, keepdims=True, initial=1e-300)
    features -= (features @ weights)[:, None]
    directions = np.vstack([weights, features * weights]) @ points
    directions -= np.outer(directions @ old, old)
    _, lengths, basis = np.linalg.svd(directions, full_matrices=False)
    # Fading out what is only rounding error keeps the fit continuous in g.
    return basis * (lengths**2 / (lengths**2 + 1e-10))[:, None]


def _shrunk_mean(values: Array, weights: Array, family: Indices) -> Array:
    """The weighted mean of each column, drawn towards 0 by its standard error (James-Stein)."""
    weights = weights / max(weights.sum(), 1.0)
    mean = weights @ values
    noise = (np.bincount(family, weights)[family] * weights) @ (values - mean) ** 2
    return mean * np.maximum(0, 1 - noise / np.maximum(mean**2, 1e-300))


def _widen(mixture: VMFNMixture, dim: int) -> VMFNMixture:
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
    return VMFNMixture(tuple(parts), mixture.shares)
