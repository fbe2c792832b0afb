"""The von Mises-Fisher-Nakagami (vMFN) distribution on ℝⁿ, and mixtures of it.

A point is u = r·a. Its direction a is von Mises-Fisher and its radius r is Nakagami, so the
density of u is f(r)·f(a) / r^(n−1). With n + 3 parameters it can be fitted in high dimension,
and the standard normal is one of its members. See section 4.2 of the paper.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger
from scipy.special import gammaln, ive

from ..arrays import Array

_MAX_RESULTANT = 0.95  # Keeps κ finite, and the proposal wider than a collapsed sample.
_MAX_SHAPE_PER_DIMENSION = 1e3  # Keeps the shape finite where all radii are equal.
_EM_ITERATIONS = 30  # A rough fit will do, since Metropolis-Hastings corrects for it.


def radii(points: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", points, points))


def log_standard_normal(points: Array) -> Array:
    return -0.5 * (np.einsum("ij,ij->i", points, points) + points.shape[1] * math.log(2 * math.pi))


@dataclass(frozen=True)
class VMFN:
    direction: Array
    """(n,), the unit vector ν."""
    concentration: float
    """κ ≥ 0."""
    shape: float
    """s ≥ 1/2."""
    spread: float
    """γ, the mean of r²."""

    @classmethod
    def from_moments(cls, resultant: Array, radius: Array, weights: Array) -> "VMFN":
        """Match the mean (n,) of the unit directions, and the radii under weights of sum 1."""
        dim, length = len(resultant), float(np.linalg.norm(resultant))
        chi = min(length, _MAX_RESULTANT)
        concentration = math.atanh(chi) if dim == 1 else chi * (dim - chi**2) / (1 - chi**2)
        spread = float(weights @ radius**2)
        scatter = float(weights @ (radius**2 / spread - 1) ** 2)
        shape = max(0.5, 1 / max(scatter, 1 / (_MAX_SHAPE_PER_DIMENSION * dim)))
        direction = resultant / length if length else np.eye(1, dim)[0]
        return cls(direction, concentration, shape, spread)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Points (count, n), at a cost of O(n) each: no n × n rotation is formed."""
        dim = len(self.direction)
        radius = np.sqrt(rng.gamma(self.shape, self.spread / self.shape, count))
        cosine = _cosines(dim, self.concentration, count, rng)
        if dim == 1 or not count:
            return np.outer(radius * cosine, self.direction)
        points = rng.standard_normal((count, dim))
        along = points @ self.direction
        across = np.einsum("ij,ij->i", points, points) - along**2
        scale = radius * np.sqrt((1 - cosine**2) / np.maximum(across, 1e-300))
        points *= scale[:, None]
        # The rank-one update is made in place, on the transpose that BLAS expects.
        shift = radius * cosine - scale * along
        return dger(1.0, self.direction, shift, a=points.T, overwrite_a=True).T

    def log_density(self, points: Array, radius: Array | None = None) -> Array:
        """(N,) at points (N, n), with respect to volume in ℝⁿ."""
        radius = radii(points) if radius is None else radius
        dim, rate = len(self.direction), self.shape / self.spread
        constant = math.log(2) + self.shape * math.log(rate) - gammaln(self.shape)
        radial = constant + (2 * self.shape - dim) * np.log(radius) - rate * radius**2
        angular = self.concentration * (points @ self.direction) / radius
        return radial + angular - _log_sphere_integral(dim, self.concentration)


