"""Weighted samples of the failure domain, in bounded memory."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Indices
from ..estimators.seam import Samples


def thin(weights: Array, most: int) -> tuple[Indices, Array]:
    """At most `most` rows, with new weights that keep the total and every mean unbiased.

    Heavy rows stay as they are and the light ones are resampled systematically, which leaves no
    row twice (Fearnhead and Clifford, 2003).
    """
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    falling = np.sort(weights)[::-1]
    shares = np.cumsum(falling[::-1])[::-1][:most] / np.arange(most, 0, -1)
    floor = shares[np.argmax(falling[:most] <= shares)]
    # A fixed shuffle: chains lie in regular order, which a regular comb could fall in step with.
    order = np.random.default_rng(0).permutation(len(weights))
    teeth = np.floor(np.cumsum(np.minimum(weights[order] / floor, 1)) + 0.5)
    rows = np.sort(order[np.diff(teeth, prepend=0) > 0])
    return rows, np.maximum(weights[rows], floor)


def failing(samples: Samples, most: int) -> Samples:
    """At most `most` distinct failing points. A chain's repeats of a point become its weight."""
    rows = np.flatnonzero((samples.values <= 0) & (samples.weights > 0))
    key = np.random.default_rng(0).standard_normal(samples.points.shape[1])
    # Unlike a BLAS product, einsum rounds equal rows alike wherever they lie.
    keys = np.einsum("ij,j->i", samples.points, key)[rows]
    _, first, copy_of = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    kept, weights = thin(np.bincount(copy_of, samples.weights[rows])[order].astype(float), most)
    rows = rows[first[order][kept]]
    return Samples(samples.points[rows], samples.values[rows], weights)


def capacity(dim: int) -> int:
    """How many failure samples a result keeps: 2000, or what fits in 32 MB."""
    return min(2000, 4_000_000 // dim)


def merge(per_run: Sequence[Samples | None], dim: int) -> tuple[Samples, Indices]:
    """The runs' failure samples as one set whose weights sum to the mean, and each one's run."""
    parts = {run: samples for run, samples in enumerate(per_run) if samples is not None}
    origins = [(run, row) for run, samples in parts.items() for row in range(len(samples.values))]
    everything = np.concatenate([np.empty(0), *(samples.weights for samples in parts.values())])
    kept, weights = thin(everything / len(per_run), capacity(dim))
    # A run that stopped on a coarse level has fewer coordinates. It never looked at the others,
    # so they keep their own law.
    points = np.random.default_rng(0).standard_normal((len(kept), dim))
    values, runs = np.empty(len(kept)), np.empty(len(kept), dtype=np.intp)
    for index, (run, row) in enumerate(origins[k] for k in kept):
        point = parts[run].points[row]
        points[index, : len(point)] = point
        values[index], runs[index] = parts[run].values[row], run
    return Samples(points, values, weights), runs
