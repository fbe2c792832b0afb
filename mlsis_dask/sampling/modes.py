"""Fit a proposal to failure samples: how many modes there are, and the shape of each.

Every departure from the standard normal law must stand out from the samples' noise, or it is
left out: a wrong departure in each of 100 idle directions ruins importance weights. A mode's
direction comes from a regression on all solved points near it. Modes are found by splitting in
two for as long as that raises the samples' likelihood by more than chance would.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Mask
from .gaussians import Gaussian, Mixture
from .planes import fit_plane

MAX_MODES = 24
_MAX_AXES = 10
_DEFENSIVE = 0.06


@dataclass(frozen=True)
class Cloud:
    """Weighted failure samples, and the solved points around them."""

    points: Array
    """(M, n)"""
    weights: Array
    """(M,), positive."""
    redundancy: Array
    """(M,): how many samples like this one are worth one independent sample."""
    solved: Array
    """(S, n)"""
    values: Array
    """(S,), g at the solved points."""

    @cached_property
    def mass(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def shares(self) -> Array:
        return self.weights / self.mass

    @cached_property
    def mean(self) -> Array:
        return self.shares @ self.points

    @cached_property
    def noise(self) -> float:
        """One over the effective sample size."""
        return min(float(self.shares**2 @ self.redundancy), 1.0)

    def part(self, samples: Mask, solved: Mask) -> "Cloud":
        kept = (self.points[samples], self.weights[samples], self.redundancy[samples])
        return Cloud(*kept, self.solved[solved], self.values[solved])


@dataclass(frozen=True)
class Mode:
    cloud: Cloud
    close: Gaussian
    """Follows the samples."""
    wide: Gaussian
    """Nowhere narrower than the inputs' own law, which keeps the weights' variance finite."""

    def parts(self, share: float) -> tuple[tuple[float, Gaussian], ...]:
        close = 0.7 / (1 + 5 * self.cloud.noise)
        return (share * close, self.close), (share * (1 - close), self.wide)


def _unit(vector: Array) -> Array:
    return vector / max(float(np.linalg.norm(vector)), 1e-300)


def _orthonormal(vectors: list[Array], dim: int) -> Array:
    """Columns (n, r) that span the vectors, but for parts of them shorter than a third."""
    axes = np.empty((dim, 0))
    for vector in map(_unit, vectors):
        new = vector - axes @ (vector @ axes)
        if new @ new > 0.1:
            axes = np.column_stack([axes, _unit(new)])
    return axes


def _principal(scaled: Array) -> tuple[Array, Array]:
    """Rising eigenvalues of scaledᵀ scaled with their vectors, by the smaller Gram matrix."""
    if len(scaled) >= scaled.shape[1]:
        return np.linalg.eigh(scaled.T @ scaled)
    sizes, mixes = np.linalg.eigh(scaled @ scaled.T)
    return sizes, scaled.T @ mixes / np.sqrt(np.maximum(sizes, 1e-12))


def _centre(cloud: Cloud) -> tuple[Array, list[Array]]:
    """The cloud's mean without its noise, and the directions that make it up."""
    dim = len(cloud.mean)
    near = np.argsort(cloud.values, kind="stable")[: max(4 * dim + 100, len(cloud.values) // 2)]
    plane = fit_plane(cloud.solved[near], cloud.values[near], radial=True)
    centre, directions = np.zeros(dim), []
    if plane and plane.error * (plane.direction @ cloud.mean) ** 2 < max(dim * cloud.noise, 0.1):
        centre = plane.direction * (plane.direction @ cloud.mean)
        directions.append(plane.direction)
    left = cloud.mean - centre
    single = left**2 > (2 * np.log(dim) + 4) * cloud.noise
    chance = (dim + np.sqrt(8 * dim)) * cloud.noise
    spread = float(left[~single] @ left[~single])
    left = np.where(single, left, left * max(0.0, 1 - chance / max(spread, 1e-300)))
    if left.any():
        directions.append(left)
    return centre + left, directions


def _shape(cloud: Cloud, directions: list[Array]) -> tuple[Array, float]:
    """Axes (n, r) along which the cloud's variance is its own, and the variance across them."""
    dim, noise = len(cloud.mean), cloud.noise
    scaled = (cloud.points - cloud.mean) * np.sqrt(cloud.shares / max(1 - noise, 0.5))[:, None]

    def across(vectors: list[Array]) -> tuple[Array, Array, int]:
        axes = _orthonormal(vectors, dim)
        return axes, scaled - (scaled @ axes) @ axes.T, dim - axes.shape[1]

    axes, flat, free = across(directions)
    if free == 0 or noise > 0.4:
        return axes, 1.0
    by_input = np.maximum((flat**2).sum(axis=0) + (axes**2).sum(axis=1), 1e-3)
    usual = float(np.median(by_input)) if dim >= 10 else 1.0
    surprise = (by_input / usual - 1 - np.log(by_input / usual)) / noise
    odd = [j for j in np.argsort(-surprise)[:_MAX_AXES] if surprise[j] > 2 * np.log(dim) + 4]
    directions = directions + [np.eye(1, dim, j)[0] for j in odd]

    axes, flat, free = across(directions)
    sizes, vectors = _principal(flat)
    # The Marchenko-Pastur edges: how far eigenvalues stray by sampling alone.
    stray = np.sqrt(free * noise) + np.sqrt(noise)
    large = np.flatnonzero(sizes > usual * (1 + stray) ** 2)[::-1]
    small = np.flatnonzero((sizes < usual * max(1 - stray, 0) ** 2) & (sizes > 1e-9))
    directions = directions + [vectors[:, j] for j in [*large, *small][:_MAX_AXES]]

    axes, flat, free = across(directions)
    rest = float((flat**2).sum()) / free if free >= 5 else 1.0
    return axes, rest if (rest - 1) ** 2 * free > 12 * noise and rest > 0.05 else 1.0


def fit_mode(cloud: Cloud) -> Mode:
    centre, directions = _centre(cloud)
    axes, rest = _shape(cloud, directions)
    along = (cloud.points - centre) @ axes
    covariance = along.T @ (along * cloud.shares[:, None])
    scale = np.diag(covariance)
    chance = 2 * cloud.noise * np.outer(scale, scale) * (1 - np.eye(len(scale)))
    covariance = covariance * np.clip(1 - chance / np.maximum(covariance**2, 1e-300), 0, 1)
    variances, turn = np.linalg.eigh(covariance)
    axes = axes @ turn
    variances = np.maximum(variances, 0.003) * (1.1 + cloud.noise) + 0.5 * cloud.noise
    wide = np.maximum(1.4 * variances, 1.0)
    return Mode(cloud, Gaussian(centre, axes, variances, rest), Gaussian(centre, axes, wide, rest))


def _log_ratio(modes: list[Mode], points: Array) -> Array:
    parts = [part for mode in modes for part in mode.parts(mode.cloud.mass)]
    return Mixture.of(*parts).log_ratio(points)


def _divide(cloud: Cloud, labels: Array) -> list[Mode]:
    """One mode per label. A solved point goes to the mode that it leans towards."""
    groups = [labels == label for label in np.unique(labels)]
    means = np.array([_unit(cloud.weights[rows] @ cloud.points[rows]) for rows in groups])
    nearest = np.argmax(cloud.solved @ means.T, axis=1)
    return [fit_mode(cloud.part(rows, nearest == k)) for k, rows in enumerate(groups)]


def _reassign(cloud: Cloud, modes: list[Mode]) -> list[Mode]:
    scores = [_log_ratio([mode], cloud.points) + np.log(mode.cloud.mass) for mode in modes]
    return _divide(cloud, np.argmax(scores, axis=0))


def _two_means(cloud: Cloud, side: Mask) -> Mask:
    for _ in range(5):
        if side.all() or not side.any():
            break
        one, other = (np.average(cloud.points[s], 0, cloud.weights[s]) for s in (side, ~side))
        side = (cloud.points - (one + other) / 2) @ (one - other) > 0
    return side


def _split(mode: Mode) -> list[Mode]:
    """The better of two ways to halve the mode, or the mode alone if neither pays."""
    cloud = mode.cloud
    before = _log_ratio([mode], cloud.points)
    offsets = cloud.points - cloud.mean
    sides = []
    if len(mode.close.variances) and mode.close.variances[-1] > 1.3:
        sides.append(_two_means(cloud, offsets @ mode.close.axes[:, -1] > 0))
    # A small mode hardly moves the variance, but its samples are the worst covered.
    shortfall = cloud.shares @ before - before
    if shortfall.max() > 3:
        worst = np.argmax(np.where(shortfall > 3, shortfall * cloud.shares, 0))
        sides.append((shortfall > 1.5) & (offsets @ offsets[worst] > 0))
    best, best_gain = [mode], 0.1 + 2 * cloud.noise
    for side in sides:
        if side.any() and not side.all():
            halves = _reassign(cloud, _divide(cloud, side))
            gain = cloud.shares @ (_log_ratio(halves, cloud.points) - before)
            if len(halves) == 2 and gain > best_gain:
                best, best_gain = halves, gain
    return best


def find_modes(cloud: Cloud) -> list[Mode]:
    settled, waiting = [], [fit_mode(cloud)]
    while waiting and len(settled) + len(waiting) < MAX_MODES:
        halves = _split(waiting.pop(0))
        (settled if len(halves) == 1 else waiting).extend(halves)
    modes = settled + waiting
    if len(modes) <= 2:
        return modes
    # An early cut may have gone through a mode. Its halves have nearly one centre.
    distinct: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.cloud.mass):
        if all(np.linalg.norm(mode.close.mean - kept.close.mean) > 1 for kept in distinct):
            distinct.append(mode)
    return _reassign(cloud, distinct)


def proposal(modes: list[Mode]) -> Mixture:
    """The modes' mixture, with a defensive part: wide, and on all sides of the origin."""
    masses = np.array([mode.cloud.mass for mode in modes])
    # Too few draws for a mode cost far more than too many, and its mass is uncertain.
    shares = 0.85 * masses / masses.sum() + 0.15 / len(modes)
    parts = [part for s, mode in zip(shares, modes, strict=True) for part in mode.parts(s)]
    centres = [mode.close.mean for mode in modes]
    axes = _orthonormal(centres, len(centres[0]))
    reach = shares @ np.square(centres).sum(axis=1)
    variances = np.full(axes.shape[1], 1 + reach / max(axes.shape[1], 3))
    return Mixture.of(*parts, (_DEFENSIVE, Gaussian(np.zeros(len(axes)), axes, variances)))
