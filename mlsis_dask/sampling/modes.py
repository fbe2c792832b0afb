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
"""More modes than this leave too few samples to each of them."""
_MAX_AXES = 10
"""Each direction with a variance of its own adds noise to the weights, so they are kept few."""


@dataclass(frozen=True)
class FailureSamples:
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

    def part(self, rows: Mask, solved: Mask) -> "FailureSamples":
        kept = (self.points[rows], self.weights[rows], self.redundancy[rows])
        return FailureSamples(*kept, self.solved[solved], self.values[solved])


@dataclass(frozen=True)
class Mode:
    samples: FailureSamples
    close: Gaussian
    """Follows the samples."""
    wide: Gaussian
    """Nowhere narrower than the inputs' own law, which keeps the weights' variance finite."""
    parameters: float
    """About how many numbers were fitted to the samples."""

    @property
    def optimism(self) -> float:
        """By how much its own samples overstate the fit's weighted log-likelihood (Akaike)."""
        return self.samples.mass * self.parameters * self.samples.noise

    def parts(self, share: float, close: float = 0.75) -> tuple[tuple[float, Gaussian], ...]:
        """The mode's two Gaussians with their shares. A noisy fit leans on the wide one."""
        close /= 1 + 5 * self.samples.noise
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


def _centre(samples: FailureSamples) -> tuple[Array, list[Array], float]:
    """The samples' mean without its noise, its directions, and the parameters spent on it."""
    dim = len(samples.mean)
    near = np.argsort(samples.values, kind="stable")[: max(4 * dim + 100, len(samples.values) // 2)]
    plane = fit_plane(samples.solved[near], samples.values[near], radial=True)
    centre, directions = np.zeros(dim), []
    if plane and plane.error * (plane.direction @ samples.mean) ** 2 < max(
        dim * samples.noise, 0.1
    ):
        centre = plane.direction * (plane.direction @ samples.mean)
        directions.append(plane.direction)
    left = samples.mean - centre
    # A single input counts if it passes the largest of `dim` chance values, and the rest together
    # if they pass the chi-squared mean by three standard deviations.
    single = left**2 > (2 * np.log(dim) + 4) * samples.noise
    chance = (dim + np.sqrt(18 * dim)) * samples.noise
    kept = max(0.0, 1 - chance / max(float(left[~single] @ left[~single]), 1e-300))
    left = np.where(single, left, left * kept)
    if left.any():
        directions.append(left)
    return centre + left, directions, single.sum() * np.log(dim) + (kept > 0) * dim


def _largest_by_chance(samples: FailureSamples, dim: float) -> float:
    """The top eigenvalue of the samples' covariance if they were standard normal in `dim`
    dimensions: the edge of the Marchenko-Pastur law for unequal weights."""
    sizes = np.minimum(samples.shares * samples.redundancy, 1.0)
    grid = expit(np.linspace(-5, 5, 21))[:, None] / sizes.max()
    return float(np.min(dim / grid[:, 0] + (samples.shares / (1 - sizes * grid)).sum(axis=1)))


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


def _spikes(scaled: Array, directions: list[Array], samples: FailureSamples) -> list[Array]:
    """Further directions along which the variance is too large or too small to be chance."""
    axes, flat = _across(scaled, directions)
    free = axes.shape[0] - axes.shape[1]
    sizes, vectors = _principal(flat)
    usual = min(float(sizes.sum()) / free, 1.0) if free >= 10 else 1.0
    margin = (np.sqrt(free) + 1) ** 2
    bulk = max(float(np.median((flat**2).sum(axis=0))), 1.0) if free >= 10 else 1.0
    large = np.flatnonzero(sizes > bulk * _largest_by_chance(samples, margin))[::-1]
    smallest = usual * max(1 - np.sqrt(1.3 * margin * samples.noise), 0) ** 2
    small = np.flatnonzero((sizes < smallest) & (sizes > 1e-9))
    return [vectors[:, j] for j in [*large, *small][:_MAX_AXES]]


def fit_mode(samples: FailureSamples) -> Mode:
    dim, noise = len(samples.mean), samples.noise
    centre, directions, parameters = _centre(samples)
    roots = np.sqrt(samples.shares)[:, None]
    scaled = (samples.points - samples.mean) * roots / np.sqrt(max(1 - noise, 0.5))
    stretch, rest = None, 1.0
    # Fewer than 2.5 effective samples say nothing of a covariance.
    if noise < 0.4:
        odd, stretch = _by_input(scaled, directions, noise)
        if stretch is not None:
            scaled /= stretch
            directions = [direction * stretch for direction in directions]
        directions += [np.eye(1, dim, j)[0] for j in odd]
        spikes = _spikes(scaled, directions, samples)
        directions += spikes
        parameters += len(odd) * np.log(dim) + (len(spikes) + (stretch is not None)) * dim
    axes, flat = _across(scaled, directions)
    if (free := dim - axes.shape[1]) >= 5 and noise < 0.4:
        seen = float((flat**2).sum()) / free
        rest = seen if (seen - 1) ** 2 * free > 20 * noise and seen > 0.05 else 1.0

    along = ((samples.points - centre) / (1 if stretch is None else stretch) * roots) @ axes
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
    return Mode(samples, close, wide, parameters + 2 * len(variances))


def _log_ratio(modes: list[Mode], points: Array) -> Array:
    parts = [part for mode in modes for part in mode.parts(mode.samples.mass)]
    return Mixture.of(*parts).log_ratio(points)


def _divide(samples: FailureSamples, labels: Indices | Mask) -> list[Mode]:
    """One mode per label. A solved point goes to the mode that it leans towards."""
    groups = [labels == label for label in np.unique(labels)]
    means = np.array([_unit(samples.weights[rows] @ samples.points[rows]) for rows in groups])
    nearest = np.argmax(samples.solved @ means.T, axis=1)
    return [fit_mode(samples.part(rows, nearest == k)) for k, rows in enumerate(groups)]


def _reassign(samples: FailureSamples, modes: list[Mode]) -> list[Mode]:
    scores = [_log_ratio([mode], samples.points) + np.log(mode.samples.mass) for mode in modes]
    return _divide(samples, np.argmax(scores, axis=0))


def _two_means(samples: FailureSamples, side: Mask) -> Mask:
    for _ in range(5):
        if side.all() or not side.any():
            break
        one, other = (np.average(samples.points[s], 0, samples.weights[s]) for s in (side, ~side))
        side = (samples.points - (one + other) / 2) @ (one - other) > 0
    return side


def _split(mode: Mode) -> list[Mode]:
    """The better of two ways to halve the mode, or the mode alone if neither pays."""
    samples = mode.samples
    before = _log_ratio([mode], samples.points)
    offsets = samples.points - samples.mean
    sides = []
    if len(mode.close.variances) and mode.close.variances[-1] > 1.3:
        sides.append(_two_means(samples, offsets @ mode.close.axes[:, -1] > 0))
    # A small mode hardly moves the variance, but its samples are the worst covered.
    shortfall = samples.shares @ before - before
    if shortfall.max() > 3:
        worst = np.argmax(np.where(shortfall > 3, shortfall * samples.shares, 0))
        sides.append((shortfall > 1.5) & (offsets @ offsets[worst] > 0))
    cuts = [_reassign(samples, _divide(samples, s)) for s in sides if s.any() and not s.all()]
    cuts = [halves for halves in cuts if len(halves) == 2]
    # The small price on each mode keeps a split that gains next to nothing from being made.
    return max([[mode], *cuts], key=lambda modes: _evidence(samples, modes) - 0.05 * len(modes))


def _redundant(mode: Mode, modes: list[Mode]) -> bool:
    """Whether the mode is a handful of samples that much heavier modes cover nearly as well."""
    heavy = [other for other in modes if other.samples.mass > 10 * mode.samples.mass]
    if not heavy:
        return False
    gain = _log_ratio([*heavy, mode], mode.samples.points) - _log_ratio(heavy, mode.samples.points)
    return bool(mode.samples.shares @ gain < 1 + mode.optimism / mode.samples.mass)


def _merge(samples: FailureSamples, modes: list[Mode]) -> list[Mode]:
    """Join modes with nearly one centre: a cut may have gone through the middle of one."""
    modes = [mode for mode in modes if not _redundant(mode, modes)] or modes
    options: dict[int, list[Mode]] = {}
    for nearest in (1, 2):
        distinct: list[Mode] = []
        for mode in sorted(modes, key=lambda mode: -mode.samples.mass):
            if all(np.linalg.norm(mode.close.mean - m.close.mean) > nearest for m in distinct):
                distinct.append(mode)
        if len(distinct) not in options:
            options[len(distinct)] = _reassign(samples, distinct)
    return max(options.values(), key=lambda joined: _evidence(samples, joined))


def _by_halving(samples: FailureSamples) -> list[Mode]:
    settled: list[Mode] = []
    waiting = [fit_mode(samples)]
    while waiting and len(settled) + len(waiting) < MAX_MODES:
        halves = _split(waiting.pop(0))
        (settled if len(halves) == 1 else waiting).extend(halves)
    modes = settled + waiting
    return modes if len(modes) <= 2 else _merge(samples, modes)


def _by_covering(samples: FailureSamples) -> list[Mode]:
    """Add directions until every sample lies far along one. Suits many modes of like size, where
    no single cut gains much."""
    points = samples.points
    reach = max(samples.shares @ (points**2).sum(axis=1) - points.shape[1], 4.0)
    centres = points[[np.argmax(samples.weights)]]
    while len(centres) < MAX_MODES:
        covered = (points @ centres.T).max(axis=1)
        if covered.min() > 0.6 * reach:
            break
        centres = np.vstack([centres, points[np.argmin(covered)]])
    for _ in range(8):
        labels = np.argmax(points @ np.array([_unit(centre) for centre in centres]).T, axis=1)
        centres = (np.equal.outer(np.unique(labels), labels) * samples.weights) @ points
    return _merge(samples, _reassign(samples, _divide(samples, labels)))


def _evidence(samples: FailureSamples, modes: list[Mode]) -> float:
    """The log-likelihood to be expected of fresh samples, per sample."""
    optimism = sum(mode.optimism for mode in modes) / samples.mass
    return float(samples.shares @ _log_ratio(modes, samples.points)) - optimism


def find_modes(samples: FailureSamples, earlier: Sequence[Mode] = ()) -> list[Mode]:
    """The best division of the samples into modes. `earlier` ones are tried as a start too."""
    options = [_by_halving(samples)]
    # The samples of one mode are pressed flat against the limit state.
    blurred = [mode for mode in options[0] if not (mode.close.variances < 0.5).any()]
    if sum(mode.samples.mass for mode in blurred) > 0.2 * samples.mass:
        options.append(_by_covering(samples))
    if len(earlier) > len(options[0]):
        options.append(_merge(samples, _reassign(samples, list(earlier))))
    return max(options, key=lambda modes: _evidence(samples, modes) - 0.01 * len(modes))


def proposal(modes: list[Mode]) -> Mixture:
    """The modes' mixture, with a defensive part: wide, and on all sides of the origin."""
    masses = np.array([mode.samples.mass for mode in modes])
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

    points = np.concatenate([mode.samples.points for mode in modes])
    weights = np.concatenate([mode.samples.weights for mode in modes])
    # The mean weight of the failure samples is the second moment of the estimator.
    candidates = [mixture(0.75, 0.08), mixture(0.5, 0.08), mixture(0.5, 0.5)]
    return min(candidates, key=lambda q: logsumexp(-q.log_ratio(points), b=weights))
