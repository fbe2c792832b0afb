"""Fit a proposal to failure samples: how many modes there are, and the shape of each.

Every departure from the standard normal law must stand out from the samples' noise, or it is
left out: a wrong departure in each of 100 idle directions ruins importance weights. A mode's
direction comes from a regression on all solved points near it. Modes are found by splitting in
two for as long as that raises the samples' likelihood by more than chance would.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logsumexp

from ..arrays import Array, Indices, Mask
from .gaussians import Gaussian, Mixture
from .planes import fit_plane

MAX_MODES = 40
_MAX_AXES = 10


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
    parameters: float
    """About how many numbers were fitted to the samples."""

    @property
    def optimism(self) -> float:
        """By how much its own samples overstate the fit's weighted log-likelihood (Akaike)."""
        return self.cloud.mass * self.parameters * self.cloud.noise

    def parts(self, share: float, close: float = 0.75) -> tuple[tuple[float, Gaussian], ...]:
        close /= 1 + 5 * self.cloud.noise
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


def _centre(cloud: Cloud) -> tuple[Array, list[Array], float]:
    """The cloud's mean without its noise, its directions, and the parameters spent on it."""
    dim = len(cloud.mean)
    near = np.argsort(cloud.values, kind="stable")[: max(4 * dim + 100, len(cloud.values) // 2)]
    plane = fit_plane(cloud.solved[near], cloud.values[near], radial=True)
    centre, directions = np.zeros(dim), []
    if plane and plane.error * (plane.direction @ cloud.mean) ** 2 < max(dim * cloud.noise, 0.1):
        centre = plane.direction * (plane.direction @ cloud.mean)
        directions.append(plane.direction)
    left = cloud.mean - centre
    single = left**2 > (2 * np.log(dim) + 4) * cloud.noise
    chance = (dim + np.sqrt(18 * dim)) * cloud.noise
    kept = max(0.0, 1 - chance / max(float(left[~single] @ left[~single]), 1e-300))
    left = np.where(single, left, left * kept)
    if left.any():
        directions.append(left)
    return centre + left, directions, single.sum() * np.log(dim) + (kept > 0) * dim


def _largest_by_chance(cloud: Cloud, dim: float) -> float:
    """The top eigenvalue of the cloud's covariance if it were standard normal in `dim` dimensions:
    the edge of the Marchenko-Pastur law for unequal weights."""
    sizes = np.minimum(cloud.shares * cloud.redundancy, 1.0)
    grid = expit(np.linspace(-5, 5, 21))[:, None] / sizes.max()
    return float(np.min(dim / grid[:, 0] + (cloud.shares / (1 - sizes * grid)).sum(axis=1)))


def _across(scaled: Array, directions: list[Array]) -> tuple[Array, Array]:
    """Axes (n, r) that span the directions, and the rows of `scaled` without their part in them."""
    axes = _orthonormal(directions, scaled.shape[1])
    return axes, scaled - (scaled @ axes) @ axes.T


def _by_input(scaled: Array, directions: list[Array], noise: float) -> tuple[Indices, Array | None]:
    """The few inputs whose variance stands out, or a stretch of each input if very many differ."""
    dim = scaled.shape[1]
    axes, flat = _across(scaled, directions)
    variances = np.maximum((flat**2).sum(axis=0) + (axes**2).sum(axis=1), 1e-3)
    if dim >= 10:
        variances /= np.median(variances) / (1 - 2 * noise / 9) ** 3
    surprise = (variances - 1 - np.log(variances)) / (2 * noise)
    order = np.argsort(-surprise)
    odd = order[:_MAX_AXES][surprise[order[:_MAX_AXES]] > 2 * np.log(dim) + 3]
    # By chance alone the mean surprise is 1/2.
    excess = 2 * np.minimum(surprise, 4).mean()
    if dim < 20 or noise > 0.04 or excess < 1 + np.sqrt(16 / dim):
        return odd, None
    # Shrinking towards 1 by the share of noise, and less for an input that is far from it.
    kept = np.maximum(1 - 1 / excess, 1 - 2 / np.maximum(surprise, 1)) * surprise / (surprise + 0.5)
    return odd[:2], np.sqrt(1 + (variances - 1) * kept)


def _spikes(scaled: Array, directions: list[Array], cloud: Cloud) -> list[Array]:
    """Further directions along which the variance is too large or too small to be chance."""
    axes, flat = _across(scaled, directions)
    free = axes.shape[0] - axes.shape[1]
    sizes, vectors = _principal(flat)
    usual = min(float(sizes.sum()) / free, 1.0) if free >= 10 else 1.0
    margin = (np.sqrt(free) + 1) ** 2
    bulk = max(float(np.median((flat**2).sum(axis=0))), 1.0) if free >= 10 else 1.0
    large = np.flatnonzero(sizes > bulk * _largest_by_chance(cloud, margin))[::-1]
    smallest = usual * max(1 - np.sqrt(1.3 * margin * cloud.noise), 0) ** 2
    small = np.flatnonzero((sizes < smallest) & (sizes > 1e-9))
    return [vectors[:, j] for j in [*large, *small][:_MAX_AXES]]


def fit_mode(cloud: Cloud) -> Mode:
    dim, noise = len(cloud.mean), cloud.noise
    centre, directions, parameters = _centre(cloud)
    roots = np.sqrt(cloud.shares)[:, None]
    scaled = (cloud.points - cloud.mean) * roots / np.sqrt(max(1 - noise, 0.5))
    stretch, rest = None, 1.0
    if noise < 0.4:
        odd, stretch = _by_input(scaled, directions, noise)
        if stretch is not None:
            scaled /= stretch
            directions = [direction * stretch for direction in directions]
        directions += [np.eye(1, dim, j)[0] for j in odd]
        spikes = _spikes(scaled, directions, cloud)
        directions += spikes
        parameters += len(odd) * np.log(dim) + (len(spikes) + (stretch is not None)) * dim
    axes, flat = _across(scaled, directions)
    if (free := dim - axes.shape[1]) >= 5 and noise < 0.4:
        seen = float((flat**2).sum()) / free
        rest = seen if (seen - 1) ** 2 * free > 20 * noise and seen > 0.05 else 1.0

    along = ((cloud.points - centre) / (1 if stretch is None else stretch) * roots) @ axes
    covariance = along.T @ along
    scale = np.diag(covariance)
    chance = 2 * noise * np.outer(scale, scale) * (1 - np.eye(len(scale)))
    covariance *= np.clip(1 - chance / np.maximum(covariance**2, 1e-300), 0, 1)
    variances, turn = np.linalg.eigh(covariance)
    # A few samples may lie close together by chance.
    variances = np.maximum(variances, 0.0) * (1.1 + 2 * noise) + min(0.5, 3 * noise) * noise
    close = Gaussian(centre, axes @ turn, variances, rest, stretch)
    looser = rest * (1 + 0.7 / np.sqrt(max(free, 10)))
    wide = replace(close, variances=np.maximum(1.6 * variances, 1.0), rest=looser)
    return Mode(cloud, close, wide, parameters + 2 * len(variances))


def _log_ratio(modes: list[Mode], points: Array) -> Array:
    parts = [part for mode in modes for part in mode.parts(mode.cloud.mass)]
    return Mixture.of(*parts).log_ratio(points)


def _divide(cloud: Cloud, labels: Indices | Mask) -> list[Mode]:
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
    cuts = [_reassign(cloud, _divide(cloud, s)) for s in sides if s.any() and not s.all()]
    cuts = [halves for halves in cuts if len(halves) == 2]
    return max([[mode], *cuts], key=lambda modes: _evidence(cloud, modes) - 0.05 * len(modes))


def _redundant(mode: Mode, modes: list[Mode]) -> bool:
    """Whether the mode is a handful of samples that much heavier modes cover nearly as well."""
    heavy = [other for other in modes if other.cloud.mass > 10 * mode.cloud.mass]
    if not heavy:
        return False
    gain = _log_ratio([*heavy, mode], mode.cloud.points) - _log_ratio(heavy, mode.cloud.points)
    return bool(mode.cloud.shares @ gain < 1 + mode.optimism / mode.cloud.mass)


def _merge(cloud: Cloud, modes: list[Mode]) -> list[Mode]:
    """Join modes with nearly one centre: a cut may have gone through the middle of one."""
    modes = [mode for mode in modes if not _redundant(mode, modes)] or modes
    options: dict[int, list[Mode]] = {}
    for nearest in (1, 2):
        distinct: list[Mode] = []
        for mode in sorted(modes, key=lambda mode: -mode.cloud.mass):
            if all(np.linalg.norm(mode.close.mean - m.close.mean) > nearest for m in distinct):
                distinct.append(mode)
        if len(distinct) not in options:
            options[len(distinct)] = _reassign(cloud, distinct)
    return max(options.values(), key=lambda joined: _evidence(cloud, joined))


def _by_halving(cloud: Cloud) -> list[Mode]:
    settled: list[Mode] = []
    waiting = [fit_mode(cloud)]
    while waiting and len(settled) + len(waiting) < MAX_MODES:
        halves = _split(waiting.pop(0))
        (settled if len(halves) == 1 else waiting).extend(halves)
    modes = settled + waiting
    return modes if len(modes) <= 2 else _merge(cloud, modes)


def _by_covering(cloud: Cloud) -> list[Mode]:
    """Add directions until every sample lies far along one. Suits many modes of like size, where
    no single cut gains much."""
    points = cloud.points
    reach = max(cloud.shares @ (points**2).sum(axis=1) - points.shape[1], 4.0)
    centres = points[[np.argmax(cloud.weights)]]
    while len(centres) < MAX_MODES:
        covered = (points @ centres.T).max(axis=1)
        if covered.min() > 0.6 * reach:
            break
        centres = np.vstack([centres, points[np.argmin(covered)]])
    for _ in range(8):
        labels = np.argmax(points @ np.array([_unit(centre) for centre in centres]).T, axis=1)
        centres = (np.equal.outer(np.unique(labels), labels) * cloud.weights) @ points
    return _merge(cloud, _reassign(cloud, _divide(cloud, labels)))


def _evidence(cloud: Cloud, modes: list[Mode]) -> float:
    """The log-likelihood to be expected of fresh samples, per sample."""
    optimism = sum(mode.optimism for mode in modes) / cloud.mass
    return float(cloud.shares @ _log_ratio(modes, cloud.points)) - optimism


def find_modes(cloud: Cloud, earlier: Sequence[Mode] = ()) -> list[Mode]:
    """The best division of the cloud into modes. `earlier` ones are tried as a start too."""
    options = [_by_halving(cloud)]
    # The samples of one mode are pressed flat against the limit state.
    blurred = [mode for mode in options[0] if not (mode.close.variances < 0.5).any()]
    if sum(mode.cloud.mass for mode in blurred) > 0.2 * cloud.mass:
        options.append(_by_covering(cloud))
    if len(earlier) > len(options[0]):
        options.append(_merge(cloud, _reassign(cloud, list(earlier))))
    return max(options, key=lambda modes: _evidence(cloud, modes) - 0.01 * len(modes))


def proposal(modes: list[Mode]) -> Mixture:
    """The modes' mixture, with a defensive part: wide, and on all sides of the origin."""
    masses = np.array([mode.cloud.mass for mode in modes])
    # Too few draws for a mode cost far more than too many, and its mass is uncertain.
    shares = 0.85 * masses / masses.sum() + 0.15 / len(modes)
    centres = [mode.close.mean for mode in modes]
    loose = [axis for mode in modes for axis in mode.close.axes.T[mode.close.variances > 1.3]]
    axes = _orthonormal(centres + loose[:2], len(centres[0]))
    reach = shares @ np.square(centres).sum(axis=1)
    variances = np.full(axes.shape[1], 1 + reach / max(axes.shape[1], 3))
    defensive = Gaussian(np.zeros(len(axes)), axes, variances)

    def mixture(close: float, defence: float) -> Mixture:
        parts = [p for s, mode in zip(shares, modes, strict=True) for p in mode.parts(s, close)]
        return Mixture.of(*parts, (defence, defensive))

    points = np.concatenate([mode.cloud.points for mode in modes])
    weights = np.concatenate([mode.cloud.weights for mode in modes])
    # The mean weight of the failure samples is the second moment of the estimator.
    candidates = [mixture(0.75, 0.08), mixture(0.5, 0.08), mixture(0.5, 0.5)]
    return min(candidates, key=lambda q: logsumexp(-q.log_ratio(points), b=weights))
