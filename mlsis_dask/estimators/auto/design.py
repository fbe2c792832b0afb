"""Which points to solve for the learned level: a first design, the doubtful ones, and scouts."""

import numpy as np
from scipy.special import ndtri

from ...arrays import Array, Indices, Mask
from ...sampling.half_spaces import gradients
from ..scouts import draw_scouts
from .learned import LearnedLevel
from .training import ModelFit
from .tuning import TUNING


def first_design(rng: np.random.Generator, count: int, dim: int) -> Array:
    """A Latin hypercube, wide enough to reach the limit state where the inputs are few."""
    strata = rng.permuted(np.tile(np.arange(count), (dim, 1)), axis=1).T
    # Among many inputs, points that are wide in each of them lie far from every likely failure.
    spread = np.interp(dim, (6, 30), TUNING.design_spreads)
    points = spread * ndtri((strata + rng.uniform(0.05, 0.95, strata.shape)) / count)
    return points.clip(-TUNING.design_reach, TUNING.design_reach)


def doubtful_rows(rng: np.random.Generator, points: Array, doubts: Array, count: int) -> Indices:
    """Up to `count` rows that carry much doubt and lie apart from each other.

    Each is the best of a few candidates, drawn by their doubt and their distance from the rows
    chosen so far, as in greedy k-means++ (Arthur and Vassilvitskii 2007).
    """
    # Where every draw fails by far, there is no doubt at all and any rows will do.
    doubts = doubts + 1e-300
    pool = np.argsort(-doubts, kind="stable")[: max(512, 4 * count)]
    points, doubts = points[pool], doubts[pool] / doubts.max()
    squares = np.einsum("ij,ij->i", points, points)
    nearest = np.full(len(pool), 4 * squares.max())
    chosen: list[int] = []
    while len(chosen) < count and (left := doubts * nearest).any():
        tried = rng.choice(len(pool), 8, p=left / left.sum())
        distances = squares + squares[tried, None] - 2 * points[tried] @ points.T
        options = np.minimum(nearest, np.maximum(distances, 0.0))
        best = int(np.argmin(options @ doubts))
        nearest = options[best]
        nearest[tried[best]] = 0.0
        chosen.append(tried[best])
    return pool[chosen]


def lowest_on_spheres(learned: LearnedLevel, starts: Array, radius: Array | float) -> Array:
    """For each start, a local minimum of the model at a distance from the origin, one or (N, 1)."""

    def on_sphere(points: Array) -> Array:
        return radius * points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-300)

    points = on_sphere(starts)
    # Falling steps towards the steepest descent settle on a plane at once, and at a kink later.
    for step in (0.6, 0.6, 0.6, 0.5, 0.4, 0.3):
        uphill = gradients(learned.optimistic, points)[2]
        points = on_sphere((1 - step) * points - step * radius * uphill)
    return points


def weak_spots(
    rng: np.random.Generator, fit: ModelFit, solved: Array, failing: Array, count: int
) -> Array:
    """Up to `count` points where a minor failure mode of the learned level is most likely.

    A model may know a mode from far-out solves alone, put it too far from the origin, and be sure
    of that. It then holds too little probability for any wave or check to go there. So every local
    minimum of the model on the sphere of the known modes must have a true solve near it.
    """
    dim, radius = solved.shape[1], fit.proposal.beta + 0.3
    searches = min(TUNING.most_searches, TUNING.search_evaluations // (dim + 1))
    if searches < 16:
        return np.empty((0, dim))

    # Far-out failures lie in the directions of the modes that they belong to.
    far = failing[np.argsort(-np.linalg.norm(failing, axis=1), kind="stable")[: searches // 2]]
    starts = np.vstack([far, rng.standard_normal((searches - len(far), dim))])
    points = lowest_on_spheres(fit.learned, starts, radius)

    draws = fit.candidates
    shares = draws.weights * (draws.values <= 0)
    # A half-space that holds a good share of the probability is learnt and checked anyway.
    held = (points @ draws.points.T > radius * (radius - 1.0)) @ shares / max(shares.sum(), 1e-300)
    margins = fit.learned.optimistic(points)
    usual = np.median(fit.learned.forecast(rng.standard_normal((64, dim)))[0])
    wanted = (held < TUNING.minor_mode) & (margins < TUNING.weak_margin * usual)
    points, chosen = points[wanted][np.argsort(margins[wanted], kind="stable")], solved
    for point in points:
        if np.linalg.norm(chosen - point, axis=1).min() > TUNING.near_enough:
            chosen = np.vstack([chosen, point])
    return chosen[len(solved) :][:count]


def missing_scouts(
    rng: np.random.Generator, solved: Array, count: int, beta: float, multiple: int
) -> Array:
    """The scouts that make the `solved` points as good a guard as `count` fresh scouts are.

    A guard is measured by its chance of missing a failure mode that fills half of a half-space at
    distance `beta`, on average over directions: half of them along an input, and half at random.
    """
    dim = solved.shape[1]
    directions = rng.standard_normal((1024, dim))
    directions[:512] = np.eye(dim)[np.arange(512) // 2 % dim] * np.resize([1, -1], 512)[:, None]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    def hits(points: Array) -> Mask:
        return points @ directions.T > beta

    # The mean over several sets of scouts keeps one unlucky set from lowering the standard.
    sets = [draw_scouts(rng, count, dim, beta) for _ in range(8)]
    standard = np.mean([0.5 ** hits(scouts).sum(axis=0) for scouts in sets])
    outside = solved[np.einsum("ij,ij->i", solved, solved) > beta**2][-TUNING.most_old_scouts :]
    known = hits(outside).sum(axis=0)
    added = np.vstack([np.zeros(len(directions)), hits(sets[0]).cumsum(axis=0)])
    enough = np.mean(0.5 ** (known + added), axis=1) <= standard
    needed = int(enough.argmax()) if enough.any() else count
    return sets[0][: -(-needed // multiple) * multiple]
