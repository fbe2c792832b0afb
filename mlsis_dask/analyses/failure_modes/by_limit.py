"""Failure modes limit by limit.

Limits that share a load fail side by side, so their samples form one cluster. A smooth model of g
would round off the kink between them, and give a most likely point that belongs to neither.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array, Indices, Mask
from ...estimators.draws import Draws
from .clustering import centres
from .description import FEWEST, FailureMode, analyse, effective_size
from .scores import Scores

_FEWEST_ADDED = 5
"""The effective samples that a limit must add to those of likelier ones, as for any other mode."""
_FEWEST_ALONE = 30
"""With fewer samples that fail only one limit, a model of its margin cannot be judged."""


def analyse_limits(
    samples: Draws, fails: Mask, space: Scores | None
) -> tuple[list[FailureMode], Indices] | None:
    """As `analyse`, given which limits each sample fails (M, limits). None unless two matter."""
    points, values, weights = samples.points, samples.values, samples.weights
    limits = _limits_that_matter(weights, fails)
    if len(limits) < 2 or effective_size(weights) < FEWEST:
        return None
    modes, middles = [], []
    for limit in limits:
        own = fails[:, limit]
        # Where several limits fail, g may be the margin of any of them.
        alone = fails[own].sum(axis=1) == 1
        if alone.sum() < _FEWEST_ALONE:
            # A limit that is all but the same as this one does no harm.
            alone = fails[own][:, limits].sum(axis=1) == 1
        margins = np.where(alone & (alone.sum() >= _FEWEST_ALONE), values[own], np.nan)
        found, labels = analyse(Draws(points[own], weights[own], margins), space, fewest=0)
        modes += [replace(mode, limit=limit) for mode in found]
        middles.append(centres(points[own], weights[own], labels))
    labels = _nearest(points, fails, np.vstack(middles), modes)
    shares = np.bincount(labels, weights, len(modes)) / weights.sum()
    order = np.argsort(-shares)
    kept = [replace(modes[k], share=float(shares[k])) for k in order if shares[k] > 0]
    return kept, np.argsort(order)[labels]


def label_by_limit(
    points: Array, fails: Mask, known: Draws, labels: Indices, modes: list[FailureMode]
) -> Indices:
    """The mode of each of `points`, from what `analyse_limits` found in other samples."""
    return _nearest(points, fails, centres(known.points, known.weights, labels), modes)


def _limits_that_matter(weights: Array, fails: Mask) -> list[int]:
    """One after another, the limit that adds the most to those before it."""
    limits, left = [], weights
    while (added := left @ fails).max(initial=0) > 0:
        limit = int(added.argmax())
        if effective_size(left[fails[:, limit] & (left > 0)]) >= _FEWEST_ADDED:
            limits.append(limit)
        left = left * ~fails[:, limit]
    return limits


def _nearest(points: Array, fails: Mask, middles: Array, modes: list[FailureMode]) -> Indices:
    """The mode with the nearest centre, among those of the limits that a point fails, if any."""
    own = fails[:, [mode.limit or 0 for mode in modes]]
    nearness = points @ middles.T - 0.5 * (middles**2).sum(axis=1)
    return np.where(own | ~own.any(axis=1, keepdims=True), nearness, -np.inf).argmax(axis=1)
