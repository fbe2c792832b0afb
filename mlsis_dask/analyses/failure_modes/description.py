"""Failure modes, their most likely points and the importance of inputs, from failure samples."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.optimize import brentq

from ...arrays import Array, Indices, Mask
from ...estimators.draws import Draws
from .clustering import by_share, centres, find_modes, furthest_centre, mean_beyond, nearest_centre
from .importance import Movement, movement
from .likeliest import likeliest
from .scores import Scores
from .surface import Surface, fit_surface, unit

FEWEST = 10
"""With fewer effective samples than this, a mean is too noisy to describe a mode."""
_CLOSE = 0.02
"""A model of g that leaves more of its variance unexplained may span a kink or several modes."""


@dataclass(frozen=True)
class FailureMode:
    share: float
    point: Array
    """The most likely failure point (dim,), in standard normal space."""
    fitted: bool
    """Whether `point` is from a smooth model of g, rather than from the samples' positions."""
    scores: Array
    """(dim,), the importance of each coordinate before it is scaled to a sum of 1."""
    close: bool = False
    """Whether a smooth model fits g so closely that its point is the one which FORM would find."""
    limit: int | None = None
    """The place of its limit among the problem's, if the modes were found limit by limit."""


def analyse(
    samples: Draws, space: Scores | None, fewest: int = FEWEST
) -> tuple[list[FailureMode], Indices]:
    """The modes by falling share, and each sample's mode; −1 where the samples are too few.

    `space` is None where the inputs are the standard normals themselves.
    """
    points, values, weights = samples.points, samples.values, samples.weights
    if effective_size(weights) < fewest:
        return [], np.full(len(weights), -1)
    if space is not None:
        points = space.to_uncorrelated(space.from_standard(points))
    samples = Draws(points, weights, values)
    labels, common = _label(samples)
    modes = []
    for inside in labels == np.arange(labels.max() + 1)[:, None]:
        mode = _describe(samples, inside, common)
        if space is not None:
            own = Draws(points[inside], weights[inside], values[inside])
            point, fitted = likeliest(space, own, mode.scores, mode.point, mode.fitted)
            point = space.to_standard(space.from_uncorrelated(point[None]))[0]
            mode = replace(mode, point=point, fitted=fitted)
        modes.append(mode)
    return modes, labels


def effective_size(weights: Array) -> float:
    """How many samples of equal weight these are worth."""
    return 1 / float(np.sum((weights / weights.sum()) ** 2)) if len(weights) else 0.0


def label_like(points: Array, known: Draws, labels: Indices) -> Indices:
    """The mode of each of `points`, from the `labels` that `analyse` gave to other samples."""
    if labels.max(initial=-1) < 0:
        return np.full(len(points), -1)
    return nearest_centre(points, centres(known.points, known.weights, labels))


def _label(samples: Draws) -> tuple[Indices, Surface | None]:
    """Each sample's mode, and a model of g if one holds across several modes."""
    points, weights = samples.points, samples.weights
    scores = movement(points, weights).scores
    labels = find_modes(points, weights)
    # Inputs with under 1% of the importance add noise that hides small modes, so also look
    # without them where they are the great majority.
    matter = scores > 0.01 * scores.sum()
    if 0 < matter.sum() <= len(scores) / 4:
        labels = max(labels, find_modes(points[:, matter], weights), key=np.max)
    surface = fit_surface(points, samples.values, weights, scores) if labels.any() else None
    if surface is None or surface.unexplained > _CLOSE:
        return labels, None
    # If one surface explains 98% of g, clusters that lead to the same point on it are one mode.
    # Points count as the same within 1, which is the scatter of a single mode.
    ends = [surface.nearest_failure(centre) for centre in centres(points, weights, labels)]
    for (a, first), (b, second) in combinations(enumerate(ends), 2):
        if first is not None and second is not None and np.linalg.norm(first - second) < 1:
            labels = np.where(labels == b, a, labels)
    return by_share(labels, weights), surface


def _describe(samples: Draws, inside: Mask, common: Surface | None) -> FailureMode:
    points, weights = samples.points[inside], samples.weights[inside]
    share = float(weights.sum() / samples.weights.sum())
    rough = movement(points, weights)
    surface = fit_surface(points, samples.values[inside], weights, rough.scores) or common
    close = surface is not None and surface.unexplained <= _CLOSE
    if surface is not None:
        refined = movement(points, weights, (surface, rough.shift))
        point = _on_surface(surface, points, refined)
        if point is not None:
            return FailureMode(share, point, True, refined.scores, close)
    return FailureMode(share, _among_samples(points, weights, rough), False, rough.scores, close)


def _on_surface(surface: Surface, points: Array, moved: Movement) -> Array | None:
    """The model's most likely failure point, unless the samples' positions refute the model."""
    # An edge of the failure domain that g does not show, as where it jumps, pushes the centre
    # away from the line of steepest descent. Less than this can come from curvature or noise.
    if moved.off_slope > max(0.3 * float(np.linalg.norm(moved.shift)), 0.75):
        return None
    nearest = points[np.argmin((points**2).sum(axis=1))]
    for start in (moved.shift, nearest):
        point = surface.nearest_failure(start)
        # No failure is nearer than the most likely one. The 0.1 allows for the model's error.
        if point is not None and np.linalg.norm(point) < np.linalg.norm(nearest) + 0.1:
            return point
    return None


def _among_samples(points: Array, weights: Array, moved: Movement) -> Array:
    """The nearest sample in few dimensions; in many, the point of an equivalent plane."""
    if points.shape[1] <= 3:
        return points[np.argmin((points**2).sum(axis=1))].copy()
    mean = weights / weights.sum() @ points
    centre = min(float(np.linalg.norm(mean)), float(furthest_centre(weights.sum())))
    if centre <= mean_beyond(0.0):
        return np.zeros_like(mean)
    # A shift that has lost over half of its square as noise no longer shows the direction.
    direction = moved.shift if np.linalg.norm(moved.shift) > 0.7 * centre else mean
    return brentq(lambda beta: mean_beyond(beta) - centre, 0, centre) * unit(direction)
