"""Weighted samples of the failure domain, in bounded memory."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Indices
from ..estimators.interface import Samples, Terms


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
    # Shuffle first, since evenly spaced picks could keep hitting the same step of each chain.
    order = np.random.default_rng(0).permutation(len(weights))
    picks = np.floor(np.cumsum(np.minimum(weights[order] / floor, 1)) + 0.5)
    rows = np.sort(order[np.diff(picks, prepend=0) > 0])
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


def fewer_terms(terms: Terms, repeats: int) -> Terms:
    """As many as one of `repeats` runs may keep. All runs together keep 20,000, or 32 MB."""
    room = math.ceil(min(20_000, 4_000_000 // terms.points.shape[1]) / repeats)
    rows = np.flatnonzero(terms.values)
    kept, sizes = thin(abs(terms.values[rows]), max(room, 16))
    rows = rows[kept]
    ancestors = terms.ancestors[:, rows] if len(terms.ancestors) else terms.ancestors
    return Terms(
        terms.points[rows], np.copysign(sizes, terms.values[rows]), ancestors, terms.unseen
    )


def capacity(dim: int) -> int:
    """How many failure samples a result keeps: 2000, or what fits in 32 MB."""
    return min(2000, 4_000_000 // dim)


def merge(per_run: Sequence[Samples | None], dim: int) -> tuple[Samples, Indices]:
    """The runs' failure samples as one set whose weights sum to the mean, and each one's run."""
    nothing = Samples(np.empty((0, dim)), np.empty(0), np.empty(0))
    parts = [nothing if samples is None else samples for samples in per_run]
    starts = np.cumsum([0, *(len(part.weights) for part in parts)])
    everything = np.concatenate([part.weights for part in parts]) / len(parts)
    kept, weights = thin(everything, capacity(dim))
    runs = np.searchsorted(starts, kept, side="right") - 1
    points = np.empty((len(kept), dim))
    rng = np.random.default_rng(0)
    for point, run, row in zip(points, runs, kept - starts[runs], strict=True):
        known = parts[run].points[row]
        # Coordinates that a coarse level does not read stay standard normal, so they are drawn.
        point[:] = np.append(known, rng.standard_normal(dim - len(known)))
    return Samples(points, np.concatenate([part.values for part in parts])[kept], weights), runs