@dataclass(frozen=True)
class VMFNMixture:
    components: tuple[VMFN, ...]
    shares: Array
    """(K,), positive, of sum 1."""

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points (count, n), in random order."""
        if len(self.components) == 1:
            return self.components[0].sample(count, rng)
        counts = rng.multinomial(count, self.shares)
        parts = [c.sample(k, rng) for c, k in zip(self.components, counts, strict=True)]
        return np.vstack(parts)[rng.permutation(count)]

    def log_density(self, points: Array) -> Array:
        return np.logaddexp.reduce(self._log_joint(points, radii(points)))

    def responsibilities(self, points: Array, radius: Array | None = None) -> Array:
        """(K, N): the probability that each point came from each component."""
        joint = self._log_joint(points, radii(points) if radius is None else radius)
        joint = np.exp(joint - joint.max(axis=0))
        return joint / joint.sum(axis=0)

    def _log_joint(self, points: Array, radius: Array) -> Array:
        densities = np.array([c.log_density(points, radius) for c in self.components])
        return densities + np.log(self.shares)[:, None]


def fit(points: Array, weights: Array, components: int, rng: np.random.Generator) -> VMFNMixture:
    """The weighted maximum-likelihood mixture of `components` vMFN densities, by EM."""
    weights = weights / weights.sum()
    radius = radii(points)
    if components == 1:
        return _maximise(points, radius, weights[None])
    # Each new centre is drawn far from the earlier ones, as in k-means++.
    cosines: list[Array] = []
    chance = weights
    for _ in range(components):
        centre = rng.choice(len(points), p=chance / chance.sum())
        cosines.append(points @ points[centre] / (radius * radius[centre]))
        chance = weights * (1 + 1e-6 - np.max(cosines, axis=0)) ** 2
    nearest = np.argmax(cosines, axis=0) == np.arange(components)[:, None]
    return refine(_maximise(points, radius, nearest * weights), points, weights)


def refine(mixture: VMFNMixture, points: Array, weights: Array) -> VMFNMixture:
    """Run EM from `mixture` until the responsibilities settle."""
    weights = weights / weights.sum()
    radius = radii(points)
    before: Array | float = 0.0
    for _ in range(_EM_ITERATIONS):
        claims = mixture.responsibilities(points, radius) * weights
        mixture = _maximise(points, radius, claims)
        if np.abs(claims - before).sum() < 2e-3:
            break
        before = claims
    return mixture


def steady(claims: Array) -> Array:
    """Give each component (a row of weights) two points' worth of the whole sample.

    A component then cannot shrink onto one point or be left with none.
    """
    whole = claims.sum(axis=0)
    claims = claims + 2 * (whole @ whole) * whole
    return claims / claims.sum()


def _maximise(points: Array, radius: Array, claims: Array) -> VMFNMixture:
    claims = steady(claims)
    shares = claims.sum(axis=1)
    parts = [
        VMFN.from_moments((weights / radius) @ points, radius, weights)
        for weights in claims / shares[:, None]
    ]
    return VMFNMixture(tuple(parts), shares)


def _cosines(dim: int, kappa: float, count: int, rng: np.random.Generator) -> Array:
    """ν·a for von Mises-Fisher directions, by Wood's rejection method (1994)."""
    if dim == 1:
        return np.where(rng.random(count) * (1 + math.exp(-2 * kappa)) < 1, 1.0, -1.0)
    free = dim - 1
    b = free / (2 * kappa + math.hypot(2 * kappa, free))
    mode = (1 - b) / (1 + b)
    cosines = np.empty(0)
    while len(cosines) < count:
        z = rng.beta(free / 2, free / 2, count - len(cosines) + 16)
        w = (1 - (1 + b) * z) / (1 - (1 - b) * z)
        log_ratio = kappa * (w - mode) + free * np.log((1 - mode * w) / (1 - mode**2))
        cosines = np.append(cosines, w[log_ratio > -rng.standard_exponential(len(z))])
    return cosines[:count]


def _log_sphere_integral(dim: int, kappa: float) -> float:
    """log ∫ exp(κ ν·a) da over the unit sphere in ℝⁿ."""
    order = dim / 2 - 1
    scaled = ive(order, kappa) if kappa > 1e-8 else 0.0
    if scaled > 1e-280:
        return dim / 2 * math.log(2 * math.pi) + math.log(scaled) + kappa - order * math.log(kappa)
    # The Bessel function underflows at high order, so sum its power series in log space.
    peak = (math.hypot(order, kappa) - order) / 2
    k = np.arange(int(peak + 10 * math.sqrt(peak)) + 20)
    terms = 2 * k * math.log(max(kappa, 1e-300) / 2) - gammaln(k + 1) - gammaln(k + order + 1)
    return math.log(2) + dim / 2 * math.log(math.pi) + float(np.logaddexp.reduce(terms))
